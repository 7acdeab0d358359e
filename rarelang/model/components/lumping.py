"""A model with many components as one with a few tallies, and with a transition for each class of its own.

The components lie in memory, and no analysis sees them. A jump picks a class, and then a transition within it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.bounds import ANY, Bounds, Range, is_whole
from rarelang.ir.expr import INF, ONE, TRUE, ZERO, Expr, outcome, select, variable
from rarelang.ir.graph import Substitution, dependents, variables
from rarelang.ir.linear import added_to
from rarelang.ir.maths import equal, pick
from rarelang.ir.statements import Block, Builder, Carried, Check, Statement, expressions, rewritten
from rarelang.laws.bounded import Uniform
from rarelang.model.components.classes import classes_of
from rarelang.model.components.memory import Cells, column, columns
from rarelang.model.components.tallies import Tallies
from rarelang.model.components.templates import Templates
from rarelang.model.components.watching import Watcher, aims_of, other_ends, with_checks_joined
from rarelang.model.long_arrays import LONG
from rarelang.model.model import Components, Draw, Jumps, Memory, Model, Routine, Transition
from rarelang.model.transitions import rate_check

_FEWEST_TRANSITIONS = 100  # with fewer, working out every rate is as quick, and more methods can read it
_MOST_SHOWN, _MOST_CLASSES = 48, 160  # tallies and latents that the analysis sees, and classes of transitions
_MOST_CODE, _MOST_TOUCHED = 6000, 2e7  # operations in all the templates, and entries in the lists of touched leaves


def lumped(model: Model, latents: Sequence[Expr]) -> Model | None:
    """None if it is small, or if its transitions are too unlike each other."""
    assert model.jumps is not None
    if len(model.jumps.transitions) < _FEWEST_TRANSITIONS or len(latents) < LONG:
        return None
    try:
        return _Lumping(model, model.jumps, latents).model()
    except (NotApplicable, RecursionError):
        return None


def _ranges(model: Model, jumps: Jumps, latents: Sequence[Expr]) -> tuple[dict[Expr, Range], set[Expr]]:
    """And those that are whole numbers."""
    values = {each.var: [each.initial] for each in model.state}
    for transition in jumps.transitions:
        for var, value in transition.changes.items():
            values[var].append(value)
    bounds, whole = Bounds(), set(latents)
    while broken := {var for var in whole if not all(is_whole(each, whole) for each in values[var])}:
        whole -= broken
    return {var: functools.reduce(Range.join, map(bounds, values[var])) for var in latents}, whole


class _Lumping:
    def __init__(self, model: Model, jumps: Jumps, latents: Sequence[Expr]) -> None:
        self._source, self._jumps = model, jumps
        if not all(isinstance(each, Check) for each in jumps.checks):
            raise NotApplicable
        own = [self._unguarded(place, each) for place, each in enumerate(jumps.transitions)]
        roots = [
            *expressions(jumps.checks),
            *(x for t in own for x in (t.rate, *t.changes.values(), *expressions(t.body))),
        ]
        drawn = {var for each in model.start for var in each.writes()}
        self._drawn = [var for var in variables(*roots) if var in drawn]  # which are cells that never change
        initial = {each.var: each.initial for each in model.state}
        self._initial = {var: initial[var] for var in latents} | {var: var for var in self._drawn}
        ranges, whole = _ranges(model, jumps, latents)
        ranges |= {var: ranges[x.source] for var, x in model.readings.items() if x.source in ranges}
        bounds = Bounds(ranges)

        def can_fail(failed: Expr) -> bool:
            return bool(bounds(failed).high) and not (failed.op == "isnan" and is_whole(failed.args[0], whole))

        watcher = Watcher(with_checks_joined(model, can_fail), set(latents), jumps.flows.values())
        self._tallies = tallies = Tallies(self._initial, ranges, whole, [*roots, *watcher.parts.values()])
        self._model, self._rewrite = watcher.rewritten(tallies.outer)
        self._transitions = [self._with_tallies(each) for each in own]
        of_rates = {each.check for each in own}
        checks = [
            x.rewritten(tallies.inner)
            for x in jumps.checks
            if isinstance(x, Check) and x not in of_rates and can_fail(x.failed)
        ]
        self._cells = Cells(list(self._initial))
        for tally in tallies.all.values():
            self._cells.add_tree(*tally)
        self._classify(checks)

    def _unguarded(self, place: int, transition: Transition) -> Transition:
        if not all(isinstance(each, Draw | Check) for each in transition.body):
            raise NotApplicable
        is_chosen = Substitution({equal(self._jumps.choice, place): TRUE})
        return replace(transition, body=rewritten(transition.body, is_chosen)) if transition.body else transition

    def _with_tallies(self, old: Transition) -> Transition:
        """A walk's change becomes what is added to it."""
        inner, changes = self._tallies.inner, {}
        for var, value in old.changes.items():
            if (own := value if var in self._initial else added_to(var, value)) is None:
                raise NotApplicable
            changes[var] = inner(own)
        return Transition(
            inner(old.rate), rewritten(old.body, inner), changes, old.span, old.check and old.check.rewritten(inner)
        )

    def _read_by(self, roots: Sequence[Expr]) -> list[Expr]:
        readings = self._model.readings
        found = (readings[var].source if var in readings else var for var in variables(*roots))
        return [var for var in dict.fromkeys(found) if var in self._cells.addresses and var not in set(self._drawn)]

    def _classify(self, checks: list[Check]) -> None:
        cells, model, first = self._cells, self._model, np.ones(self._cells.size)
        first[: cells.spare] = [1 if each.value is None else each.value for each in self._initial.values()]
        self._watched = self._read_by(aims_of(model))
        if len(self._watched) > _MOST_SHOWN:
            raise NotApplicable
        tallies = list(self._tallies.all.values())
        self._classes = classes_of(self._transitions, tallies, self._watched, cells, first, self._tallies.bounds)
        self._sums = [variable(f"rate_{place}") for place in range(len(self._classes))]
        for var, each in zip(self._sums, self._classes, strict=True):
            cells.add_tree(var, "sum", each.rates)
        # A common factor changes often, so it is checked once, and the leaves check only what is their own.
        commons = dict.fromkeys(each.common for each in self._classes if each.common is not ONE)
        own = {member: each.check for member, each in enumerate(self._transitions) if each.check is not None}
        own |= {
            member: rate_check(each.wholes[place], self._transitions[member].span)
            for each in self._classes
            for place, member in enumerate(each.members)
            if each.common is not ONE and member in own
        }
        checks += own.values()
        self._fault = variable("fault")
        if checks := [each for each in checks if self._tallies.bounds(each.failed).high]:
            cells.add_checks(self._fault, checks)
        ends = [each.source for each in model.readings.values()] + [*map(self._rewrite, self._jumps.flows.values())]
        self._shown = self._read_by([*aims_of(model), *ends, *commons, *other_ends(model)])
        if len(self._shown) > _MOST_SHOWN or len(self._classes) > _MOST_CLASSES:
            raise NotApplicable
        self._shown += self._sums

    def _routine(
        self, make: Callable[..., None], inputs: Sequence[Expr], guard: Expr, about: Sequence[Expr] = ()
    ) -> Routine:
        """It changes the memory, and then reads all that is shown."""
        cells, bounds = self._cells, self._tallies.bounds

        def run(code: Builder, memory: Memory, *values: Expr) -> list[Expr]:
            memory.reserve(cells.size)
            make(code, memory, *values)
            return cells.loaded(code, memory, (cells.addresses[var] for var in self._shown))

        targets = tuple(outcome(var.data) for var in self._shown)
        ranges = tuple(Range(0, float(INF)) if var in set(self._sums) else bounds(var) for var in self._shown)
        whole = frozenset(new for new, var in zip(targets, self._shown, strict=True) if var in self._tallies.whole)
        return Routine(targets, tuple(inputs), guard, run, ranges, whole, tuple(about))

    def _opening(self) -> Routine:
        cells, unknown = self._cells, {var: x for var, x in self._initial.items() if not x.known}
        first = column("first_value", (each.value or 0 for each in self._initial.values()))

        def fill(code: Builder, memory: Memory, *values: Expr) -> None:
            cells.fill(code, memory, first.__getitem__, dict(zip(unknown, values, strict=True)))

        return self._routine(fill, list(unknown.values()), TRUE)

    def _restart(self, first: Callable[[Expr, Expr], Expr], row: Expr) -> tuple[Routine, dict[Expr, Expr]]:
        def fill(code: Builder, memory: Memory, own: Expr) -> None:
            self._cells.fill(code, memory, functools.partial(first, own), {})

        routine = self._routine(fill, [row], TRUE)
        return routine, dict(zip(self._shown, routine.targets, strict=True))

    def _jump(self, walks: Sequence[Expr]) -> tuple[Block, dict[Expr, Expr]]:
        """Its statements, and the new value of each variable that is shown."""
        cells, choice, span = self._cells, self._jumps.choice, self._jumps.span
        bodies, written = Templates(cells.addresses), list[list[int]]()
        for each in self._transitions:
            changes = {var: value for var, value in each.changes.items() if var in self._initial}
            roots = [*(each.changes.get(var, ZERO) for var in walks), *changes.values(), *expressions(each.body)]
            kind = (len(changes), *(_kind_of(statement) for statement in each.body))
            bodies.add(roots, kind, each.body, [var for statement in each.body for var in statement.writes()])
            written.append([cells.addresses[var] for var in changes])
        touched = [cells.touched(each) for each in written]
        if sum(x.size for x in bodies.all + cells.leaves.all) > _MOST_CODE or sum(map(len, touched)) > _MOST_TOUCHED:
            raise NotApplicable
        reads = columns("reads", [bodies.all[kind].cells[row] for kind, row in bodies.places])
        members = column("transition", (member for each in self._classes for member in each.members))
        jumps, u, writes = choice < len(self._classes), outcome("which"), columns("writes", written, cells.spare)

        def choose(code: Builder, memory: Memory, which: Expr, share: Expr, *_: Expr) -> list[Expr]:
            if self._fault in cells.trees:
                cells.check(code, memory, self._fault)
            member = members[cells.picked(code, memory, self._sums, which, share)]
            return [member, *cells.loaded(code, memory, (each[member] for each in reads))]

        def change(code: Builder, memory: Memory, member: Expr, *values: Expr) -> None:
            for cell, value in zip(writes, values, strict=True):
                memory.store(code, ZERO, cell[member], value)
            cells.refresh(code, memory, touched, member)

        member, *loaded = targets = tuple(outcome(name) for name in ("transition", *["cell"] * len(reads)))
        chosen = Routine(targets, (choice, u, *self._drawn[:1]), TRUE, choose, (ANY,) * len(targets))
        statements, results = self._bodies(bodies, member, loaded, jumps, len(walks))
        effects = dict(zip(self._watched, zip(*(each.effects for each in self._classes), strict=True), strict=True))
        about = [var + column("usual_change", effects[var])[choice] if var in effects else var for var in self._shown]
        changed = self._routine(change, [member, *results[len(walks) :]], jumps, about)
        following = dict(zip(self._shown, changed.targets, strict=True))
        following |= {var: var + added for var, added in zip(walks, results, strict=False)}
        return (Draw(u, Uniform(), (ZERO, ONE), TRUE, span), chosen, *statements, changed), following

    def _bodies(
        self, bodies: Templates, member: Expr, loaded: Sequence[Expr], jumps: Expr, walks: int
    ) -> tuple[list[Statement], list[Expr]]:
        """With what the transition adds to each walk, and then the new value of each cell that it sets."""
        (kinds, rows), statements, results = columns("shape", bodies.places), list[Statement](), list[list[Expr]]()
        for kind, template in enumerate(bodies.all):
            body, is_own = template.label, jumps & equal(kinds[member], kind)
            renamed = {var: outcome(var.data) for each in body for var in each.writes()}
            formulas = template.formulas(loaded, rows[member], renamed)
            results.append(formulas[: len(formulas) - len(expressions(body))])
            rest = iter(formulas[len(results[-1]) :])
            for each in body:
                read = [next(rest) for _ in each.reads()]
                if isinstance(each, Draw):
                    statements.append(Draw(renamed[each.target], each.law, (*read[:-1],), is_own & read[-1], each.span))
                else:
                    statements.append(replace(each, failed=is_own & read[0], values=tuple(read[1:])))
        return statements, [
            pick(kinds[member], [own[place] if place < len(own) else ZERO for own in results])
            for place in range(max(walks, *map(len, results)))
        ]

    def model(self) -> Model:
        model, jumps = self._model, self._jumps
        walks = [each for each in model.state if each.var not in self._initial]
        if len(walks) > _MOST_SHOWN:
            raise NotApplicable
        opening, (body, following) = self._opening(), self._jump([each.var for each in walks])
        transitions, checks = list[Transition](), list[Check]()
        for var, each in zip(self._sums, self._classes, strict=True):
            first, rate = self._transitions[each.members[0]], select(var > 0, each.common * var, 0)
            transitions.append(Transition(rate, () if transitions else body, following, first.span))
            checks += [rate_check(rate, first.span)] * (each.common is not ONE)
        flows = {var: self._rewrite(speed) for var, speed in jumps.flows.items()}
        shown = [Carried(var, first, var) for var, first in zip(self._shown, opening.targets, strict=True)]
        hidden = dependents(
            model.values.values(), {*self._source.readings, *self._initial} - {*self._shown, *self._drawn}
        )
        values = {var.data: var for var in self._shown[: -len(self._sums)]}
        return replace(
            model,
            start=(*model.start, opening),
            state=(*shown, *walks),
            jumps=replace(jumps, transitions=tuple(transitions), flows=flows, checks=tuple(checks)),
            values=values | {name: each for name, each in model.values.items() if each not in hidden},
            fixed=frozenset(model.parameters),
            components=Components(self._source, self._cells.spare, frozenset(self._sums), self._restart),
        )


def _kind_of(statement: Statement) -> object:
    if isinstance(statement, Draw):
        return statement.span, len(statement.args), statement.law if vars(statement.law) else statement.law.name
    assert isinstance(statement, Check)
    return statement.span, statement.message
