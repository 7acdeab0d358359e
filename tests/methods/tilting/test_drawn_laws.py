"""A walk whose law is drawn at time 0."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import rarelang

RUIN = """rate ~ Gamma(900, rate = 900)
walk U = 60
step { wait ~ Exponential(rate = rate); claim ~ Exponential(mean = 1); U += 1.3 * wait - claim }
stop ruin = first(U < 0)
"""
DRIFT = """size ~ Uniform(0.8, 1.2)
walk x = 0
step { z ~ Normal(-1, size); x += z }
stop over = first(x > 12)
estimate p = prob(over <= 8)"""


def ruin_ever():
    law = stats.gamma(900, scale=1 / 900)
    below = integrate.quad(lambda x: law.pdf(x) * x / 1.3 * math.exp(-60 * (1 - x / 1.3)), 0.7, 1.3, epsabs=0)[0]
    return below + law.sf(1.3)


def passage_in_time():
    """By Gauss-Legendre, over the size and over the walk."""
    nodes, weights = (20 * each for each in np.polynomial.legendre.leggauss(400))
    nodes, found = nodes - 8, 0.0
    for place, share in zip(*np.polynomial.legendre.leggauss(16), strict=True):
        step = stats.norm(-1, 1 + 0.2 * place)
        masses, moves = step.pdf(nodes) * weights, step.pdf(nodes - nodes[:, None]) * weights
        for _ in range(7):
            found, masses = found + share / 2 * masses @ step.sf(12 - nodes), masses @ moves
    return found


@pytest.mark.parametrize(
    ("text", "truth", "method"),
    [
        (f"{RUIN}estimate p = prob(ruin < inf)", ruin_ever, "auto"),
        (f"{RUIN}estimate p = expect(-U at ruin given ruin < inf)", lambda: 1, "auto"),
        (DRIFT, passage_in_time, "two-step"),
    ],
    ids=["ever", "the deficit", "a deadline"],
)
def test_each_path_finds_its_own_tilt(text, truth, method):
    result = rarelang.loads(text).run(seed=1, rel_error=0.02, method=method)["p"]
    assert (result.method, result.status) == ("two-step", "ok"), result.warnings
    assert abs(result.value - truth()) < 4 * result.std_error
