"""Three limit states of standard normal draws, each with a failure probability near 1e-7. Failure is below 0."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats


class LimitState(NamedTuple):
    dimension: int
    function: Callable[[np.ndarray], np.ndarray]
    truth: float


def _curved_truth() -> float:
    return integrate.quad(lambda q: stats.chi2.pdf(q, 5) * stats.norm.sf(4.6 + 0.2 * q), 0, 60, epsabs=0)[0]


LIMIT_STATES = {
    "flat": LimitState(10, lambda x: 5.2 - x.sum(axis=1) / math.sqrt(10), stats.norm.sf(5.2)),
    "curved": LimitState(6, lambda x: 4.6 - x[:, 0] + 0.2 * (x[:, 1:] ** 2).sum(axis=1), _curved_truth()),
    "four lobes": LimitState(4, lambda x: 5.45 - np.abs(x[:, :2]).max(axis=1), 1 - (1 - 2 * stats.norm.sf(5.45)) ** 2),
}
