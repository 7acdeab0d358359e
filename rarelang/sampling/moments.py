"""Means and ratios of weighted paths, in log space.

A path adds the term w * value to the top and w to the bottom, where it meets the condition. The sums of their squares
and products are kept as the triangular factor R of the columns (1, bottom, top). Merging factors never subtracts one
large sum from another, so a tiny variance keeps its digits.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarelang.ir.expr import Array
from rarelang.sampling.summary import BATCHES, Summary, Z, wilson
from rarelang.support.records import record
from rarelang.targets.executable import Paths, Sample

_LARGEST_KEPT = 300


@record
class Moments:
    count: int  # of terms
    paths: int
    steps: int
    hits: int
    met_condition: int
    undecided: int
    is_weighted: bool
    log_scales: Array  # of the three columns
    factor: Array
    log_undecided: float  # the weight of the undecided paths
    log_plain_square: float  # of the sum of w * value²
    largest: Array  # logs of the largest terms, or for a mean of their distances from it
    batches: Array  # for each of some interleaved batches: its count, and its sums of terms and of their squares

    def merged(self, other: Moments) -> Moments:
        scales = np.maximum(self.log_scales, other.log_scales)
        count, paths, steps, hits, met, undecided = (a + b for a, b in zip(self._counts, other._counts, strict=True))
        return Moments(
            *(count, paths, steps, hits, met, undecided),
            self.is_weighted or other.is_weighted,
            scales,
            np.asarray(np.linalg.qr(np.vstack([self.factor_at(scales), other.factor_at(scales)]), mode="r")),
            float(np.logaddexp(self.log_undecided, other.log_undecided)),
            float(np.logaddexp(self.log_plain_square, other.log_plain_square)),
            _largest(np.concatenate([self.largest, other.largest])),
            self._batches_at(scales[2]) + other._batches_at(scales[2]),
        )

    @property
    def _counts(self) -> tuple[int, ...]:
        return self.count, self.paths, self.steps, self.hits, self.met_condition, self.undecided

    def _batches_at(self, log_scale: float) -> Array:
        shrink = math.exp(self.log_scales[2] - log_scale) if self.hits else 0.0
        return self.batches * [[1], [shrink], [shrink**2]]

    @property
    def batch_spread(self) -> float:
        """Where a few heavy paths carry the mean, the batches that lack them fall short by many of their errors."""
        counts, sums, squares = self.batches
        variances = np.maximum(squares - sums**2 / counts, 0) / (counts * (counts - 1))
        floor = (1e-6 * sums.sum() / counts.sum()) ** 2 + (sums.sum() / counts.sum() / counts) ** 2 * (
            self.log_plain_square == -math.inf
        )
        return math.sqrt(float(np.mean((sums / counts - sums.sum() / counts.sum()) ** 2 / (variances + floor))))

    def factor_at(self, log_scales: Array) -> Array:
        return self.factor * np.exp(self.log_scales - np.where(np.isfinite(log_scales), log_scales, 0))


def _largest(values: Array) -> Array:
    return np.partition(values, -_LARGEST_KEPT)[-_LARGEST_KEPT:].copy() if len(values) > _LARGEST_KEPT else values


def _scaled(log_weight: Array, kept: Array) -> tuple[Array, float]:
    logs = np.where(kept, log_weight, -np.inf)
    scale = float(logs.max(initial=-np.inf))
    if not scale < math.inf:
        raise FloatingPointError("a path has an undefined weight")
    return (np.exp(np.maximum(logs - scale, -300)) * kept if scale > -math.inf else np.zeros(len(logs))), scale


def _inner(a: Array, b: Array) -> float:
    return float(np.einsum("i,i", a, b))  # BLAS would start threads of its own


def moments_of(paths: Paths | Sample, *, is_mean: bool, is_conditional: bool, is_whole: bool = True) -> Moments:
    """Only the paths that add something are worked on. The others are rows of zeros.

    The ratio of a part that is not the whole may be far from the answer, so its terms are not measured from that.
    """
    sample = paths.as_sample() if isinstance(paths, Paths) else paths
    count, is_weighted = len(sample.value), sample.is_weighted
    given = sample.given & (sample.log_weight != -np.inf) if is_weighted else sample.given
    places = np.flatnonzero(given if is_conditional else given & (sample.value != 0))
    value, log_weight, zeros = sample.value[places], sample.log_weight[places], count - len(places)
    hit = value != 0
    top, top_scale = _scaled(log_weight, hit) if is_weighted else (1.0 * hit, 0.0)
    bottom, bottom_scale = np.ones(len(places)), 0.0
    if is_conditional and is_weighted:
        bottom, bottom_scale = _scaled(log_weight, bottom > 0)
    log_plain_square = -math.inf
    if (is_mean or sample.paths > count) and (size := float(np.max(np.abs(top * value), initial=0))) > 0:
        top, top_scale = top * (value / size), top_scale + math.log(size)
        log_plain_square = float(np.log(_inner(top, value))) + top_scale

    top_mean, bottom_mean = top.sum() / count, bottom.sum() / count if is_conditional else 1.0
    residual, residual_of_zeros, spread, along = top - top_mean, -top_mean, 0.0, 0.0
    if is_conditional:
        across = bottom - bottom_mean
        if spread := math.sqrt(_inner(across, across) + zeros * bottom_mean**2):
            along = (_inner(residual, across) + zeros * top_mean * bottom_mean) / spread
            residual -= along / spread * across
            residual_of_zeros += along / spread * bottom_mean
    root = math.sqrt(count)
    factor = [
        [root, root * bottom_mean, root * top_mean],
        [0, spread, along],
        [0, 0, math.sqrt(_inner(residual, residual) + zeros * residual_of_zeros**2)],
    ]

    centre = top_mean / bottom_mean if is_mean and bottom_mean and (is_whole or not is_conditional) else 0.0
    centred = top - centre * bottom if centre else top
    terms = centred[hit] if is_conditional else centred
    hits, met = int(np.count_nonzero(hit)), int(np.count_nonzero(given))
    return Moments(
        *(count, sample.paths, sample.steps, hits, met, sample.undecided, is_weighted),
        np.array([0.0, bottom_scale, top_scale]),
        np.array(factor),
        sample.log_undecided,
        log_plain_square,
        np.log(_largest(np.abs(terms[terms != 0]))) + top_scale,
        _batches(centred, places, count, 0.0 if is_conditional else -centre),
    )


def _batches(terms: Array, places: Array, count: int, elsewhere: float) -> Array:
    rows = count // BATCHES
    used = np.searchsorted(places, rows * BATCHES)
    batch, terms = places[:used] & (BATCHES - 1), terms[:used]
    others = rows - np.bincount(batch, minlength=BATCHES) if elsewhere else 0
    sums = [np.bincount(batch, terms**power, BATCHES) + others * elsewhere**power for power in (1, 2)]
    return np.array([np.full(BATCHES, rows), *sums])


def tail_index(log_terms: Array, count: int) -> float:
    """Pareto k, less 1.5 standard errors.

    Hill's estimate copes with ties, but takes weights that are spread widely below a bound for heavy ones. The moment
    estimate of Dekkers, Einmahl and de Haan sees the bound. On a truly heavy tail both agree, so the smaller is taken.
    """
    used = int(min(len(log_terms) - 1, count / 5, 3 * math.sqrt(count)))
    if used < 10:
        return 0.0
    ordered = np.sort(log_terms)[::-1]
    excess = ordered[:used] - ordered[used]
    hill, spread = float(excess.mean()), float(excess.var())
    if not spread:
        return 0.0
    by_moments = hill + 1 - 0.5 * (spread + hill**2) / spread
    return min(hill * (1 - 1.5 / math.sqrt(used)), by_moments)


class MeanTally:
    """A probability or an expectation, as the sum of independent parts."""

    def __init__(self, parts: int, *, is_mean: bool, is_conditional: bool) -> None:
        self._parts: list[Moments | None] = [None] * parts
        self._is_mean, self._is_conditional = is_mean, is_conditional

    @property
    def digest(self) -> Callable[[Paths | Sample], Moments]:
        return functools.partial(
            moments_of, is_mean=self._is_mean, is_conditional=self._is_conditional, is_whole=len(self._parts) == 1
        )

    def add(self, part: int, moments: Moments) -> None:
        earlier = self._parts[part]
        self._parts[part] = moments if earlier is None else earlier.merged(moments)

    def end_round(self) -> Summary:
        return self.summary()

    def summary(self) -> Summary:
        parts = [part for part in self._parts if part is not None]
        samples, steps, hits, met, undecided = (sum(part._counts[i] for part in parts) for i in range(1, 6))
        counted = Summary(samples=samples, steps=steps, hits=hits, met_condition=met, undecided=undecided)
        if len(parts) < len(self._parts) or (self._is_conditional and not met):
            return counted if self._is_mean else replace(counted, low=0.0, high=1.0)
        with np.errstate(all="ignore"):
            summary = self._estimate(parts, counted)
        if self._is_mean:
            return summary if hits else replace(summary, error=math.nan, low=-math.inf, high=math.inf)
        return self._as_probability(summary, any(part.is_weighted for part in parts))

    def _estimate(self, parts: list[Moments], counted: Summary) -> Summary:
        scales = np.max([part.log_scales for part in parts], axis=0)
        factors = np.array([part.factor_at(scales) for part in parts])
        counts = np.array([part.count for part in parts], dtype=float)
        bottom, top = (factors[:, 0, 1:] / factors[:, 0, :1]).sum(axis=0)
        bottom = bottom if self._is_conditional else 1.0
        value = float(top / bottom)
        residuals = factors[:, 1:, 2] - (value if self._is_conditional else 0.0) * factors[:, 1:, 1]
        spreads = np.sqrt((residuals**2).sum(axis=1) / np.maximum(counts - 1, 1)) / bottom
        error = math.sqrt(float((spreads**2 / counts).sum()))
        if error <= 1e-14 * abs(value) or not self._is_mean:
            # A sample cannot rule out a different outcome on one path in `samples`.
            error = max(error, abs(value) / (counted.samples * counted.met_condition / counts.sum()))
        top_scale = float(scales[2]) if np.isfinite(scales[2]) else float(scales[1])
        log_scale, log_mass = top_scale - float(scales[1]), math.log(bottom) + float(scales[1])

        squares = float(((factors[:, :, 2] ** 2).sum(axis=1) / counts**2).sum())
        largest = max(part.largest.max(initial=-math.inf) - math.log(part.count) for part in parts) - top_scale
        size = max(abs(top), math.sqrt(squares * counted.hits) if self._is_mean else 0)  # terms of a mean may cancel
        main = parts[int(np.argmax(spreads**2 / counts))]
        log_undecided = np.logaddexp.reduce([part.log_undecided - math.log(part.count) for part in parts])
        doubt = float(np.exp(log_undecided - log_mass - (0 if self._is_mean else log_scale)))
        if self._is_mean:
            log_square = np.logaddexp.reduce([part.log_plain_square - math.log(part.count) for part in parts])
            log_variance = np.log(np.exp(log_square - log_mass - 2 * log_scale) - value**2) + 2 * log_scale
        else:
            log_variance = np.log(value) + log_scale + np.log1p(-min(value * np.exp(log_scale), 1))
        return replace(
            counted,
            value=value,
            error=error,
            low=value - Z * error,
            high=value + Z * error,
            log_scale=log_scale,
            log_given=log_mass,
            effective_hits=(min(counted.hits, squares / math.exp(2 * largest)) if largest > -300 else counted.hits)
            if self._is_mean
            else float(top**2 / squares if squares else 0),
            largest_share=float(np.exp(largest) / size) if size else 0.0,
            batch_spread=main.batch_spread,
            terms=int(counts.sum()),
            tail_index=tail_index(main.largest, main.hits),
            undecided_doubt=(math.inf if counted.undecided else 0.0) if self._is_mean else doubt,
            log_plain_paths=float(log_variance - log_mass - 2 * (np.log(error) + log_scale)),
            spreads=tuple((spreads * np.sqrt([part.paths / part.count for part in parts])).tolist()),
        )

    def _as_probability(self, summary: Summary, is_weighted: bool) -> Summary:
        certain = math.exp(min(-summary.log_scale, 700))
        if not is_weighted:
            trials = summary.met_condition if self._is_conditional else summary.samples
            value = summary.hits / trials
            low, high = wilson(value, trials)
            # Near 1, the plain standard error is too small: the misses are too few to measure it by.
            misses = trials - summary.hits + 2 * (trials - summary.hits < 100)
            error = math.sqrt(value * misses) / trials if summary.hits else math.nan
            summary = replace(summary, value=value, error=error, low=low, high=high)
        elif not summary.hits:
            summary = replace(summary, error=math.nan, low=0.0, high=certain)
        elif summary.value < certain:
            # On the scale of the log odds, which follows the skew of a sum of uneven weights, and stays inside [0, 1].
            rest = 1 - summary.value / certain
            stretch = math.exp(min(Z * summary.error / (summary.value * rest), 700))
            low, high = (summary.value * odds / (rest + (1 - rest) * odds) for odds in (1 / stretch, stretch))
            summary = replace(summary, low=low, high=high) if rest > 0.5 else summary
        high = min(summary.high + summary.undecided_doubt, certain)
        return replace(summary, value=min(summary.value, certain), low=min(max(summary.low, 0.0), certain), high=high)
