"""Several figures from one set of paths, each a smooth function of some means.

The paths are dealt into batches. How a figure moves with each batch gives its error, and its covariance with any other.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from rarelang.ir.expr import Array
from rarelang.sampling.moments import MeanTally, Moments, moments_of
from rarelang.sampling.summary import Summary, Z
from rarelang.support.records import entity, record
from rarelang.targets.executable import Paths

_BATCHES = 256  # an error is then right to 4%
_NUDGE = 1e-3  # of a batch's deviation, over which the figures count as linear
_FEWEST_TIES = 10  # paths at a quantile, from which it counts as an atom


class Figures(Protocol):
    """The first `leading` of a query's other values are common to the figures, and the rest are their own."""

    @property
    def leading(self) -> int: ...

    def terms(self, common: Array, own: Array) -> tuple[Array, list[Array]]:
        """From a row for each path: [path, column] of common terms, and [path, figure] of each kind of own term."""

    def of_means(self, common: Array, own: Array, whole: Array, counts: Array) -> tuple[Array, bool]:
        """From [..., column, 1], [..., kind, figure] and the mass of the condition. With whether they are over that."""


@record
class Ratios:
    """(E A - E S E B) / E D, with A and S a figure's own. With no baseline S is 0, and with no divisor D is 1."""

    has_baseline: bool = False
    has_divisor: bool = False

    @property
    def leading(self) -> int:
        return self.has_baseline + self.has_divisor

    def terms(self, common: Array, own: Array) -> tuple[Array, list[Array]]:
        return common, np.split(own, 1 + self.has_baseline, axis=1)

    def of_means(self, common: Array, own: Array, whole: Array, counts: Array) -> tuple[Array, bool]:
        top = own[..., 0, :] - (own[..., 1, :] * common[..., 0, :] / whole if self.has_baseline else 0)
        return (top / common[..., -1, :], False) if self.has_divisor else (top, True)


@record
class Contributions:
    """The mean of each Y over the largest share `tail` of X, whose quantile is about `edge` (Tasche 2002).

    That is m + E[Y - m; X > edge] / tail, with m the mean of Y at the quantile. So an error in `edge` has no effect to
    first order, and the quantile's own error is in that of the paths. Without an atom, m is over X from `low` on.
    """

    tail: float
    low: float
    edge: float
    leading: int = 1

    def terms(self, common: Array, own: Array) -> tuple[Array, list[Array]]:
        is_tied = np.abs(common - self.edge) <= 1e-12 * abs(self.edge)
        sets = np.hstack(
            [(common > self.edge) & ~is_tied, is_tied, (common >= self.low) & (common < self.edge) & ~is_tied]
        )
        return 1.0 * sets, [own * each[:, None] for each in sets.T]

    def of_means(self, common: Array, own: Array, whole: Array, counts: Array) -> tuple[Array, bool]:
        near = slice(1, 2 if counts[1] >= _FEWEST_TIES else 3)
        at_edge = own[..., near, :].sum(axis=-2) / common[..., near, :].sum(axis=-2)
        return at_edge + (own[..., 0, :] - at_edge * common[..., 0, :]) / (self.tail * whole), False


@entity
class Columns:
    """Sums over a batch of paths, in units of exp(`log_scale`). The last common column is the condition's mass."""

    moments: Moments
    log_scale: float
    sizes: Array  # of the batches
    common: Array  # [batch, column]
    own: Array  # [batch, kind, figure]
    counts: Array  # of the paths in each common column
    spread: Array  # [4, figure]: of the sizes of the terms, their count, their sum, its squares and the largest

    @property
    def paths(self) -> int:
        return self.moments.paths

    @property
    def steps(self) -> int:
        return self.moments.steps

    def at(self, log_scale: float) -> Columns:
        k = math.exp(self.log_scale - log_scale) if self.log_scale > -math.inf else 0.0
        spread = self.spread * np.array([1, k, k * k, k])[:, None]
        return replace(self, log_scale=log_scale, common=k * self.common, own=k * self.own, spread=spread)

    def merged(self, other: Columns) -> Columns:
        a, b = (each.at(max(self.log_scale, other.log_scale)) for each in (self, other))
        spread = np.vstack([a.spread[:3] + b.spread[:3], np.maximum(a.spread[3], b.spread[3])])
        sizes, common, own = (  # so that short pieces do not all fill the same batches
            x + np.roll(y, a.paths, axis=0) for x, y in ((a.sizes, b.sizes), (a.common, b.common), (a.own, b.own))
        )
        return Columns(a.moments.merged(b.moments), a.log_scale, sizes, common, own, a.counts + b.counts, spread)


def _by_batch(terms: Array, batches: Array) -> Array:
    """`batches` is in order."""
    sums, (used, starts) = np.zeros((_BATCHES, terms.shape[1])), np.unique(batches, return_index=True)
    sums[used] = np.add.reduceat(terms, starts) if len(used) else 0
    return sums


def columns_of(paths: Paths, figures: Figures, others: int, width: int, *, is_conditional: bool) -> Columns:
    log_weight, counted = paths["log_weight"], paths["given"] != 0
    needs_zeros = is_conditional or getattr(figures, "has_baseline", False)
    rows = np.flatnonzero(counted & (log_weight > -np.inf) & (needs_zeros | (paths["value"] != 0)))
    rows = rows[np.argsort(rows % _BATCHES, kind="stable")]
    values = np.column_stack([paths[f"other_{place}"][rows] for place in range(others)])
    own = paths.array(rows, int(values[:, -1].max(initial=0)), width) if width else values[:, figures.leading :]
    common, kinds = figures.terms(values[:, : figures.leading], own)
    scale = float(log_weight[rows].max(initial=-np.inf))
    weights, batches = np.exp(log_weight[rows] - scale)[:, None], rows % _BATCHES
    kinds, sizes = (
        [weights * each for each in kinds],
        np.bincount(np.arange(paths.count) % _BATCHES, minlength=_BATCHES),
    )
    size = np.abs(kinds[0] + kinds[1] if isinstance(figures, Contributions) else kinds[0])
    return Columns(
        moments_of(paths, is_mean=True, is_conditional=is_conditional, is_whole=False),
        scale,
        sizes,
        _by_batch(np.hstack([weights * common, weights]), batches),
        np.stack([_by_batch(each, batches) for each in kinds], axis=1),
        np.count_nonzero(common, axis=0),
        np.array(
            [np.count_nonzero(size, axis=0), size.sum(axis=0), (size * size).sum(axis=0), size.max(axis=0, initial=0)]
        ),
    )


class ColumnsTally:
    """Its summary is that of the query's own value, with the figures as `elements`."""

    def __init__(self, parts: int, figures: Figures, others: int, width: int, *, is_conditional: bool) -> None:
        self._parts: list[Columns | None] = [None] * parts
        self._main, self._figures = MeanTally(parts, is_mean=True, is_conditional=is_conditional), figures
        self._shape, self._is_conditional = (others, width), is_conditional

    @property
    def digest(self) -> Callable[[Paths], Columns]:
        others, width = self._shape
        return functools.partial(
            columns_of, figures=self._figures, others=others, width=width, is_conditional=self._is_conditional
        )

    def add(self, part: int, columns: Columns) -> None:
        self._main.add(part, columns.moments)
        self._parts[part] = columns if (earlier := self._parts[part]) is None else earlier.merged(columns)

    def end_round(self) -> Summary:
        return self.summary()

    def summary(self) -> Summary:
        main, parts = self._main.summary(), [each for each in self._parts if each is not None]
        if len(parts) < len(self._parts) or not main.hits:
            return main
        with np.errstate(all="ignore"):
            return replace(main, elements=tuple(self._elements(main, parts)))

    def _elements(self, main: Summary, parts: list[Columns]) -> list[Summary]:
        scale = max(each.log_scale for each in parts)
        parts = [each.at(scale) for each in parts]
        common = _with_deviations([(each.common[..., None], each.sizes) for each in parts])
        own = _with_deviations([(each.own, each.sizes) for each in parts])
        whole = common[:, -1] if self._is_conditional else np.exp(-scale)
        found, is_scaled = self._figures.of_means(common[:, :-1], own, whole, sum(each.counts for each in parts))  # type: ignore[arg-type]
        found, is_scaled = (found / whole, False) if is_scaled and self._is_conditional else (found, is_scaled)
        values, deviations = found[0], (found[1:] - found[0]) / _NUDGE * math.sqrt(_BATCHES / (_BATCHES - 1))
        errors = np.maximum(np.sqrt((deviations**2).sum(axis=0)), np.abs(values) / main.samples)
        hits, sums, squares = (np.sum([x.spread[k] / x.paths**k for x in parts], axis=0) for k in range(3))
        largest = np.max([each.spread[3] / each.paths for each in parts], axis=0)
        mass = common[0, -1, 0] if self._is_conditional else 1.0
        rows = zip(values, errors, hits, sums**2 / squares, largest / sums, sums / mass, deviations.T, strict=True)
        return [
            replace(
                main,
                value=float(value),
                error=float(error) if count else math.nan,
                low=float(value - Z * error) if count else -math.inf,
                high=float(value + Z * error) if count else math.inf,
                log_scale=scale * is_scaled,
                hits=int(count),
                effective_hits=float(np.nan_to_num(effective)),
                largest_share=float(np.nan_to_num(share)),
                log_plain_paths=math.nan,
                log_size=float(np.log(size)) + scale * (not self._is_conditional),
                deviations=own_deviations,
            )
            for value, error, count, effective, share, size, own_deviations in rows
        ]


def _with_deviations(parts: list[tuple[Array, Array]]) -> Array:
    """Row 0 is the sum of the parts' means, and each other row is that moved a little towards one batch."""
    means = [sums.sum(axis=0) / sizes.sum() for sums, sizes in parts]
    pairs = zip(parts, means, strict=True)
    moved = sum((sums - sizes[:, None, None] * mean) / sizes.sum() for (sums, sizes), mean in pairs)
    return np.concatenate([[whole := np.sum(means, axis=0)], whole + _NUDGE * moved])
