"""One cycle of a chain as a model of its own: from its usual state, or a box of them, until it is back there."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.diagnostics.concerns import Concern
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import FALSE, ONE, TRUE, ZERO, Array, Expr, Table, constant, number, outcome, variable
from rarelang.ir.graph import Substitution, variables
from rarelang.ir.maths import equal, every, maximum, minimum
from rarelang.ir.statements import Block, Carried, Check, live_variables, pruned, rewritten
from rarelang.kernel.program import Kernel, Stage
from rarelang.laws.categorical import Position
from rarelang.model.model import Draw, Model, Query, Reading, Stop
from rarelang.planning.problem import Problem
from rarelang.queries.long_run.survey import Survey
from rarelang.support.numbers import format_number

_LONGEST_CYCLE = 1000  # steps. More lets a single state serve, with no table, and makes each path longer
_LEAST_IN_A_BOX = 0.03  # of the steps. Less makes its states more alike, and its cycles longer
_TAILS = (0.35, 0.3, 0.25, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.003, 0.001)  # that a box may leave out
_TABLES = 8
_ENTRIES, _MOST_CELLS = 12.0, 6e6  # states in the tables, times the squared error; and the numbers in them


class Cycles:
    """`target` is a set of states that no cycle may start in."""

    def __init__(self, problem: Problem, dynamics: Dynamics, survey: Survey, target: Expr = FALSE) -> None:
        self.problem, self.dynamics, self.survey = problem, dynamics, survey
        latents, states, self.span = survey.latents, survey.states, problem.query.span
        components = problem.model.components  # then the same tallies are not the same state
        if not (outside := np.flatnonzero(~self.on_survey(target).astype(bool))).size:
            raise NotApplicable
        points, counts = np.unique(states[outside], axis=0, return_counts=True)
        self.is_one_state = counts.max() * _LONGEST_CYCLE >= len(states) and not components
        self._offset = constant(0, "first_row")
        self.start: Block = ()
        self.traps: Array = states[:0]  # from which no cycle would soon end
        if self.is_one_state:
            self.first = list(map(constant, points[counts.argmax()]))
            self.inside, self.length = every(map(equal, latents, self.first)), len(states) / counts.max()
            self.lines = [f"a cycle runs from the state {self.shown(points[counts.argmax()])} until it is there again"]
            self.offsets = [0]
            return
        self.inside = self._box() & ~target
        wanted = _ENTRIES / (problem.goal.rel_error or 0.01) ** 2
        tables = survey.entries(
            self.inside,
            int(min(max(wanted, 2e4), _MOST_CELLS / (components.size if components else len(latents)))),
            _TABLES,
        )
        size, row = len(tables[0]), outcome("entry")
        self.start = (Draw(row, Position(), (constant(size),), TRUE, problem.query.span),)
        if components is None:
            columns = zip(latents, np.concatenate(tables).T, strict=True)
            self.first = [Table(f"first_{x.data}", own.copy())[row + self._offset] for x, own in columns]
        else:
            table = Table("first_state", np.concatenate(tables))
            opening, first = components.restart(lambda entry, cell: table[entry, cell], row + self._offset)
            self.start, self.first = (*self.start, opening), [first[var] for var in latents]
        self.offsets, self.length = list(range(0, size * _TABLES, size)), 30.0
        self.lines = [
            "no state recurs often, so a cycle runs from one entry into a box of usual states to the next",
            f"it starts at one of {size * _TABLES:,} entries, seen after {survey.burn_in:,} steps",
            f"they lie in {_TABLES} independent tables, whose differences are part of the error",
        ]

    @property
    def concerns(self) -> tuple[Concern, ...]:
        text = "paths can reach the state {}, and do not soon come back from it; cycles miss the time spent there"
        advice = "; --method exact weighs it, if the states can be listed"
        return tuple(Concern("second-well", text.format(self.shown(each)) + advice) for each in self.traps[:1])

    def shown(self, state: Array) -> str:
        pairs = zip(self.survey.latents[:12], state.tolist(), strict=False)
        return ", ".join(f"{var.data} = {format_number(value)}" for var, value in pairs)

    def on_survey(self, value: Expr) -> Array:
        columns = dict(zip(self.survey.latents, self.survey.states.T, strict=True))
        return np.broadcast_to(evaluate(value, columns), len(self.survey.states))

    def _box(self) -> Expr:
        """It bounds every latent, so that a rare and slow one makes its excursions within a cycle."""
        states, components = self.survey.states, self.problem.model.components
        is_rate = np.array([components is not None and var in components.rates for var in self.survey.latents])
        # Methods cannot foresee the rates of components, so at first those are bounded only by what was seen.
        for is_loose, tail in itertools.product((is_rate, is_rate & False), _TAILS):
            low, high = np.quantile(states, [tail, 1 - tail], axis=0, method="nearest")
            low, high = np.where(is_loose, states.min(axis=0), low), np.where(is_loose, states.max(axis=0), high)
            share = np.all((states >= low) & (states <= high), axis=1).mean()
            if _LEAST_IN_A_BOX <= share <= 1 - _LEAST_IN_A_BOX * bool(np.any(is_loose)):
                return every((var >= a) & (var <= b) for var, a, b in zip(self.survey.latents, low, high, strict=True))
        raise NotApplicable("its usual states are too spread out for cycles")

    def for_table(self, kernel: Kernel, offset: int) -> Kernel:
        """The same program, reading another table."""
        if not offset:
            return kernel
        rewrite = Substitution({self._offset: constant(offset, "first_row")})
        stages = (
            Stage(rewritten(x.body, rewrite), {var: rewrite(value) for var, value in x.results.items()})
            for x in (kernel.start, kernel.step, kernel.finish)
        )
        return replace(kernel, **dict(zip(("start", "step", "finish"), stages, strict=True)))  # type: ignore[arg-type]

    def starts_inside(self) -> bool:
        return self.problem.model.at_time_zero(self.inside) is TRUE


class Cycle:
    """Gathers the stops, the sums and the readings of a cycle. From the `start` of the model, it is the way to one."""

    def __init__(self, cycles: Cycles, *, from_start: bool = False) -> None:
        self._cycles, model, dynamics = cycles, cycles.problem.model, cycles.dynamics
        self.state, self._start, is_back = list(dynamics.state), dynamics.start, cycles.inside
        if not from_start:
            self.state = [replace(x, initial=first) for x, first in zip(dynamics.state, cycles.first, strict=True)]
            has_left = variable("has_left")
            leaves = ONE if cycles.is_one_state else maximum(has_left, number(~model.after_step(cycles.inside)))
            self.state.append(Carried(has_left, ZERO, leaves))
            self._start, is_back = cycles.start, is_back & (has_left > 0)
        self.observers: list[Stop | Reading] = []
        self.draws: Block = ()
        self.back = self.stop("back", is_back)

    def stop(self, name: str, condition: Expr) -> Expr:
        self.observers.append(Stop(var := variable(name), condition, ()))
        return var

    def walk(self, name: str, gain: Expr) -> Expr:
        self.state.append(Carried(var := variable(name), ZERO, var + gain))
        return var

    def read(self, var: Expr, time: Expr) -> Expr:
        self.observers.append(Reading(seen := variable(f"{var.data} at end"), var, time, self._cycles.span))
        return seen

    def total(self, name: str, gain: Expr, end: Expr | None = None) -> Expr:
        return self.read(self.walk(name, gain), self.back if end is None else minimum(self.back, end))

    def problem(self, subject: Expr) -> Problem:
        whole = self._cycles.problem
        query = Query(whole.query.name, "prob" if subject.is_bool else "expect", subject, whole.query.span)
        known = {each.var for each in self.state}
        return whole.on(
            replace(
                whole.model,
                start=self._start,
                step=_step(whole.model, self.state) + self.draws,
                state=tuple(self.state),
                observers=tuple(self.observers),
                queries={query.name: query},
                links=tuple(each for each in whole.model.links if known.issuperset(variables(each))),
                score=score
                if (score := whole.model.score) is not None and known.issuperset(variables(score))
                else None,
                embedding=None,
                at_rest=FALSE,
                written_out=None,
            ),
            query,
        )


def _step(model: Model, state: Sequence[Carried]) -> Block:
    """What that state needs, with the checks that read no more."""
    live = live_variables([part for each in state for part in (each.var, each.next)], model.step)
    step = pruned(model.step, live)
    return tuple(x for x in step if not isinstance(x, Check) or live.issuperset(variables(*x.reads())))
