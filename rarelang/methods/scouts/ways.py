"""A way is a few draws, or a pattern of many, that bring the event about: a minimal cut set, or a design point.

It is also a law to draw paths from, in which those draws are near the way and all others are plain.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rarelang.ir.evaluate import Function, log_sum_exp
from rarelang.ir.expr import Array, Expr, variable
from rarelang.kernel.scouting import Control, Record, log_density_ratio, sharp_log_density_ratio
from rarelang.methods.scouts.ground import Ground, Orders, Scouts
from rarelang.methods.scouts.slots import Slots
from rarelang.support import budget

SURE = 0.999  # the chance of a choice that a way needs. The rest keeps its density above 0 beside the way
_SLIGHT = 0.01  # the rate below which a draw counts as typical
_SHARP = 0.99  # the chance from which a choice's density is taken as that of a sure one
_CELLS_AT_ONCE = 30_000  # of the densities, which then stay in the processor's cache
_EVEN_SHARE = 0.2  # of the paths go by the root of a way's mass, in case a small mass was misjudged


@dataclass(frozen=True, eq=False)
class Way:
    """Each array has an entry for each of `slots`, which are in order."""

    slots: Array
    chance: Array
    centre: Array  # as a place
    shift: Array  # the same as a score; for a choice, again its outcome
    spread: Array
    log_mass: float  # what it adds to the estimate
    efficiency: float = 0.0  # of its own sample: the effective share of its paths
    is_pooled: bool = False  # it stands for the like ways in all the slots of its groups


def way_at(ground: Ground, point: Scouts) -> Way:
    """Through the one scout of `point`. Its mass is a guess, from the density there."""
    rates, is_choice = ground.rates(point)[0], ground.slots.is_choice
    slots = np.flatnonzero(rates > np.where(is_choice, 0, _SLIGHT))
    place, score, is_choice = point.place[0, slots], point.score[0, slots], is_choice[slots]
    chance, shift = np.where(is_choice, SURE, 1.0), np.where(is_choice, place, score)
    return Way(slots, chance, place, shift, np.ones(len(slots)), float(point.log_gain[0] - rates.sum()))


def orders_of(slots: Slots, ways: Sequence[Way], picks: Array | None = None) -> Orders:
    """A row for each of the picked ways; by default for each."""
    chance, centre, spread = np.zeros((3, len(ways), slots.size))
    spread += 1
    for row, way in enumerate(ways):
        chance[row, way.slots], centre[row, way.slots], spread[row, way.slots] = way.chance, way.centre, way.spread
    return Orders(chance, centre, spread) if picks is None else Orders(chance[picks], centre[picks], spread[picks])


class Entries(NamedTuple):
    """Some of the draws of each way in turn, and the formula of their density."""

    formula: Callable[[Expr, Control, Record], Expr]
    lengths: Array  # of each way
    slots: Array
    columns: tuple[Array, Array, Array, Array]  # whether it is a choice, and then its control


def entries_of(slots: Slots, ways: Sequence[Way]) -> list[Entries]:
    """The sharp ones apart, since most are, and their density is quick."""
    own, chance, shift, spread = (
        np.concatenate([getattr(way, name) for way in ways]) for name in ("slots", "chance", "shift", "spread")
    )
    owner, is_choice = np.repeat(np.arange(len(ways)), [len(way.slots) for way in ways]), slots.is_choice[own]
    is_sharp = np.where(is_choice, chance > _SHARP, (chance == 1) & (spread == 1))
    chance = np.where(is_sharp, np.log1p(-np.minimum(chance, 1 - 1e-9)), chance)
    return [
        Entries(
            formula,
            np.bincount(owner[kept], minlength=len(ways)),
            own[kept],
            (1.0 * is_choice[kept], chance[kept], shift[kept], spread[kept]),
        )
        for formula, kept in ((sharp_log_density_ratio, is_sharp), (log_density_ratio, ~is_sharp))
        if kept.any()
    ]


@functools.cache
def _as_function(formula: Callable[[Expr, Control, Record], Expr]) -> Function:
    is_choice, *inputs = map(variable, ("is_choice", *Control._fields, *Record._fields))
    return Function([is_choice, *inputs], [formula(is_choice > 0, Control(*inputs[:3]), Record(*inputs[3:]))])


def log_densities(slots: Slots, ways: Sequence[Way], scouts: Scouts) -> Array:
    """[scout, way]: log dQ/dP of that scout's path under that way."""
    found = np.zeros((len(scouts), len(ways)))
    for formula, lengths, own, columns in entries_of(slots, ways):
        with budget.uncounted():
            function = _as_function(formula)
        starts, batch = (np.cumsum(lengths) - lengths)[lengths > 0], max(_CELLS_AT_ONCE // len(own), 1)
        for first in range(0, len(scouts), batch):
            rows = slice(first, first + batch)
            (terms,) = function(*columns, scouts.place[rows][:, own], scouts.score[rows][:, own])
            found[rows, lengths > 0] += np.add.reduceat(np.fmax(terms, -1e4), starts, axis=1)
    return found


def log_covered_gain(slots: Slots, ways: Sequence[Way], scouts: Scouts) -> Array:
    """log Σ mass · dQ/dP. Where the ways are a perfect sampler, that is each path's own gain."""
    if not ways:
        return np.full(len(scouts), -np.inf)
    return log_sum_exp(log_densities(slots, ways, scouts) + [way.log_mass for way in ways])


def chances_of(ways: Sequence[Way]) -> Array:
    """With which paths pick a way."""
    masses = np.array([way.log_mass for way in ways])
    masses = np.exp(masses - masses.max())
    return (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE * np.sqrt(masses) / np.sqrt(masses).sum()
