"""A model rewritten for big jumps. It has the same law, but each heavy draw comes after its factor is known.

It can also truncate the heavy draws, and keep more totals: one in which each jump is capped, and counts of the heavy
draws.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from rarelang.errors import NotApplicable
from rarelang.ir.expr import ZERO, Expr, constant, outcome, select, variable
from rarelang.ir.graph import Substitution, variables
from rarelang.ir.maths import clip, total
from rarelang.ir.statements import Assign, Block, Carried, Check, Statement, flatten
from rarelang.laws.base import Invertible
from rarelang.laws.truncated import Truncated
from rarelang.methods.heavy_tails.structure import JumpSite, JumpStructure, factor_of
from rarelang.model.model import CompoundSum, Draw, Model, Query, Reading, Repetition, Stop

Limits = Mapping[Expr, tuple[Expr, Expr]]
"""For each heavy draw, the least and the greatest value that is not a jump."""


class JumpModel:
    """`model` is the rewritten model, and `rename` takes an expression of the original to one of it."""

    def __init__(
        self,
        structure: JumpStructure,
        *,
        truncated: Limits | None = None,
        capped: Limits | None = None,
        counted: Sequence[Mapping[Expr, Expr]] = (),
    ) -> None:
        """Each of `counted` says what a heavy draw adds to one of `counts`."""
        old = structure.dynamics.model
        self._jumps = {jump.site.target: jump for jump in structure.jumps}
        self._truncated, self._limits, self._counted = truncated, capped or {}, counted
        self.rename, self._cap = Substitution({}), Substitution({})
        start, counts_at_start = self._block(old.start)
        step, counts_in_step = self._block(old.step)
        # The query still speaks of the old variables.
        aliases = tuple(Assign(var, self.rename(var)) for each in old.start for var in each.writes())

        walks, first = structure.dynamics.walks, structure.totals[0]
        at_start = old.at_time_zero(first)
        added = total(factor * amount for var, amount in walks.items() if (factor := factor_of(first, var)) is not None)
        added += ZERO if (drift := factor_of(first, old.clock)) is None else drift
        self.capped_total = variable("capped_total")
        self.counts = [variable(f"draws_of_stratum_{number}") for number in range(len(counted))]
        state = [each.rewritten(self.rename) for each in old.state]
        state.append(Carried(self.capped_total, self._cap(at_start), self.capped_total + self._cap(added)))
        for var, initial, more in zip(self.counts, counts_at_start, counts_in_step, strict=True):
            state.append(Carried(var, initial, var + more))
        self.model: Model = replace(
            old,
            start=start + aliases,
            step=step,
            state=tuple(state),
            observers=tuple(map(self._observer, old.observers)),
            names={self.rename(node): name for node, name in old.names.items()},
            links=(),
            score=None,
        )
        self.totals = [self.rename(each) for each in structure.totals]
        self.jumps = [
            JumpSite(self._site(jump), tuple(map(self.rename, jump.factors)), jump.centre) for jump in structure.jumps
        ]

    def _site(self, jump: JumpSite) -> Draw:
        return replace(jump.site.rewritten(self.rename), target=self.rename(jump.site.target))

    def query(self, query: Query) -> Query:
        """The same query, of the rewritten model."""
        checks = tuple(check.rewritten(self.rename) for check in query.checks)
        return replace(query, subject=self.rename(query.subject), given=self.rename(query.given), checks=checks)

    def read_at(self, var: Expr, time: float) -> Expr:
        """Adds a reading of a state variable to the model."""
        span = next(iter(self.model.queries.values())).span
        reading = Reading(variable(f"{var.data} at {time:g}"), var, constant(time), span)
        self.model = replace(self.model, observers=(*self.model.observers, reading))
        return reading.var

    def flag_of(self, count: Expr) -> Expr:
        """Adds a state variable that is 1 once `count` has left 0."""
        counter, flag = next(each for each in self.model.state if each.var is count), variable(f"any_{count.data}")
        added = Substitution({count: ZERO})(counter.next)
        state = Carried(flag, select(counter.initial > 0, 1, 0), select(added > 0, 1, flag))
        self.model = replace(self.model, state=(*self.model.state, state))
        return flag

    def stop_when(self, condition: Expr) -> Expr:
        """Adds a stop to the model, and returns its variable."""
        stop = Stop(variable("end"), condition, ())
        self.model = replace(self.model, observers=(*self.model.observers, stop))
        return stop.var

    def _observer(self, each: Stop | Reading) -> Stop | Reading:
        if isinstance(each, Reading):
            return replace(each, time=self.rename(each.time))
        return Stop(each.var, self.rename(each.condition), tuple(check.rewritten(self.rename) for check in each.checks))

    def _block(self, block: Block) -> tuple[Block, list[Expr]]:
        """The block with its jumps, and all that reads them, moved to the end; and what it adds to each count."""
        early: list[Statement] = []
        late: list[Statement] = []
        waiting: set[Expr] = set()
        for statement in block:
            parts = list(flatten([statement]))
            jumps = [self._jumps[var] for part in parts for var in part.writes() if var in self._jumps]
            if not waiting.isdisjoint(variables(*(factor for jump in jumps for factor in jump.factors))):
                raise NotApplicable("the size of one jump scales another")
            is_late = bool(jumps) or not waiting.isdisjoint(
                variables(*(root for part in parts for root in part.reads()))
            )
            (late if is_late else early).append(statement)
            waiting.update(statement.writes() if is_late else ())
        renewed = [self._statement(statement) for statement in early + late]
        counts = [total(added[number] for _, added in renewed) for number in range(len(self._counted))]
        return tuple(statement for statement, _ in renewed), counts

    def _fresh(self, var: Expr, capped: Callable[[Expr], Expr] = lambda new: new) -> Expr:
        new = outcome(var.data)
        self.rename.add(var, new)
        self._cap.add(var, capped(new))
        return new

    def _statement(self, statement: Statement) -> tuple[Statement, list[Expr]]:
        """The statement on fresh variables, whose ranks follow the new order, and what it adds to each count."""
        if isinstance(statement, Check):
            return statement.rewritten(self.rename), [ZERO] * len(self._counted)
        if isinstance(statement, Draw):
            return self._draw(statement)
        assert isinstance(statement, Repetition)
        return self._repetition(statement)

    def _draw(self, statement: Draw) -> tuple[Draw, list[Expr]]:
        old, site = statement.target, statement.rewritten(self.rename)
        if old in self._limits:
            low, high = map(self.rename, self._limits[old])
            site = replace(site, target=self._fresh(old, lambda new: clip(new, low, high)))
        else:
            site = replace(site, target=self._fresh(old))
        if self._truncated is not None and old in self._truncated:
            assert isinstance(site.law, Invertible)
            site = replace(site, law=Truncated(site.law), args=(*map(self.rename, self._truncated[old]), *site.args))
        return site, [select(site.guard, self.rename(each.get(old, ZERO)), 0) for each in self._counted]

    def _repetition(self, statement: Repetition) -> tuple[Repetition, list[Expr]]:
        body, per_turn = self._block(statement.body)
        items, capped_items = tuple(map(self.rename, statement.items)), tuple(map(self._cap, statement.items))
        control, guard = self.rename(statement.control), self.rename(statement.guard)
        targets = capped_targets = tuple(outcome(var.data) for var in statement.targets)
        if isinstance(statement, CompoundSum) and capped_items != items:
            capped_targets = tuple(outcome(f"{var.data}_capped") for var in statement.targets)
            items += capped_items
        for old, new, capped in zip(statement.targets, targets, capped_targets, strict=True):
            self.rename.add(old, new)
            self._cap.add(old, capped)
        targets, counts = tuple(dict.fromkeys(targets + capped_targets)), []
        for number, added in enumerate(per_turn):
            count = ZERO
            if added.value != 0:
                count = outcome(f"items_of_stratum_{number}")
                targets, items = (*targets, count), (*items, added)
            counts.append(select(guard, count, 0))
        return replace(statement, targets=targets, statements=body, items=items, control=control, guard=guard), counts
