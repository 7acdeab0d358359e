"""How a path's density and its value change with a param, from two loads of the model that differ a little in it.

The change of the log density is the score, and d E[X] = E[X score + dX] (Glynn 1990). That holds if the param moves
only the laws of draws whose supports stay put, and values at the end of the path. Anything else is refused.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from rarelang.errors import NotApplicable
from rarelang.ir.expr import ZERO, Expr, Table, apply, constant, number, outcome, rebuild, select, variable
from rarelang.ir.graph import is_known, postorder
from rarelang.ir.maths import gammaln, largest, log, total
from rarelang.ir.statements import Block, Carried, Check, Statement, flatten, live_variables
from rarelang.kernel.build import observers_of
from rarelang.laws.base import Discrete
from rarelang.model.model import CompoundSum, Draw, Model, Output, Plate, Reading, Repetition, Routine

_STEPS = ("floor", "ceil", "rint", "mod", "lookup")
_LINEAR = 5e-3  # the greatest change of a log density that passes for a slope


def _log(value: Expr) -> Expr:
    """Of a density as a textbook has it, whose factors may overflow."""
    match value.op if value.args else "":
        case "mul" | "div":
            return apply("add" if value.op == "mul" else "sub", _log(value.args[0]), _log(value.args[1]))
        case "exp":
            return value.args[0]
        case "gamma":
            return gammaln(value.args[0])
        case "pow":
            return value.args[1] * _log(value.args[0])
    return log(abs(value))


def _log_density(site: Draw) -> Expr:
    if isinstance(site.law, Discrete):
        return site.law.log_mass(site.target, *site.args)
    if not hasattr(site.law, "density"):
        raise NotApplicable
    return _log(number(site.law.density(site.target, *site.args)))


class _Alike:
    """Writes the expressions of a model in the variables of another, with equal numbers and tables as one node."""

    def __init__(self, tables: dict[Any, Table], renamed: Mapping[Expr, Expr]) -> None:
        self._tables, self._done, self._own = tables, dict(renamed), dict[Table, Table]()

    def __call__(self, root: Expr) -> Expr:
        done = self._done
        for node in postorder([root], lambda node: node in done or node.known):
            if node in done:
                continue
            if node.value is not None or not node.args:
                done[node] = node if node.is_bool or node.value is None else constant(node.value)
            elif node.op == "lookup":
                if (table := node.data) not in self._own:
                    self._own[table] = self._tables.setdefault((table.values.shape, table.values.tobytes()), table)
                done[node] = self._own[table][tuple(done[arg] for arg in node.args)]
            else:
                done[node] = rebuild(node, tuple(done[arg] for arg in node.args))
        return done[root]


def _variables(model: Model) -> list[Expr]:
    written = (var for each in flatten(model.start + model.step) for var in each.writes())
    return [model.clock, *(each.var for each in (*model.state, *model.observers)), *written]


class Nudge:
    """`other` is the model with a param moved by `step`."""

    def __init__(self, model: Model, other: Model, name: str, step: float) -> None:
        own, theirs = (list(flatten(each.start + each.step)) for each in (model, other))
        own, theirs = ([each for each in listed if not isinstance(each, Check)] for listed in (own, theirs))
        names = [_variables(each) for each in (model, other)]
        if list(map(type, own)) != list(map(type, theirs)) or len(names[0]) != len(names[1]):
            raise NotApplicable
        tables: dict[Any, Table] = {}
        self._here, self._there = _Alike(tables, {}), _Alike(tables, dict(zip(*names[::-1], strict=True)))
        self.step, self.query, self.scores = step, other.queries[name], dict[Statement, Expr]()
        query, observers = model.queries[name], dict(zip(model.observers, other.observers, strict=True))
        watched = observers_of(model, roots := [query.subject, query.given, *query.others])
        for each in watched:
            pair = [[x.source, x.time] if isinstance(x, Reading) else [x.condition] for x in (each, observers[each])]
            self._require_alike(*pair)
            roots += pair[0]
        self._live = live = live_variables(roots, model.start + model.step, model.state)
        self._require_alike([query.given, constant(query.level)], [self.query.given, constant(self.query.level)])
        for one, two in zip(model.state, other.state, strict=True):
            self._require_alike(*([x.initial, x.next] if one.var in live else [] for x in (one, two)))
        for first, second in zip(own, theirs, strict=True):
            self._compare(first, second)

    def _require_alike(self, own: Iterable[Expr | float], theirs: Iterable[Expr | float]) -> None:
        here, there = [self._here(number(each)) for each in own], [self._there(number(each)) for each in theirs]
        if len(here) != len(there) or any(a is not b for a, b in zip(here, there, strict=True)):
            raise NotApplicable

    def _compare(self, own: Statement, theirs: Statement) -> None:
        if isinstance(own, Routine):  # its tables are hidden
            raise NotApplicable
        if self._live.isdisjoint(own.writes()):
            return
        if isinstance(own, Repetition) and isinstance(theirs, Repetition):
            is_read = [var in self._live for var in own.targets]
            own, theirs = (replace(x, items=tuple(itertools.compress(x.items, is_read))) for x in (own, theirs))
        if not isinstance(own, Draw) or not isinstance(theirs, Draw):
            self._require_alike(own.reads(), theirs.reads())
            return
        self._require_alike(*([x.guard, *x.law.support(*x.args)] for x in (own, theirs)))
        try:
            self._require_alike(own.args, theirs.args)
            if not vars(own.law):  # or else the law may hold tables or formulas
                return
        except NotApplicable:
            pass
        if self.change(_signature(own), _signature(theirs)) is not ZERO:
            self.scores[own] = select(own.guard, self.change(_log_density(own), _log_density(theirs)), 0)

    def change(self, own: Expr, theirs: Expr) -> Expr:
        """For each unit of the param."""
        here, there = self._here(number(own)), self._there(number(theirs))
        return ZERO if here is there else (there - here) / self.step

    def smooth_change(self, own: Expr, theirs: Expr) -> Expr:
        """Of a value that does not jump as the param moves."""
        jumps = (
            [x for x in postorder([root], is_known) if not x.known and (x.is_bool or x.op in _STEPS)]
            for root in (self._here(number(own)), self._there(number(theirs)))
        )
        ours, others = ({arg for x in each for arg in (x.args if x.op == "lookup" else [x])} for each in jumps)
        if ours != others:
            raise NotApplicable
        return self.change(own, theirs)


def _signature(site: Draw) -> Expr:
    """What differs if the law does."""
    return (
        site.law.log_tail(site.target, *site.args)
        if not isinstance(site.law, Discrete) and hasattr(site.law, "log_tail")
        else _log_density(site)
    )


def with_scores(model: Model, nudges: Sequence[Nudge]) -> tuple[Model, list[Expr]]:
    """The model with the sums that the scores need, and each score at the end of a path."""

    def summed(block: Block) -> tuple[Block, list[Expr]]:
        made, sums = list[Statement](), [[ZERO] for _ in nudges]
        for each in block:
            if isinstance(each, Repetition):
                body, items = summed(each.body)
                added = {k: outcome("score") for k, item in enumerate(items) if item is not ZERO}
                if added and isinstance(each, Plate):
                    outputs = [Output(target, "sum", items[k]) for k, target in added.items()]
                    each = replace(each.giving([*each.outputs, *outputs]), statements=body)
                elif added and isinstance(each, CompoundSum):
                    own = (*each.items, *(items[k] for k in added))
                    each = replace(each, statements=body, targets=(*each.targets, *added.values()), items=own)
                elif added:
                    raise NotApplicable
                for k, target in added.items():
                    sums[k].append(select(each.guard, target, 0))
            for own_sum, nudge in zip(sums, nudges, strict=True):
                own_sum.append(nudge.scores.get(each, ZERO))
            made.append(each)
            if changes := [abs(x.scores[each] * x.step) for x in nudges if each in x.scores]:
                is_coarse = ~(largest(changes) < _LINEAR)
                made.append(Check(is_coarse, "the nudge is too wide for this law", (), each.span))  # type: ignore[attr-defined]
        return tuple(made), list(map(total, sums))

    (start, firsts), (step, gains) = summed(model.start), summed(model.step)
    walks = {k: variable("score") for k, gain in enumerate(gains) if gain is not ZERO}
    state = tuple(Carried(var, firsts[k], var + gains[k]) for k, var in walks.items())
    return replace(model, start=start, step=step, state=model.state + state), [
        walks.get(k, x) for k, x in enumerate(firsts)
    ]
