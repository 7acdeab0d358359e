"""Heavy draws sorted into strata by their chance of a jump.

A regime or a branch that plain paths seldom enter may still hold most of the probability, if a jump is far likelier
there. No pilot shows that, so each stratum is counted along the path, and a tilt on the count makes its draws common.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rarelang.analysis.structure.tabulation import Axis, axes_of, tabulate
from rarelang.ir.expr import Array, Expr, Table, constant
from rarelang.support.records import record

LARGEST_TABLE = 4096  # entries. More sorts draws that depend on more, and slows planning
_WIDTH = 3.0  # of a stratum, in the log of the chance. Less evens the chances within each, and makes more strata
_MOST_STRATA = 6  # more keeps them narrow, and each adds a count to the state
_SELDOM = 0.2  # draws per path, below which a stratum is tilted. More starves fewer strata, and plans more tilts


@record
class JumpStratum:
    """The heavy draws whose chances of a jump are of one size."""

    log_chance: float  # the largest in it
    members: Mapping[Expr, Expr]  # for each heavy draw, 1 when it is of this stratum and 0 otherwise


@record
class CountTilt:
    """A tilt should bring `count` draws of stratum number `stratum`, where a plain path has `plain_count`."""

    stratum: int
    count: float
    plain_count: float

    @property
    def is_seldom(self) -> bool:
        """Whether most plain paths make no draw of the stratum."""
        return self.plain_count < _SELDOM


def few_values(root: Expr, axes: Sequence[Axis]) -> list[Axis] | None:
    """The axes of `root`, if they make a small table."""
    used = axes_of(root, axes)
    return used if used is not None and math.prod(map(len, used)) <= LARGEST_TABLE else None


def strata_of(log_chances: Mapping[Expr, Expr], axes: Sequence[Axis]) -> list[JumpStratum]:
    """The likeliest first. A draw whose chance cannot be tabulated counts as one of the first stratum."""
    tables = {}
    for var, log_chance in log_chances.items():
        if (used := few_values(log_chance, axes)) is not None:
            tables[var] = (np.nan_to_num(tabulate(log_chance, used), nan=-np.inf, neginf=-np.inf), used)
    tops = _tops(np.concatenate([[-np.inf], *(values.ravel() for values, _ in tables.values())]))
    strata: list[JumpStratum] = []
    for top, next_top in zip(tops, [*tops[1:], -math.inf], strict=True):
        members = dict.fromkeys(log_chances, constant(float(not strata)))
        for var, (values, used) in tables.items():
            members[var] = _indicator((values > next_top) & (values <= top), used)
        strata.append(JumpStratum(top, members))
    return strata


def _tops(values: Array) -> list[float]:
    """The largest value of each stratum. Strata widen until there are few enough."""
    falling, width = np.unique(values[values > -np.inf])[::-1], _WIDTH
    while True:
        tops: list[float] = []
        for value in falling:
            if not tops or value < tops[-1] - width:
                tops.append(float(value))
        if len(tops) <= _MOST_STRATA:
            return tops or [0.0]
        width *= 1.5


def _indicator(holds: Array, axes: Sequence[Axis]) -> Expr:
    if holds.all() or not holds.any():
        return constant(float(holds.all()))
    return Table("is_of_stratum", 1.0 * holds)[tuple(axis.position for axis in axes)]


def count_tilts_for(plain_counts: Sequence[Array]) -> list[CountTilt]:
    """The tilts called for by each stratum's count on plain paths. None is needed below the first common stratum."""
    count_tilts = []
    for stratum, counts in enumerate(plain_counts):
        mean, variance = float(counts.mean()), float(counts.var())
        if mean < _SELDOM:
            count_tilts.append(CountTilt(stratum, 1.0, mean))
            continue
        if variance > 0.1 * mean**2:  # paths with more draws are likelier to jump: aim at the mean given a jump
            count_tilts.append(CountTilt(stratum, mean + variance / mean, mean))
        break
    return count_tilts
