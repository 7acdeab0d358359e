"""Shortfalls, contributions, vectors of results, and arithmetic on estimates."""

import json
import math

import numpy as np
import pytest
from commands import command, written
from plain_runs import ROOT, assert_close
from scipy import integrate, stats

import rarelang

COV = np.array([[4, 1.2, -0.6], [1.2, 9, 1.5], [-0.6, 1.5, 1]])
DESKS = f"x ~ MvNormal([1, 2, 3], {COV.tolist()})\n"


def run(text, **options):
    return rarelang.loads(text).run(seed=1, **{"rel_error": 0.02, **options})


def normal_shortfall(tail):
    return stats.norm.pdf(stats.norm.isf(tail)) / tail


def over_the_top(values, parts, masses, tail):
    """The mean of `parts` over the largest share of a law with those values."""
    order = np.argsort(-values)
    counted = np.diff(np.minimum(np.cumsum(masses[order]), tail), prepend=0)
    return counted @ parts[order] / tail


@pytest.mark.parametrize("level", [0.3, 0.99, 1 - 1e-9])
def test_the_shortfall_of_a_normal(level):
    found = run(f"z ~ Normal(0, 1)\nestimate es = shortfall(z, {level})")["es"]
    assert found.kind == "shortfall"
    assert_close(found, normal_shortfall(1 - level))


def test_a_shortfall_on_a_lattice():
    k = np.arange(60)
    found = run("n ~ Poisson(2)\nestimate es = shortfall(n, 0.9999)", rel_error=0.002)["es"]
    assert_close(found, over_the_top(k, k, stats.poisson.pmf(k, 2), 1e-4))


def test_a_conditional_shortfall():
    found = run("x ~ Exponential(mean = 1)\nestimate es = shortfall(x given x > 30, 0.999)")["es"]
    assert_close(found, 31 + math.log(1000))


def test_contributions_of_normal_desks():
    found = run(DESKS + "estimate parts = contribution(x, sum(x), 0.99999)\nestimate all = sum(parts)")
    truths = [1, 2, 3] + COV.sum(axis=1) / math.sqrt(COV.sum()) * normal_shortfall(1e-5)
    assert list(found) == ["parts[0]", "parts[1]", "parts[2]", "all"]
    for each, truth in zip(found.estimates, [*truths, truths.sum()], strict=True):
        assert_close(each, truth)
    assert found["all"].std_error < 0.5 * math.hypot(*(x.std_error for x in found.estimates[:3]))  # they cancel


def test_contributions_share_an_atom():
    """Given their sum, independent Poisson counts split in the ratio of their means."""
    k = np.arange(60)
    found = run("n ~ Poisson([0.5, 1.5])\nestimate parts = contribution(n, sum(n), 0.9999)", rel_error=0.005)
    for each, share in zip(found.estimates, (0.25, 0.75), strict=True):
        assert_close(each, share * over_the_top(k, k, stats.poisson.pmf(k, 2), 1e-4))


BOOK = """let size = 1 + range(300) / 100; x ~ Normal(0, size)
    estimate parts = contribution(x, sum(x), 0.9999)"""
SQUARES = (1 + np.arange(300) / 100) ** 2


def test_a_long_vector_comes_from_one_set_of_paths():
    found = run(BOOK).estimates
    scores = (np.array([x.value for x in found]) - SQUARES / math.sqrt(SQUARES.sum()) * normal_shortfall(1e-4)) / [
        x.std_error for x in found
    ]
    assert np.abs(scores).max() < 4.5
    assert 0.85 < scores.std() < 1.15
    assert "unreliable" not in {each.status for each in found}


def test_one_element_of_a_long_vector():
    (found,) = run(BOOK, only="parts[250]").estimates
    assert_close(found, SQUARES[250] / math.sqrt(SQUARES.sum()) * normal_shortfall(1e-4))


def test_a_small_element_is_not_hidden_behind_a_large_one():
    text = """x ~ Normal(100, 1); flood ~ Bernoulli(1e-12); y ~ Uniform(0, 2e-9)
        estimate m = expect([x, y + 1e4 * flood])"""
    assert_close(run(text)["m[1]"], 1.1e-8)


def test_a_conditional_vector_of_a_walk():
    text = """walk S = zeros(2); step { z ~ Normal(0, 1, size = 2); S += z }
        estimate m = expect(S at 8 given sum(S) at 8 > 24)"""
    for each in run(text).estimates:
        assert_close(each, 2 * normal_shortfall(stats.norm.sf(6)))


def test_a_ratio_of_estimates_beyond_the_range_of_a_double():
    text = "z ~ Normal(0, 1)\nestimate a = prob(z > 41)\nestimate b = prob(z > 40.9)\nestimate r = a / b"
    found = run(text, only="r")["r"]
    assert found.kind == "derived"
    assert_close(found, math.exp(stats.norm.logsf(41) - stats.norm.logsf(40.9)))


def test_an_estimate_that_stands_twice_shares_its_error():
    text = "z ~ Normal(0, 1)\nestimate a = prob(z > 5)\nestimate none = a - a\nestimate square = a * a"
    found = run(text)
    assert (found["none"].value, found["none"].std_error) == (0, 0)
    assert_close(found["square"], stats.norm.sf(5) ** 2)


def test_a_formula_is_no_better_than_its_inputs():
    text = "x ~ Cauchy(0, 1)\nestimate m = expect(x)\nestimate twice = 2 * m"
    found = run(text, only="twice")["twice"]
    assert found.status == "unreliable"
    assert found.warnings[0].startswith("infinite-mean")


@pytest.mark.parametrize("index", [1.2, 1.8])
def test_a_shortfall_with_no_variance(index):
    found = run(f"x ~ Pareto({index}, 1)\nestimate es = shortfall(x, 0.999)")["es"]
    assert_close(found, 1000 ** (1 / index) * index / (index - 1))


def test_the_mean_of_a_sum_with_no_variance():
    assert_close(run("S ~ Compound(Poisson(30), Lomax(1.5, 2))\nestimate m = expect(S)")["m"], 120)


def test_a_shortfall_with_no_mean_is_refused():
    found = run("x ~ Pareto(0.9, 1)\nestimate es = shortfall(x, 0.99)")["es"]
    assert found.status == "unreliable"
    assert found.warnings[0].startswith("infinite-mean")


def test_heavy_claims_in_a_reserve_that_earns_interest():
    text = """latent U = 3000
        step { claim ~ Lomax(2.5, 1); U = 1.1 * U + 1 - claim }
        stop ruin = first(U < 0); estimate p = prob(ruin <= 2)"""
    law = stats.lomax(2.5)
    later = integrate.quad(lambda x: law.pdf(x) * law.sf(1.1 * (3301 - x) + 1), 0, 3301, points=[10, 3290], epsabs=0)[0]
    assert_close(run(text)["p"], law.sf(3301) + later)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate q = quantile(z, 0.9); estimate m = expect(z given z > q)", "shortfall"),
        ("estimate es = shortfall(z)", "needs a level"),
        ("estimate es = shortfall(z, 1)", "between 0 and 1"),
        ("estimate c = contribution(z, 0.9)", "needs a level"),
        ("estimate r = z + 1", "not a query"),
        ("estimate r = prob(z > 1) / 2", "whole estimate"),
        ("estimate a = expect([z, z]); estimate r = a[2]", "out of range"),
    ],
)
def test_bad_queries(line, message):
    with pytest.raises(rarelang.ModelError, match=message):
        rarelang.loads(f"z ~ Normal(0, 1)\n{line}")


def test_the_commands(tmp_path):
    text = DESKS + "param level = 0.999\nestimate parts = contribution(x, sum(x), level)\nestimate p = prob(x[0] > 9)"
    model = written(tmp_path, text + "\nestimate share = parts[0] / sum(parts)")
    names = [x["name"] for x in json.loads(command("run", model, "--only", "parts[1]", "--json").stdout)["estimates"]]
    assert names == ["parts[1]"]
    assert "no result parts[7]" in command("run", model, "--only", "parts[7]").stderr
    assert "parts[2]" in command("sweep", model, "--vary", "level=0.99,0.999", "--rel-error", "0.05").stdout
    assert command("check", model).stdout.startswith("parts: tilt")
    compiled = command("compile", model)
    assert "parts takes several runs" in compiled.stderr
    assert "def estimate" in compiled.stdout


def test_the_tutorial_against_plain_paths_in_scipy():
    scores = stats.multivariate_t(shape=0.4 + 0.6 * np.eye(3), df=5, seed=1).rvs(4_000_000)
    tails = stats.t.sf(scores[scores.max(axis=1) > 2.5], 5)  # no other year is among the worst
    margins = (stats.gamma(25, scale=2.4), stats.lognorm(0.6, scale=math.exp(3)), stats.lomax(3, scale=20))
    losses = np.column_stack([law.isf(own) for law, own in zip(margins, tails.T, strict=True)])
    worst = losses[np.argsort(losses.sum(axis=1))[-4000:]]
    found = rarelang.load(ROOT / "examples" / "capital_by_line.rare").run(only="by_line", seed=1)
    for each, own in zip(found.estimates, worst.T, strict=True):
        assert each.status == "ok"
        assert abs(each.value - own.mean()) < 4 * math.hypot(each.std_error, 1.2 * stats.sem(own))


def test_a_rough_quantile_is_refined_where_the_shortfall_needs_it():
    found = rarelang.loads("y ~ Normal(0, 1); estimate s = shortfall(y, 0.01)").run(seed=1)["s"]
    assert_close(found, stats.norm.pdf(stats.norm.ppf(0.01)) / 0.99)
