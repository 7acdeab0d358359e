"""Each kind of derivative against a closed form."""

import json
import math

import numpy as np
import pytest
from commands import command, written
from plain_runs import assert_close
from scipy import stats

import rarelang
from rarelang.running.composite.differences import differenced
from rarelang.running.composite.stages import Figure
from rarelang.sampling.summary import Summary

N = stats.norm
Z = N.isf(1e-6)
WALK = "param mu = 0.1; param b = 35\nwalk S = 0\nstep { z ~ Normal(mu, 1); S += z }\n"
NORMAL = "param mu = 1; param s = 2; param b = 13; param k = 3\nx ~ Normal(mu, s)\n"
QUEUE = """param a = 1; latent n = 0
    transitions { rate a { n += 1 }; rate 2 when n > 0 { n -= 1 } }
"""
CASES = {
    "a chance in a law": (NORMAL, "prob(x > b)", "mu", N.pdf(6) / 2),
    "a chance in a scale": (NORMAL, "prob(x > b)", "s", 3 * N.pdf(6)),
    "a chance in a threshold": (NORMAL, "prob(x > b)", "b", -N.pdf(6) / 2),
    "a chance in a factor": (NORMAL, "prob(k * x > 39)", "k", N.pdf(6) * 39 / 18),
    "a common mean": (NORMAL, "expect(1000 + x^2)", "s", 4),
    "a mean in its value": (NORMAL, "expect(max(x - b, 0))", "b", -N.sf(6)),
    "a conditional mean": ("param m = 2\nx ~ Exponential(mean = m)\n", "expect(x given x > 60)", "m", 1),
    "a quantile in a law": (NORMAL, "quantile(x, 1 - 1e-6)", "s", Z),
    "a low quantile": (NORMAL, "quantile(x, 1e-6)", "s", -Z),
    "a quantile in its value": (NORMAL, "quantile(k * x, 1 - 1e-6)", "k", 1 + 2 * Z),
    "a shortfall in a law": (NORMAL, "shortfall(x, 1 - 1e-6)", "s", N.pdf(Z) / 1e-6),
    "a shortfall in its value": (NORMAL, "shortfall(k * x, 1 - 1e-6)", "k", 1 + 2 * N.pdf(Z) / 1e-6),
    "a shortfall on a lattice": (
        "param m = 2\nn ~ Poisson(m)\n",
        "shortfall(n, 0.9999)",
        "m",
        stats.poisson.sf(stats.poisson.ppf(0.9999, 2) - 1, 2) / 1e-4,
    ),
    "a law of each step": (WALK, "prob(S at 25 > b)", "mu", 5 * N.pdf(6.5)),
    "the dynamics": (
        WALK.replace("Normal(mu, 1); S += z", "Normal(0, 1); S += mu + z"),
        "prob(S at 25 > b)",
        "mu",
        5 * N.pdf(6.5),
    ),
    "the items of a sum": (
        "param m = 2\nS ~ Compound(10, Exponential(mean = m))\n",
        "prob(S > 90)",
        "m",
        stats.gamma.pdf(45, 10) * 90 / 4,
    ),
    "a plate": (
        "param q = 0.01\nx ~ Bernoulli(q, size = 500)\n",
        "prob(sum(x) > 25)",
        "q",
        500 * stats.binom.pmf(25, 499, 0.01),
    ),
    "a law far narrower than its param": (
        "param mu = 1000\nx ~ Normal(mu, 0.002)\n",
        "prob(x > 1000.008)",
        "mu",
        N.pdf(4) / 0.002,
    ),
    "a chance next to 1": (
        "param r = 0.99999999\nworks ~ Bernoulli(r, size = 3)\n",
        "prob(sum(works) < 2)",
        "r",
        -6e-8,
    ),
    "a layer, which has an atom at its edge": (
        "param d = 10\nx ~ Exponential(mean = 1)\n",
        "prob(min(max(x - d, 0), 5) > 0)",
        "d",
        -math.exp(-10),
    ),
    "a shortfall with an atom at its quantile": (
        "param d = 8\nx ~ Exponential(mean = 1)\n",
        "shortfall(max(x - d, 0), 0.999)",
        "d",
        -1e3 * math.exp(-8),
    ),
    "a rate in the long run": (QUEUE, "prob(n at steady >= 30)", "a", 30 * 0.5**30),
    "a rate with a clock": (
        "param a = 2; walk S = 0\ntransitions { rate a { x ~ Exponential(mean = 1); S += x } }\n",
        "prob(S at 5 > 60)",
        "a",
        5 * stats.poisson.pmf(np.arange(200), 10) @ stats.poisson.pmf(np.arange(200), 60),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_against_a_closed_form(case):
    text, query, param, truth = CASES[case]
    model = rarelang.loads(f"{text}estimate a = {query}\nestimate slope = derivative(a, {param})")
    found = model.run(only="slope", seed=1, rel_error=0.03)["slope"]
    assert found.kind == "derivative"
    assert_close(found, truth)


def test_the_derivative_of_a_formula():
    text = NORMAL + "estimate p = prob(x > b)\nestimate r = 1 / p\nestimate slope = derivative(r, mu)"
    assert_close(rarelang.loads(text).run(only="slope", seed=1, rel_error=0.03)["slope"], -N.pdf(6) / 2 / N.sf(6) ** 2)


def test_a_part_that_hardly_adds_to_the_chance_still_has_its_importance():
    text = """param q = [1e-3, 2e-3, 1e-18]; down ~ Bernoulli(q)
        estimate p = prob(down[0] and down[1] or down[2]); estimate slopes = derivative(p, q)"""
    found = rarelang.loads(text).run(only="slopes", seed=1, rel_error=0.03)
    for each, truth in zip(found.estimates, (2e-3, 1e-3, 1 - 2e-6), strict=True):
        assert_close(each, truth)


def test_fifty_params_from_one_set_of_paths():
    text = """param mu = range(50) / 100 + 0.1; x ~ Normal(mu, 1)
        estimate p = prob(sum(x) > 60); estimate slopes = derivative(p, mu)"""
    found = rarelang.loads(text).run(only="slopes", seed=1, rel_error=0.02).estimates
    truth = N.pdf((60 - 17.25) / math.sqrt(50)) / math.sqrt(50)
    assert max(abs(each.value - truth) / each.std_error for each in found) < 4.5
    assert found[0].samples < 400_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param c = 5; x ~ Normal(0, 1, size = c); estimate p = prob(sum(x) > 9)", "whole number"),
        ("param c = 400.5; x ~ Poisson(300); estimate p = prob(x > c)", "step function"),
        (
            WALK + "param c = 3; stop s = first(S > 5); estimate p = prob(s <= c)",
            "step function",
        ),
        ("param c = 0; x ~ Bernoulli(c); estimate p = prob(x)", "between 0 and 1"),
        ("let c = 0; x ~ Normal(c, 1); estimate p = prob(x > 3)", "not a param"),
    ],
)
def test_a_derivative_that_does_not_exist_is_an_error(text, message):
    with pytest.raises(rarelang.ModelError, match=message):
        rarelang.loads(f"{text}\nestimate slope = derivative(p, c)").run(only="slope", seed=1)


@pytest.mark.parametrize(
    "text",
    [
        "param c = 3; n ~ Poisson(c); estimate p = quantile(n, 0.999)",
        "param c = 5; x ~ Normal(0, 1); estimate p = prob(x > 4 and x > c - 1)",
        "param c = 5; x ~ Normal(0, 1); estimate p = prob(min(x, 5) >= c)",
    ],
)
def test_a_jump_or_a_kink_is_flagged(text):
    found = rarelang.loads(f"{text}\nestimate slope = derivative(p, c)").run(only="slope", seed=1)["slope"]
    assert found.status == "unreliable"


def test_sensitivities(tmp_path):
    model = written(tmp_path, NORMAL.replace("k = 3", "k = 3; y ~ Normal(0, 1, size = k)") + "estimate p = prob(x > b)")
    done = command("run", model, "--sensitivities", "--json", "--seed", "1", "--plot", tmp_path / "bars.svg")
    rows = json.loads(done.stdout)["estimates"][0]["sensitivities"]
    assert [(row["param"], row["status"]) for row in rows] == [("b", "ok"), ("s", "ok"), ("mu", "ok"), ("k", "none")]
    for row, factor in zip(rows, (-6.5, 6, 0.5), strict=False):
        assert abs(row["elasticity"] - factor * N.pdf(6) / N.sf(6)) < 4 * row["std_error"]
    assert "<svg" in (tmp_path / "bars.svg").read_text()
    assert "elasticities  b" in command("run", model, "--sensitivities").stdout


def test_a_difference_does_not_inherit_the_error_of_its_rough_base():
    def at(step, rel_error, _share):
        return Figure(Summary(math.exp(-3 * step), rel_error * math.exp(-3 * step)), (), None)

    found = differenced(at, Figure(Summary(1.05, 0.03), (), None), size=1, room=1, goal=0.01, least=0)
    assert found.value == pytest.approx(-3, rel=1e-6)
    assert 0.005 < found.summary.rel_error <= 0.01


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("x ~ Exponential(mean = 1); estimate a = quantile(min(k * x, 7.1), 0.999)", math.log(1e3)),
        (
            "x ~ Mixture([0.99, 0.01], [Uniform(0, 10), Pareto(1.5, 10)]); estimate a = prob(x > 10.3 * k)",
            -0.015 / 1.03**1.5,
        ),
    ],
)
def test_a_cap_or_a_splice_near_the_edge_does_not_pass_for_density(text, truth):
    model = rarelang.loads(f"param k = 1; {text}; estimate slope = derivative(a, k)")
    found = model.run(only="slope", seed=1, rel_error=0.05, max_time=3)["slope"]
    assert found.status == "unreliable" or abs(found.value - truth) < 4 * found.std_error
