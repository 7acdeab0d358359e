"""Queries with a part that the plan for the rest would never see."""

import math

import pytest
from plain_runs import assert_close
from scipy import stats

import rarelang

normal = stats.norm()
Z = "z ~ Normal(0, 1)\n"
COIN = Z + "k ~ Bernoulli(1e-9)\n"
RUIN = """walk reserve = 100
step { wait ~ Exponential(rate = 1); claim ~ Exponential(mean = 1); reserve += 1.25 * wait - claim }
stop ruin = first(reserve < 0)
flood ~ Bernoulli(1e-9)
"""
CASES = {
    "a coin that depends on a factor": (
        Z + "k ~ Bernoulli(normal_cdf(0.6 * z - 6))\n",
        "expect(1 + 1e7 * k)",
        1 + 1e7 * normal.cdf(-6 / math.sqrt(1.36)),
    ),
    "a remote row": ("e ~ Categorical([0.5, 1e-8, 0.5 - 1e-8])\nlet loss = [1, 1e8, 2]\n", "expect(loss[e])", 2.5),
    "a floor": ("x ~ Exponential(rate = 1)\n", "expect(1 + 1e9 * floor(x / 20))", 1 + 1e9 / math.expm1(20)),
    "a second hump": (Z, "expect(exp(z) + exp(-12 * z - 72))", math.exp(0.5) + 1),
    "a narrow window": (Z, "expect(1 + 1e8 * (abs(z - 2) < 1e-7))", 1 + 20 * normal.pdf(2)),
    "behind a tilt": (COIN, "prob(z + 100 * k > 6)", normal.sf(6) + 1e-9),
    "in a shortfall": (
        COIN,
        "expect(z + 100 * k given z + 100 * k > 6)",
        (normal.pdf(6) + 1e-7) / (normal.sf(6) + 1e-9),
    ),
    "in a condition": (COIN, "prob(k given z + 100 * k > 6)", 1e-9 / (normal.sf(6) + 1e-9)),
    "beyond a quantile": (COIN, "quantile(z + 100 * k, 1 - 1.1e-9)", normal.isf(1e-10)),
    "behind a heavy tail": (
        "x ~ Pareto(3, 1); k ~ Bernoulli(1e-9)\n",
        "prob(x * (1 + 1e4 * k) > 1e3)",
        2e-9,
    ),
    "beside ruin at any time": (RUIN, "prob(ruin < inf or flood)", 0.8 * math.exp(-20) + 1e-9),
}


def answer(prelude, query, **options):
    return rarelang.loads(f"{prelude}estimate p = {query}").run(seed=1, **{"rel_error": 0.02} | options)["p"]


@pytest.mark.parametrize("name", CASES)
def test_auto_finds_it(name):
    prelude, query, truth = CASES[name]
    assert_close(answer(prelude, query), truth)


def test_a_named_method_is_mended_and_keeps_its_name():
    prelude = Z + "k ~ Bernoulli(1e-9)\nlet shift = [0, 100]\n"
    result = answer(prelude, "expect(max(z - 6, 0) * (1 + 1e9 * k))", method="likely-paths")
    assert result.method == "likely-paths"
    assert_close(result, 2 * (normal.pdf(6) - 6 * normal.sf(6)))


def test_plain_paths_that_are_asked_for_are_flagged_with_the_way():
    result = answer(COIN, "expect(1 + z + 1e9 * k)", method="naive")
    assert result.status == "unreliable"
    assert result.warnings[0].startswith("missed-region: scouts found ways that the plan seldom takes (k is 1)")


def test_a_part_too_small_to_matter_leaves_the_plan_alone():
    result = answer(COIN, "expect(1 + z + 1e3 * k)")
    assert result.method == "naive"
    assert_close(result, 1)


def test_a_proved_plan_is_not_searched(monkeypatch):
    monkeypatch.setattr("rarelang.queries.scouting.judging.judged", lambda *_: pytest.fail("scouts were sent"))
    result = answer(Z, "prob(z > 7)")
    assert (result.status, result.verdict["basis"]) == ("ok", "proved")


@pytest.mark.parametrize(
    ("query", "truth"), [("expect(1 + z)", 1), ("expect(1 + z + 1e9 * k)", 2), ("quantile(z, 0.7)", normal.ppf(0.7))]
)
def test_verify_always_has_a_second_opinion(query, truth):
    result = answer(COIN, query, verify=True)
    assert result.verification["agrees"]
    assert result.verification["value"] == pytest.approx(truth, rel=4.5 * result.verification["rel_error"])


def test_a_line_that_lasts_is_counted_once():
    prelude = Z + "latent n = 1\nstep { n ~ Binomial(2 * n, 0.1) }\n"
    survival = 1.0
    for _ in range(14):
        survival = 0.1 * survival * (2 - 0.1 * survival)
    assert_close(answer(prelude, "expect(3 + z + 1e10 * (n at 14 > 0))"), 3 + 1e10 * survival)


def test_a_side_is_sounded_out_however_slight_its_first_find(monkeypatch):
    soundings = []
    monkeypatch.setattr("rarelang.methods.scouts.search.Search.sound_out", lambda *_: soundings.append(1))
    assert_close(answer(Z, "expect(1 + z + 1e9 * (z > 9))"), 1)
    assert soundings


def test_the_light_side_of_a_heavy_draw_is_searched():
    prelude = "x ~ Pareto(3, 1); life ~ Weibull(0.8, 1)\n"
    assert_close(answer(prelude, "quantile(x + 1e5 * (life < 1e-9 ^ 1.25), 1 - 2e-9)"), 1e3)
