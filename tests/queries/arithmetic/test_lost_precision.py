"""Underflow and overflow are flagged where they move an answer, and only there."""

import math

import pytest
from scipy import special, stats

import rarelang

GAMMAS = "a ~ Gamma(0.001, scale = 1)\nb ~ Gamma(0.002, scale = 1)"
BETAS = "a ~ Beta(0.001, 0.001)\nb ~ Beta(0.001, 0.001)"
WIDE = "x ~ Normal(0, 1000)\ny ~ Normal(0, 1000)"
PRODUCTS = "latent A = 1; latent B = 1\nstep { u ~ Uniform(0, 0.01); v ~ Uniform(0, 0.01); A = A * u; B = B * v }"
RATIO = "latent L = 1\nstep { x ~ Normal(0, 1); L = L * exp(%s) }"


def answer(prelude, query, **options):
    return rarelang.loads(f"{prelude}\nestimate answer = {query}").run(seed=1, threads=1, **options)["answer"]


def warning(result):
    return next((str(each) for each in result.warnings if str(each).startswith("lost-precision")), None)


@pytest.mark.parametrize(
    ("prelude", "query", "line"),
    [
        (GAMMAS, "prob(b < 1e-320)", 2),
        (GAMMAS, "prob(log(a) < -1000)", 1),
        (GAMMAS, "expect(a ^ 0.001)", 1),
        (GAMMAS, "quantile(a, 0.3)", 1),
        (f"{GAMMAS}\nz ~ Normal(0, 1)", "prob(a > b and z > 5)", 1),
        (f"{GAMMAS}\nz ~ Normal(0, 1)", "expect(z + 3 * (b > 1e-9) given a >= b)", 1),
        (BETAS, "prob(1 - b < 1e-30)", 2),
        (WIDE, "prob(exp(x) > exp(y))", 3),
        (WIDE, "prob(1 / (1 + exp(-x / 20)) > 1 / (1 + exp(-y / 20)))", 3),
        (WIDE, "prob(normal_cdf(x) > normal_cdf(y))", 3),
        ("x ~ Uniform(800, 900)\ny ~ Uniform(800, 900)", "prob(exp(-x) > exp(-y))", 3),
        ("x ~ Normal(1e17, 1)", "prob(x >= 1e17)", 1),
        (RATIO % "100 * x", "prob(L at 100 > 1)", 3),
        (f"{RATIO % '100 * x - 30'}\nstop t = first(L > 2)", "prob(t <= 100 and t > 1 or L at 100 > 1e-320)", 3),
        ("x ~ Compound(Poisson(1), Gamma(0.001, scale = 1))", "prob(x > 0)", 1),
    ],
)
def test_arithmetic_that_moves_the_answer_is_flagged_with_a_line(prelude, query, line):
    result = answer(prelude, query)
    assert result.status == "unreliable"
    assert f"on line {line}" in warning(result)


@pytest.mark.parametrize("prelude", [GAMMAS, BETAS])
def test_ties_are_flagged_on_both_targets(prelude, target):
    assert warning(answer(prelude, "prob(a > b)", target=target))


def test_products_that_all_tie_are_explained():
    assert "a product in" in warning(answer(PRODUCTS, "prob(A at 200 > B at 200)", method="naive"))


def test_paths_too_long_to_replay_are_flagged_if_a_product_ends_at_zero(monkeypatch):
    monkeypatch.setattr("rarelang.queries.arithmetic.check._MOST_WORK", 1e8)
    assert "too long to tell" in warning(answer(PRODUCTS, "prob(A at 2000 >= B at 2000)", method="naive"))


def test_zero_over_zero_names_the_draw_that_underflowed():
    with pytest.raises(rarelang.ModelError, match=r"(?s)0 / 0.*Gamma\(0.001, scale = 1\) on line 1 underflows"):
        answer(GAMMAS, "expect(a / (a + b))")


@pytest.mark.parametrize(
    ("prelude", "query", "truth"),
    [
        (GAMMAS, "prob(a > 0)", 1),
        (GAMMAS, "prob(a > 1e-100)", special.gammaincc(0.001, 1e-100)),
        (GAMMAS, "prob(log(a) < -500)", special.gammainc(0.001, math.exp(-500))),
        (GAMMAS, "prob(a == max(a, 1e-200))", special.gammaincc(0.001, 1e-200)),
        ("a ~ Gamma(0.02, scale = 1); b ~ Gamma(0.02, scale = 1)", "prob(a > b)", 0.5),
        ("on ~ Bernoulli(0.5); a ~ Gamma(0.5 * on, scale = 1)", "prob(a > 0)", 0.5),
        (BETAS, "prob(a > 0.5)", 0.5),
        (WIDE, "prob(max(x, 0) * exp(y / 1000) == max(y, 0))", 0.25),
        (WIDE, "prob(min(exp(x), 1) == 1)", 0.5),
        (WIDE, "prob(y + exp(-x * x) > 3000)", stats.norm.sf(3)),
        (WIDE, "prob(y + exp(-x * x) == max(y + exp(-x * x), 0))", 0.5),
        (WIDE, "expect(1 + exp(-x * x))", 1 + (1 + 2e6) ** -0.5),
        (RATIO % "10 * x - 8", "prob(L at 100 > exp(-600))", stats.norm.sf(2)),
    ],
)
def test_honest_ties_and_harmless_underflow_are_not(prelude, query, truth):
    result = answer(prelude, query)
    assert (result.status, warning(result)) == ("ok", None)
    assert result.value == pytest.approx(truth, rel=0.04)
