"""Heavy draws sorted into tiers by their chance of a jump.

A regime or a branch that plain paths seldom enter may still hold most of the probability, if a jump is far likelier
there. No pilot shows that, so each tier is counted along the path, and a tilt on the count makes its draws common.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rarelang.analysis.structure.tabulation import Axis, axes_of, tabulate
from rarelang.ir.expr import Array, Expr, Table, constant

LARGEST_TABLE = 4096
_WIDTH = 3.0  # of a tier, in the log of the chance
_MOST_TIERS = 6
_SELDOM = 0.2  # draws per path


@dataclass(frozen=True)
class Tier:
    log_chance: float  # the largest in it
    members: Mapping[Expr, Expr]  # for each heavy draw, 1 when it is of this tier and 0 otherwise


@dataclass(frozen=True)
class Boost:
    """A tilt should bring `count` draws of tier number `tier`, where a plain path has `plain_count`."""

    tier: int
    count: float
    plain_count: float

    @property
    def is_seldom(self) -> bool:
        return self.plain_count < _SELDOM


def few_values(root: Expr, axes: Sequence[Axis]) -> list[Axis] | None:
    """The axes of `root`, if they make a small table."""
    used = axes_of(root, axes)
    return used if used is not None and math.prod(map(len, used)) <= LARGEST_TABLE else None


def tiers_of(log_chances: Mapping[Expr, Expr], axes: Sequence[Axis]) -> list[Tier]:
    """The likeliest first. A draw whose chance cannot be tabulated counts as one of the first tier."""
    tables = {}
    for var, log_chance in log_chances.items():
        if (used := few_values(log_chance, axes)) is not None:
            tables[var] = (np.nan_to_num(tabulate(log_chance, used), nan=-np.inf, neginf=-np.inf), used)
    tops = _tops(np.concatenate([[-np.inf], *(values.ravel() for values, _ in tables.values())]))
    tiers: list[Tier] = []
    for top, next_top in zip(tops, [*tops[1:], -math.inf], strict=True):
        members = dict.fromkeys(log_chances, constant(float(not tiers)))
        for var, (values, used) in tables.items():
            members[var] = _indicator((values > next_top) & (values <= top), used)
        tiers.append(Tier(top, members))
    return tiers


def _tops(values: Array) -> list[float]:
    """The largest value of each tier. Tiers widen until there are few enough."""
    falling, width = np.unique(values[values > -np.inf])[::-1], _WIDTH
    while True:
        tops: list[float] = []
        for value in falling:
            if not tops or value < tops[-1] - width:
                tops.append(float(value))
        if len(tops) <= _MOST_TIERS:
            return tops or [0.0]
        width *= 1.5


def _indicator(holds: Array, axes: Sequence[Axis]) -> Expr:
    if holds.all() or not holds.any():
        return constant(float(holds.all()))
    return Table("is_of_tier", 1.0 * holds)[tuple(axis.position for axis in axes)]


def boosts_for(plain_counts: Sequence[Array]) -> list[Boost]:
    """From each tier's count on plain paths. Below the first tier that is common, none matters more than it does."""
    boosts = []
    for tier, counts in enumerate(plain_counts):
        mean, variance = float(counts.mean()), float(counts.var())
        if mean < _SELDOM:
            boosts.append(Boost(tier, 1.0, mean))
            continue
        if variance > 0.1 * mean**2:  # paths with more draws are likelier to jump: aim at the mean given a jump
            boosts.append(Boost(tier, mean + variance / mean, mean))
        break
    return boosts
