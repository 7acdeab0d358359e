"""A seed decides every figure, and paths are independent."""

import numpy as np
import pytest
from plain_runs import assert_mean, draws

import rarelang

MODEL = """
    walk S = 0
    step { x ~ Gamma(0.7, scale = 1); S += x - 1 }
    stop tau = first(S > 12)
    estimate crossing = prob(tau <= 30)
    estimate mean = expect((S at 10)^2 given S at 5 > 0)
    estimate level = quantile(S at 10, 0.9)
"""


def figures(**options):
    estimates = rarelang.loads(MODEL).run(max_time=20, **options).to_dict()["estimates"]
    return [estimate | {"seconds": None} for estimate in estimates]


@pytest.mark.parametrize("goal", [{"samples": 50_001}, {"rel_error": 0.02}], ids=["samples", "rel_error"])
def test_threads_change_nothing(goal, target):
    one, two, three = (figures(seed=5, threads=threads, target=target, **goal) for threads in (1, 2, 3))
    assert one == two == three


def test_another_seed_gives_other_figures(target):
    first, second = (figures(seed=seed, only="mean", samples=2000, target=target) for seed in (1, 2))
    assert first[0]["value"] != second[0]["value"]


def test_an_estimate_does_not_depend_on_the_others():
    assert figures(seed=1, samples=2000)[2:] == figures(seed=1, samples=2000, only="level")


@pytest.mark.parametrize("lag", [1, 4, 8])
def test_lanes_are_uncorrelated(lag):
    sample = draws("Normal(0, 1)", "native", 200_000)
    assert len(np.unique(sample)) == len(sample)
    assert_mean(sample[lag:] * sample[:-lag], 0)
    assert_mean((sample[lag:] * sample[:-lag]) ** 2, 1)
