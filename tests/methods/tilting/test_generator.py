"""Walks that jump or flow, read at one real time."""

import numpy as np
import pytest
from plain_runs import assert_close
from scipy import linalg, stats

import rarelang

CLAIMS = "walk S = 0\ntransitions { rate 2 { x ~ Exponential(mean = 1); S += x }; flow S -= 1 }\n"
N = np.arange(1, 400)


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        ("S at 10 > 110", stats.poisson.pmf(N, 20) @ stats.gamma.sf(120, N)),
        ("S at 30 < -25", stats.poisson.pmf(N, 60) @ stats.gamma.cdf(5, N) + np.exp(-60)),
    ],
)
@pytest.mark.parametrize("method", ["auto", "tilt"])
def test_a_compound_poisson_walk(event, truth, method):
    found = rarelang.loads(f"{CLAIMS}estimate p = prob({event})").run(seed=1, rel_error=0.03, method=method)["p"]
    assert found.method == "tilt"
    assert_close(found, truth)


def test_a_walk_whose_rate_is_modulated():
    text = """latent on = 0; walk S = 0
        transitions { rate 1 + on { on = 1 - on }; rate 1 + 3 * on { x ~ Exponential(mean = 1); S += x } }
        estimate p = prob(S at 5 > 70)"""
    arrivals, size = np.diag([1.0, 4.0]), 120
    generator = np.kron(np.eye(size), [[-1, 1], [2, -2]] - arrivals) + np.kron(np.eye(size, k=1), arrivals)
    masses = np.linalg.matrix_power(linalg.expm(generator * 5 / 1024), 1024)[0].reshape(size, 2).sum(axis=1)
    found = rarelang.loads(text).run(seed=1, rel_error=0.03)["p"]
    assert found.method == "tilt"
    assert_close(found, masses[1:] @ stats.gamma.sf(70, np.arange(1, size)))


def test_biased_rates_follow_the_time_that_is_left():
    text = "latent n = 0\ntransitions { rate 1.5 { n += 1 }; rate n { n -= 1 } }\nestimate p = prob(n at 2 >= 15)"
    found = rarelang.loads(text).run(seed=1, rel_error=0.03, method="rates")["p"]
    assert_close(found, stats.poisson.sf(14, -1.5 * np.expm1(-2)))
