"""Conditionals, means and quantiles that rest on a rare event."""

import pytest
from learned_answers import assert_solved
from rare_queries import QUERIES

import rarelang


@pytest.mark.parametrize("name", QUERIES)
def test_auto_gets_the_known_answer(name):
    assert_solved(name, rel_error=0.02)


@pytest.mark.parametrize("name", ["rare given rare", "fee and a disaster", "upper 1e-12", "CoVaR"])
def test_the_interval_holds(name):
    text, compute = QUERIES[name]
    estimator, truth = rarelang.loads(text).compile("p"), compute()
    intervals = [estimator.run(seed=seed, rel_error=0.05).interval for seed in range(40)]
    # A 95% interval misses more than 7 times in 40 once in 1,400 trials.
    assert sum(not low <= truth <= high for low, high in intervals) <= 7


@pytest.mark.parametrize(
    ("method", "name"),
    [("duo", "CoVaR"), ("likely-paths", "rare given rare"), ("splitting", "midpoint given the end")],
)
def test_a_forced_method_serves_the_rare_part(method, name):
    assert assert_solved(name, method=method).method == method
