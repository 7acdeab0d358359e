"""A tilt with no cumulant, moments that do not exist, and formulas that are no laws."""

import pytest
from heavy_models import walk
from plain_runs import assert_close

import rarelang

DRAWS = "x ~ Pareto(1.5, 1)\ny ~ Pareto(1.5, 1)\nu ~ Uniform(0, 1)\nz ~ Normal(0, 1)\n"
PASSAGE = "walk S = 0\nstep { x ~ Lomax(1.5, 1); S += x }\nstop t = first(S > 10)\n"


def mean_of(preamble, subject, **options):
    return rarelang.loads(f"{preamble}estimate p = expect({subject})").run(seed=1, samples=20_000, **options)["p"]


def test_tilt_on_a_heavy_tail_says_why_and_names_the_method():
    with pytest.raises(rarelang.ModelError, match=r"(?s)no cumulant.*--method conditional") as caught:
        rarelang.loads(walk("x ~ StudentT(3)", "x", "S at 30 > 300")).run(method="tilt", seed=1)
    assert caught.value.line == 3


@pytest.mark.parametrize(
    ("preamble", "subject", "words"),
    [
        (DRAWS, "x - y", "variance is infinite"),
        (DRAWS, "x * x", "no finite mean"),
        (DRAWS, "x * (x > 5)", "variance is infinite"),
        (DRAWS, "x given x + y > 10", "variance is infinite"),
        (DRAWS, "1 / u", "no finite mean"),
        (DRAWS, "exp(0.3 * z^2)", "variance is infinite"),
        (PASSAGE, "S at 5 given S at 5 > 100", "variance is infinite"),
        (PASSAGE, "S at t", "variance is infinite"),
    ],
)
def test_a_missing_moment_is_said_in_words(preamble, subject, words):
    got = mean_of(preamble, subject, method="naive" if "variance" in words else "auto")
    assert got.status == "unreliable"
    assert any(words in warning for warning in got.warnings)


@pytest.mark.parametrize(
    ("preamble", "subject", "truth"),
    [
        (DRAWS, "2 * x - y", 3),
        (DRAWS, "x * (x > 5)", 3 / 5**0.5),
        (DRAWS, "exp(0.3 * z^2)", 0.4**-0.5),
        (DRAWS, "u^-0.7", 1 / 0.3),
        (PASSAGE, "S at 5", 10),
    ],
)
def test_a_mean_with_no_variance_is_sampled_by_far_draws(preamble, subject, truth):
    assert_close(mean_of(preamble, subject), truth)


@pytest.mark.parametrize(
    ("preamble", "subject"),
    [
        (DRAWS, "max(x - 2, 0) - max(x - 20, 0)"),
        (DRAWS, "x * (x < 10)"),
        (DRAWS, "x given x + y < 10"),
        (DRAWS, "x given 1 / x > 0.1"),
        (DRAWS, "log(x)"),
        (PASSAGE, "S at 5 given t > 5"),
        ("x ~ Pareto(1, 1)\nv ~ Uniform(0, 1 / x)\n", "v * x"),
        ("x ~ Mixture([1, 0], [Normal(1, 1), Cauchy(0, 1)])\n", "x"),
    ],
)
def test_a_capped_or_conditioned_value_raises_no_alarm(preamble, subject):
    got = mean_of(preamble, subject)
    assert got.status == "ok", got.warnings


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("support [0, 1]; density(x) = x", "integrates to 0.5"),
        ("support [0, inf]; density(x) = 1 / (1 + x)", "integrates to inf"),
        ("support [0, 1]; density(x) = 4 * x - 1", "its density is -"),
        ("support [0, 1]; density(x) = log(x - 2)", "undefined"),
        ("support [0, inf]; tail(x) = 0.5 * exp(-x)", "goes from 0.5 at 0"),
        ("support [0, inf]; tail(x) = exp(-x) * (1 + 0.9 * sin(5 * x))", "rises"),
        ("support [0, inf]; tail(x) = exp(-floor(x))", "must be continuous"),
        ("support [1, 0]; density(x) = 1", "empty"),
    ],
)
def test_a_formula_that_is_no_law(body, words):
    with pytest.raises(rarelang.ModelError, match=words) as caught:
        rarelang.loads(f"\ndist D() {{ {body} }}\nx ~ D()\nestimate p = prob(x > 0.5)")
    assert caught.value.line == 2
