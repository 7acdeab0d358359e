"""How likely a path is under each of many ways."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rarelang.ir.evaluate import Function, log_sum_exp
from rarelang.ir.expr import Array, Expr, variable
from rarelang.kernel.scouting import (
    BY_OUTCOME,
    BY_PLACE,
    BY_SCORE,
    Record,
    Term,
    log_density_ratio,
    sharp_log_density_ratio,
    twisted_log_density_ratio,
)
from rarelang.methods.scouts.ground import Scouts
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.ways import UNLINKED, Links, Way, is_twisted, swollen
from rarelang.support import budget

_OUTCOMES = 2.0**24  # more than any choice has
_SHARP = 0.99  # the chance from which a choice's density is taken as that of a sure one
_MOST_DENSE = 40_000
_CELLS_AT_ONCE = 30_000  # of the densities, which then stay in the processor's cache


class Entries(NamedTuple):
    """Some of the draws of each way in turn, and the formula of their density."""

    formula: Callable[[Term, Record], Expr]
    lengths: Array  # of each way
    slots: Array
    terms: Array  # a row for each field of a `Term`
    links: Links  # with the number of an entry for each child, in order


def entries_of(slots: Slots, ways: Sequence[Way]) -> list[Entries]:
    """The sharp ones apart, since most are, and their density is quick."""
    own, chance, centre, shift, spread = (
        np.concatenate([getattr(way, name) for way in ways])
        for name in ("slots", "chance", "centre", "shift", "spread")
    )
    owner, is_choice = np.repeat(np.arange(len(ways)), [len(way.slots) for way in ways]), slots.is_choice[own]
    is_sharp = np.where(is_choice, chance > _SHARP, (chance == 1) & (spread == 1))
    twisted = np.concatenate([is_twisted(slots, way) for way in ways])
    is_general = ~is_sharp & ~twisted
    offset = np.where(is_choice, -np.log1p(-np.minimum(chance, 1 - 1e-9)), 0.5 * shift**2)
    terms = np.array([np.where(is_choice, BY_OUTCOME, BY_SCORE), chance, shift, offset, spread])
    (counts,) = np.nonzero(~is_choice & ~slots.is_continuous[own])
    exact = slots.terms_of_counts(own[counts], centre[counts])
    is_known = np.isfinite(exact).all(axis=0) & (exact[1] != 0)
    terms[np.ix_([0, 2, 3], counts[is_known])] = exact[:, is_known]
    links = Links(*map(np.concatenate, zip(*(way.links for way in ways), strict=True)))
    linked = np.repeat(np.arange(len(ways)), [len(way.links.child) for way in ways]) * slots.size + links.child
    child = np.searchsorted((owner * slots.size + own)[is_general], linked)
    links = Links(*(each[np.argsort(child, kind="stable")] for each in links._replace(child=child)))
    kinds = (
        (sharp_log_density_ratio, is_sharp, UNLINKED),
        (log_density_ratio, is_general, links),
        (twisted_log_density_ratio, twisted, UNLINKED),
    )
    return [
        Entries(
            formula,
            np.bincount(owner[kept], minlength=len(ways)),
            own[kept],
            terms[:, kept],
            own_links,
        )
        for formula, kept, own_links in kinds
        if kept.any()
    ]


@functools.cache
def _as_function(formula: Callable[[Term, Record], Expr]) -> Function:
    term, record = Term(*map(variable, Term._fields)), Record(*map(variable, Record._fields))
    return Function([*term, *record], [formula(term, record)])


def _matrix(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Array:
    """A small one is dense, since SciPy takes longer to load than most searches take."""
    if shape[0] * shape[1] > _MOST_DENSE:
        from scipy import sparse

        return sparse.csr_array((values, (rows, columns)), shape=shape)
    np.add.at(dense := np.zeros(shape), (rows, columns), values)
    return dense


class Densities:
    """Of scouts under each of some ways. The sharp entries are linear in a few features, so a product gives them."""

    def __init__(self, slots: Slots, ways: Sequence[Way]) -> None:
        entries = {each.formula: each for each in entries_of(slots, ways)}
        self._count, sharp = len(ways), entries.pop(sharp_log_density_ratio, None)
        self._others = list(entries.values())
        self._log_masses, self._matrix = np.array([way.log_mass for way in ways]), None
        if sharp is not None:
            reads, _, slope, offset, _ = sharp.terms
            is_choice = reads == BY_OUTCOME
            keys = (sharp.slots * 3 + reads) * _OUTCOMES + is_choice * slope
            _, first, column = np.unique(keys, return_index=True, return_inverse=True)
            self._features = sharp.slots[first], reads[first, None], np.where(is_choice, slope, np.nan)[first, None]
            column, width = column.ravel(), len(first)
            # For each feature: its score if it is as set, whether it is so, and whether it was drawn at all.
            values = [np.where(is_choice, 1, slope), is_choice * offset, -offset]
            rows, columns = (
                np.tile(np.repeat(np.arange(len(ways)), sharp.lengths), 3),
                (column + width * np.arange(3)[:, None]).ravel(),
            )
            self._matrix, self._terms = (
                _matrix(np.concatenate(values), rows, columns, (len(ways), 3 * width)),
                len(rows),
            )

    def __call__(self, scouts: Scouts) -> Array:
        """[scout, way]: log dQ/dP."""
        found = np.zeros((len(scouts), self._count))
        if self._matrix is not None:
            budget.spend(len(scouts) * (self._terms + 4 * budget.ARRAY_CELL * (self._count + self._matrix.shape[1])))
            own, reads, outcome = self._features
            place, score = scouts.place.T[own], scouts.score.T[own]
            is_set = place == outcome
            feature = np.where(reads == BY_OUTCOME, is_set * np.abs(score), np.where(reads == BY_PLACE, place, score))
            feature = np.nan_to_num(feature, posinf=1e4, neginf=-1e4)
            found += (self._matrix @ np.concatenate([feature, is_set, ~np.isnan(score)])).T
        for entries in self._others:
            self._add(entries, scouts, found)
        return found

    def _add(self, entries: Entries, scouts: Scouts, found: Array) -> None:
        _, lengths, own, (reads, chance, shift, offset, spread), links = entries
        with budget.uncounted():
            formula = _as_function(entries.formula)
        starts, batch = (np.cumsum(lengths) - lengths)[lengths > 0], max(_CELLS_AT_ONCE // len(own), 1)
        for first in range(0, len(scouts), batch):
            rows, centre, width = slice(first, first + batch), shift, spread
            if len(links.child):
                children, firsts = np.unique(links.child, return_index=True)
                moved, swell = (np.add.reduceat(each, firsts, axis=1) for each in links.changes(scouts.score[rows]))
                centre, width = np.tile(shift, (len(moved), 1)), np.tile(spread, (len(moved), 1))
                centre[:, children] += moved
                width[:, children] = swollen(spread[children], swell)
            (terms,) = formula(
                reads, chance, centre, offset, width, scouts.place[rows][:, own], scouts.score[rows][:, own]
            )
            found[rows, lengths > 0] += np.add.reduceat(np.fmax(terms, -1e4), starts, axis=1)

    def log_covered_gain(self, scouts: Scouts) -> Array:
        """log Σ mass · dQ/dP. Where the ways are a perfect sampler, that is each path's own gain."""
        return log_sum_exp(self(scouts) + self._log_masses)
