"""Models on which a plan can miss most of the probability and never see it in its weights."""

import numpy as np
import pytest
from convolutions import Line, Mixed, compound_tail, ruin_within, sum_tail
from heavy_models import assert_agrees, modulated, walk
from scipy import stats
from scipy.stats import lomax

import rarelang

BOTH = pytest.mark.parametrize("method", ["conditional", "big-jump"])


@pytest.mark.parametrize(("method", "leaves"), [("conditional", 0.5), ("big-jump", 0.5), ("auto", 0)])
def test_a_regime_that_no_pilot_enters(method, leaves):
    transitions, line = [[1 - 1e-7, 1e-7], [leaves, 1 - leaves]], Line(500)
    truth = line.above(line.modulated([1, 0], transitions, [lomax(4), lomax(1.5)], 20), 500)
    assert_agrees(modulated(transitions, "Lomax([4, 1.5][r], 1)", "S at 20 > 500"), truth, method=method)


@BOTH
def test_the_seldom_branch_that_matters_is_not_the_heaviest(method):
    weights = [1, 1e-6, 1e-15]
    text = walk(f"x ~ Mixture({weights}, [Lomax(6, 1), Lomax(3, 1), Lomax(1, 1)])", "x", "S at 10 > 1e4")
    assert_agrees(text, sum_tail([(Mixed(weights, [lomax(6), lomax(3), lomax(1)]), 10)], 1e4), method=method)


@BOTH
def test_a_seldom_kind_of_item_in_a_compound_sum(method):
    text = "t ~ Compound(Poisson(4), Mixture([1, 1e-7], [Lomax(4, 1), Lomax(1.5, 2)]))\nestimate p = prob(t > 500)"
    item = Mixed([1, 1e-7], [lomax(4), lomax(1.5, scale=2)])
    assert_agrees(text, compound_tail(stats.poisson.pmf(np.arange(30), 4), item, 500, 1000), method=method)


@BOTH
def test_a_seldom_branch_that_a_continuous_draw_picks(method):
    text = walk("u ~ Uniform(0, 1); x ~ Lomax(4, 1); y ~ Lomax(1.5, 1)", "y if u < 1e-7 else x", "S at 4 > 500")
    assert_agrees(text, sum_tail([(Mixed([1, 1e-7], [lomax(4), lomax(1.5)]), 4)], 500), method=method)


@BOTH
def test_a_seldom_factor_beside_a_continuous_one(method):
    text = walk("u ~ Uniform(1, 2); k ~ Bernoulli(1e-6); x ~ Pareto(3, 1)", "u * (1 + 99 * k) * x", "S at 5 > 1e6")
    cubed_factor = 15 / 4 * (1 + 1e-6 * 100**3)  # Breiman's lemma, exact to 1e-4 this far out
    assert_agrees(text, 5 * cubed_factor / 1e18, method=method)


def test_a_window_needs_a_jump_only_over_its_near_side():
    truth = stats.cauchy.sf(1e5, 0, 10) - stats.cauchy.sf(2e5, 0, 10)
    assert_agrees(walk("x ~ Cauchy(0, 1)", "x", "S at 10 > 1e5 and S at 10 < 2e5"), truth)


@pytest.mark.parametrize("event", ["a > 1000 and b > 100", "a > 1000 and log(b) > 5"])
def test_big_jump_refuses_an_event_that_takes_two_jumps(event):
    model = rarelang.loads(f"a ~ Pareto(2, 1)\nb ~ Pareto(3, 1)\nestimate p = prob({event})")
    with pytest.raises(rarelang.ModelError, match="big-jump cannot apply"):
        model.compile(method="big-jump")


def test_ruin_that_small_claims_bring_about_as_often_as_a_large_one():
    text = "walk S = 0\nstep { x ~ Lomax(6, 5); S += x - 1.25 }\nstop t = first(S > 50)\nestimate p = prob(t <= 100)"
    assert assert_agrees(text, ruin_within(lomax(6, scale=5), 1.25, 50, 100)).method == "big-jump"
