"""Fits a mixture of histograms to the samples that come nearest to an event, level by level (Rubinstein 1997).

Given a rare event of its empirical law, a sample is about independent again, with another law (Csiszár 1984).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import Array
from rarelang.ir.maths import LOG_HALF
from rarelang.ir.operations import implementation
from rarelang.kernel.moves import Cells
from rarelang.methods.duo.fit import effective_sample_size
from rarelang.methods.duo.recording import tempered
from rarelang.methods.shared.levels import next_level
from rarelang.support import budget

_SIDE = np.concatenate([-np.log(np.arange(9, 1, -1) / 10), 2.1 * 1.3 ** np.arange(11)])
CELLS = Cells(np.concatenate([[-np.inf], -_SIDE[::-1], [0], _SIDE, [np.inf]]))
"""Twentieths of the law, and ever deeper cells in each tail."""

_COMPONENTS = 10  # more follows more ways, and each draw is weighed under them all
_PATHS, _ELITE = 6000, 0.15  # of a round, and the share that sets its level. More steadies each fit, and is slower
_MOST_LEVELS, _FINAL_ROUNDS, _PASSES = 40, 4, 6  # and passes of expectation and maximisation in each
_LEAST_WEIGHT = 0.02  # of a component, so that a way which is slower to start is not lost
_PRIOR = 2.0  # draws, by which a cell leans on those beside it


class Histograms(NamedTuple):
    weights: Array
    log_chances: Array  # by component, group and cell
    levels: int = 0

    def log_ratios(self, counts: Array) -> Array:
        """log w dQ/dP of each sample, under each component."""
        ratios = (self.log_chances - CELLS.log_masses).reshape(len(self.weights), -1)
        return counts.reshape(len(counts), -1) @ ratios.T + np.log(self.weights)


def _drawn(fit: Histograms, sizes: Sequence[int], rng: np.random.Generator) -> tuple[list[Array], Array]:
    """The normal scores of each group, and the counts of the cells."""
    size, component = len(CELLS.inner), rng.choice(len(fit.weights), _PATHS, p=fit.weights)
    scores, counts = [], []
    for group, draws in enumerate(sizes):
        below = np.cumsum(np.exp(fit.log_chances[:, group]), axis=1) + np.arange(len(fit.weights))[:, None]
        found = np.searchsorted(below.ravel(), rng.random((_PATHS, draws)) + component[:, None])
        cells = (found - size * component[:, None]).clip(0, size - 1)
        depth = CELLS.inner[cells] - np.log1p(-CELLS.share[cells] * rng.random(cells.shape))
        scores.append(-CELLS.side[cells] * implementation("ndtri")(np.exp(LOG_HALF - depth)))
        counts.append(np.bincount((cells + size * np.arange(_PATHS)[:, None]).ravel(), minlength=size * _PATHS))
    budget.spend(12 * budget.ARRAY_CELL * _PATHS * sum(sizes))
    return scores, 1.0 * np.stack([each.reshape(_PATHS, size) for each in counts], axis=1)


def _refitted(shares: Array, counts: Array) -> Histograms:
    """`shares` are those of each sample in each component, in effective samples."""
    seen, masses = np.einsum("nk,ngc->kgc", shares, counts), np.exp(CELLS.log_masses)
    plain = seen.sum(axis=2, keepdims=True) * masses + 1e-300

    def beside(values: Array) -> Array:
        padded = np.pad(values, [(0, 0), (0, 0), (1, 1)])
        return padded[..., :-2] + values + padded[..., 2:]

    near = (beside(seen) + 0.1) / (beside(plain) + 0.1)
    chances = masses * near * (seen + _PRIOR) / (plain * near + _PRIOR)
    weights = np.maximum(shares.sum(axis=0) / shares.sum(), _LEAST_WEIGHT)
    return Histograms(weights / weights.sum(), np.log(chances / chances.sum(axis=2, keepdims=True)))


def _fitted(fit: Histograms, counts: Array, log_weights: Array) -> Histograms:
    weights = np.exp(log_weights - log_sum_exp(log_weights)) * effective_sample_size(log_weights)
    for _ in range(_PASSES):
        logs = fit.log_ratios(counts)
        fit = _refitted(np.exp(logs - log_sum_exp(logs)[:, None]) * weights[:, None], counts)
    return fit


def learned(margins_at: Callable[[list[Array]], Array], sizes: Sequence[int], rng: np.random.Generator) -> Histograms:
    """`margins_at` takes the normal scores of each group of like draws. A margin is 0 in the event, and else below."""
    even = np.full(_COMPONENTS, 1 / _COMPONENTS)
    fit, level, finals = Histograms(even, np.tile(CELLS.log_masses, (_COMPONENTS, len(sizes), 1))), -math.inf, 0
    for levels in range(1, _MOST_LEVELS + 1):
        scores, counts = _drawn(fit, sizes, rng)
        margins = margins_at(scores)
        reached = 0.0 if np.mean(margins == 0) > _ELITE / 2 else next_level(margins, level, _ELITE, fewest=50)
        if reached is None:
            break
        level, counts = reached, counts[margins >= reached]
        log_weights = tempered(-log_sum_exp(fit.log_ratios(counts)), 30 * _COMPONENTS)
        if levels == 1:
            fit = _refitted(_by_shape(counts, rng), counts)
        fit = _fitted(fit, counts, log_weights)
        if (finals := finals + (level == 0)) == _FINAL_ROUNDS:
            return fit._replace(levels=levels)
    raise NotApplicable("learning stalled: no histogram took the sample closer to the event than those before it")


def _by_shape(counts: Array, rng: np.random.Generator) -> Array:
    """A first share of each sample in each component: all in that of the nearest of a few, by their empirical laws."""
    laws = np.cumsum(counts, axis=2).reshape(len(counts), -1)
    centres = laws[rng.choice(len(laws), _COMPONENTS, replace=False)]
    return np.eye(_COMPONENTS)[((laws[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)]
