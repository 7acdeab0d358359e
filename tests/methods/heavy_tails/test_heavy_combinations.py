"""Heavy tails with other parts of the language: chains, products, own laws, further queries and the other target."""

import runpy

import numpy as np
import pytest
from convolutions import Line, Mixed, averaged, compound_tail, ruin_ever, sum_tail
from heavy_models import BURR, FISK, assert_agrees, modulated, surplus, walk
from scipy import stats
from scipy.stats import lomax

import rarelang


def test_one_heavy_side_and_one_light():
    line = Line(60)
    total = line.add(line.copies(line.masses(lomax(5, scale=4)), 10), line.masses(stats.norm(-10, 10)))
    text = walk("x ~ Lomax(5, 4); z ~ Normal(-1, sqrt(10))", "x + z", "S at 10 > 150 or S at 10 < -45")
    assert_agrees(text, line.above(total, 150) + line.below(total, -45))


def test_a_factor_that_comes_close_to_zero():
    truth = sum_tail([(averaged(lambda size: lomax(2.5, scale=size), 0, 2), 10)], 300)
    text = walk("u ~ Uniform(0, 2); x ~ Lomax(2.5, 1)", "u * x", "S at 10 > 300")
    assert_agrees(text, truth, method="conditional")


def test_an_own_law_picked_by_a_regime():
    transitions, line = [[0.9, 0.1], [0.3, 0.7]], Line(500)
    total = line.modulated([1, 0], transitions, [stats.fisk(4, scale=2), stats.fisk(2.5, scale=2)], 20)
    assert_agrees(FISK + modulated(transitions, "Fisk([4, 2.5][r], 2)", "S at 20 > 500"), line.above(total, 500))


def test_an_own_law_with_a_random_scale_in_tiny_units():
    truth = sum_tail([(averaged(lambda size: stats.fisk(3, scale=size), 1, 2), 10)], 500)
    assert_agrees(FISK + walk("s ~ Uniform(1e-12, 2e-12); x ~ Fisk(3, s)", "x", "S at 10 > 5e-10"), truth)


def test_ruin_ever_with_a_mixture_of_claims():
    text = surplus("Mixture([0.75, 0.25], [Exponential(mean = 0.5), Lomax(3, 5)])", 1.25, 500)
    ladder = Mixed([0.75 * 0.5, 0.25 * 2.5], [stats.expon(scale=0.5), lomax(2, scale=5)])
    assert_agrees(text, ruin_ever(ladder.sf, 0.8, 500), method="conditional")


@pytest.mark.parametrize(
    ("kind", "query", "truth"),
    [
        ("quantile", "S at 10, 1 - 1e-6", stats.cauchy.isf(1e-6, 0, 10)),
        ("prob", "S at 10 > 1e9 given S at 10 > 1e6", 1e-3),
    ],
)
def test_other_queries_of_a_cauchy_sum(kind, query, truth):
    assert_agrees(walk("x ~ Cauchy(0, 1)", "x", query, kind), truth, method="big-jump")


def test_expected_shortfall():
    line = Line(200, reach=30)
    beyond = line.copies(line.masses(lomax(4, scale=3)), 10) * (line.points > 200)
    text = walk("x ~ Lomax(4, 3)", "x", "S at 10 given S at 10 > 200", "expect")
    assert_agrees(text, beyond @ line.points / beyond.sum(), method="big-jump")


@pytest.mark.parametrize("method", ["conditional", "big-jump"])
def test_a_compound_sum_on_numpy_and_as_a_compiled_module(method, tmp_path):
    text = BURR + "total ~ Compound(NegativeBinomial(3, 0.5), Burr(2, 1.5))\nestimate p = prob(total > 200)"
    truth = compound_tail(stats.nbinom.pmf(np.arange(50), 3, 0.5), stats.burr12(2, 1.5), 200, 1000)
    assert_agrees(text, truth, method=method, target="numpy")
    path = tmp_path / "estimator.py"
    path.write_text(rarelang.loads(text).compile(method=method).source, encoding="utf-8")
    (got,) = runpy.run_path(str(path))["estimate"](20_000, 1)["estimates"]
    assert abs(got["value"] - truth) < 4 * got["std_error"] < 0.1 * truth
