"""Models on which a careless plan leaves part of the event unsampled, and comes out low with a small error."""

import math

from learned_answers import assert_near, assert_solved
from scipy import stats

import rarelang


def test_a_grid_reaches_variances_that_plain_paths_never_see():
    assert_solved("crash under GARCH", method="doob")


def test_learning_keeps_an_outcome_that_matters_only_at_the_last_level():
    assert_solved("mixture times a factor", method="duo")


def test_counts_are_listed_when_their_bounds_are_lost():
    assert_solved("chain binomial", method="doob")


def test_a_search_finds_each_of_many_routes():
    text = "x ~ Normal(0, 1, size = 50)\nestimate p = prob(max(x) > 6)"
    assert_near(rarelang.loads(text).run(method="likely-paths", seed=1, rel_error=0.04)["p"], 50 * stats.norm.sf(6))


def test_a_deadline_on_the_later_stop_is_one_on_both():
    text = """
        latent heads = [0, 0]
        step { coins ~ Bernoulli([0.1, 0.2]); heads = min(heads + coins, 12) }
        stop one = first(heads[0] >= 12)
        stop two = first(heads[1] >= 12)
        estimate p = prob(max(one, two) <= 20)"""
    got = rarelang.loads(text).run(method="doob", seed=1)["p"]
    assert math.isclose(got.value, stats.binom.sf(11, 20, 0.1) * stats.binom.sf(11, 20, 0.2), rel_tol=1e-6)
