"""Gives each draw of a path a number, its slot: one for each site, step, and item of a repetition."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import TRUE, ZERO, Array, Expr, constant, variable
from rarelang.ir.graph import Substitution
from rarelang.ir.maths import sqrt
from rarelang.ir.statements import Block, Builder, flatten
from rarelang.kernel.scouting import Counted, Kind, kind_of
from rarelang.laws.base import ByMean, Invertible
from rarelang.model.model import CompoundSum, Draw, Plate, Repetition
from rarelang.support.records import entity

MOST_SLOTS = 200_000  # more follows longer paths, with fewer scouts for the same work
_UNKNOWN_ITEMS, _TRIALS = 64, 4  # slots for a sum of unknown length, and for the trials of a rejection
_LONG_SUM = 6.0  # standard deviations of a count that its slots allow for


@entity
class Group:
    """The like draws of one line of the model. Its slots run over the elements, then the steps, then the items."""

    sites: tuple[Draw, ...]
    kind: Kind
    outcomes: int  # of a choice
    is_in_step: bool
    items: tuple[int, ...]  # for each repetition that it lies in
    steps: int
    first: int
    is_array: bool = False  # its items are the elements of a plate

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.sites), self.steps, math.prod(self.items)

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))


class Slots:
    """`steps` is how many steps are to be followed. Beyond `MOST_SLOTS`, later draws get no slot, and stay plain.

    Nor do those of the `skipped` steps before them.
    """

    def __init__(self, dynamics: Dynamics, steps: int, skipped: int = 0) -> None:
        self.skipped = skipped
        supports, self._clock = dynamics.supports, dynamics.model.clock
        lines: dict[tuple[Kind, int, bool, tuple[int, ...], Hashable], list[Draw]] = {}
        large, self._typical = _with_draws_at(dynamics, _LONG_SUM), _with_draws_at(dynamics, 0.0)
        self._terms: dict[int, tuple[Function, Array]] = {}
        self._turns: dict[Expr, int] = {}
        for is_in_step, block, bounds in (
            (False, dynamics.start, supports.start),
            (True, dynamics.step, supports.in_step()),
        ):
            for site, items in _draws(block, large):
                self._turns[site.target] = len(self._turns)
                outcomes = int(bounds(site.target).high) + 1 if kind_of(site) == "choice" else 0
                lines.setdefault((kind_of(site), outcomes, is_in_step, items, (site.span, site.law.name)), []).append(
                    site
                )
        self.groups: list[Group] = []
        self.size, self.is_whole = 0, True
        plates = [each for each in dynamics.start + dynamics.step if isinstance(each, Plate)]
        in_plates = {site.target for each in plates for site in each.body if isinstance(site, Draw)}
        for (kind, outcomes, is_in_step, items, _), sites in lines.items():
            room = max(MOST_SLOTS // (len(lines) * len(sites)), 1)
            wanted = math.prod(items) * (steps if is_in_step else 1)
            while math.prod(items) > room:
                items = tuple(-(-each // 2) for each in items)
            listed = max(min(steps, room // math.prod(items)), 1) if is_in_step else 1
            self.is_whole &= listed * math.prod(items) >= wanted
            is_array = len(items) == 1 and sites[0].target in in_plates
            self.groups.append(Group(tuple(sites), kind, outcomes, is_in_step, items, listed, self.size, is_array))
            self.size = self.groups[-1].slots.stop
        self.longest_repetition = max((each for group in self.groups for each in group.items), default=0)
        self._homes = {
            site.target: (group, element) for group in self.groups for element, site in enumerate(group.sites)
        }
        self.group_of: Array = np.repeat(np.arange(len(self.groups)), [math.prod(each.shape) for each in self.groups])
        self.is_choice, self.is_continuous = (
            np.array([each.kind == kind for each in self.groups], dtype=bool)[self.group_of]
            for kind in ("choice", "continuous")
        )
        self.outcomes: Array = np.array([each.outcomes for each in self.groups])[self.group_of]
        self.shapes: Array = np.array([each.shape for each in self.groups]).reshape(-1, 3)
        self.firsts: Array = np.array([each.first for each in self.groups])

    def indices(self, slots: Array) -> Array:
        """The element, the step and the item of each slot, along a last axis."""
        group = self.group_of[slots]
        _, steps, items = np.moveaxis(self.shapes[group], -1, 0)
        within = slots - self.firsts[group]
        return np.stack([within // (steps * items), within // items % steps, within % items], axis=-1)

    def at(self, group: Array, indices: Array) -> Array:
        """The inverse of `indices`."""
        _, steps, items = np.moveaxis(self.shapes[group], -1, 0)
        return self.firsts[group] + (indices[..., 0] * steps + indices[..., 1]) * items + indices[..., 2]

    def terms_of_counts(self, slots: Array, centres: Array) -> Array:
        """[what it reads, slope, offset] of each one's tilt, under its typical law. Undefined where that is unknown."""
        found = np.full((3, len(slots)), np.nan)
        for number in np.unique(self.group_of[slots]).tolist():
            if number not in self._terms:
                sites, centre = self.groups[number].sites, variable("centre")
                args = tuple(variable("argument") for _ in sites[0].args)
                values = np.array([[self._typical(arg).value for arg in site.args] for site in sites], dtype=float)
                self._terms[number] = (
                    Function([centre, *args], Counted(replace(sites[0], args=args)).term_at(centre)),
                    values,
                )
            (function, values), own = self._terms[number], self.group_of[slots] == number
            typical = values[self.indices(slots[own])[:, 0]]
            terms = np.broadcast_arrays(*function(centres[own], *typical.T))
            found[:, own] = np.where(np.isnan(typical).any(axis=1), np.nan, terms)
        return found

    def in_order(self, slots: Array) -> Array:
        """As a path draws them."""

        def turn(slot: int) -> tuple[int, ...]:
            group, (element, step, item) = self.groups[self.group_of[slot]], self.indices(np.array(slot)).tolist()
            return group.is_in_step, step, self._turns[group.sites[element].target], item

        return np.array(sorted(slots.tolist(), key=turn), dtype=int)

    def sites(self) -> list[Draw]:
        return [site for group in self.groups for site in group.sites]

    def of(self, site: Draw, code: Builder) -> tuple[Expr, Expr]:
        """In a kernel: the slot of the draw that is being made, and whether it has one."""
        group, element = self._homes[site.target]
        indices, sizes = [*code.items], [*group.items]
        if group.is_in_step:
            indices, sizes = [self._clock - (1 + self.skipped), *indices], [group.steps, *sizes]
        within, is_listed = ZERO, self._clock > self.skipped if group.is_in_step and self.skipped else TRUE
        for index, size in zip(indices, sizes, strict=True):
            within, is_listed = within * size + index, is_listed & (index < size)
        return group.first + element * math.prod(sizes) + within, is_listed


def _with_draws_at(dynamics: Dynamics, score: float) -> Substitution:
    """Puts the state at its start, and each draw that has an order at about that score."""
    model, values = dynamics.model, Substitution({})
    for block in (dynamics.start, dynamics.step):
        for site in flatten(block):
            if isinstance(site, Draw) and isinstance(site.law, ByMean):
                mean, variance = site.law.moments(*map(values, site.args))
                values.add(site.target, mean + score * (sqrt(variance) + 1 / 3))
            elif isinstance(site, Draw) and isinstance(site.law, Invertible):
                values.add(site.target, site.law.at_score(constant(score / 2), *map(values, site.args)))
        if block is dynamics.start:
            values.add(model.clock, constant(1))
            for each in model.state:
                values.add(each.var, values(each.initial))
    return values


def _draws(block: Block, ordinary: Substitution, items: Sequence[int] = ()) -> Iterator[tuple[Draw, tuple[int, ...]]]:
    for statement in block:
        if isinstance(statement, Draw):
            yield statement, tuple(items)
        elif isinstance(statement, Repetition):
            count = ordinary(statement.control).value if isinstance(statement, CompoundSum) else _TRIALS
            count = statement.size if isinstance(statement, Plate) else count
            is_known = count is not None and 1 <= count < math.inf
            yield from _draws(statement.body, ordinary, (*items, math.ceil(count or 0) if is_known else _UNKNOWN_ITEMS))
