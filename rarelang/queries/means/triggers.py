"""The comparisons that switch a step, each as a stop that fires when it first comes out one way or the other."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from rarelang.analysis.large_deviations.rare_counts import leaves_its_bound
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.ir.expr import FALSE, INF, TRUE, ZERO, Expr, constant, select, variable
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.ir.maths import total
from rarelang.ir.statements import Carried, expressions, flatten
from rarelang.laws.base import Discrete
from rarelang.model.model import Draw, Model, Reading, Repetition, Stop

_MOST_TRIGGERS = 64


class Trigger(NamedTuple):
    stop: Expr
    stake: Expr  # state: the most that it would have changed the values that are read, had it fired in a step


class _Way(NamedTuple):
    test: Expr
    holds: bool
    forced: dict[Expr, Expr]  # the step as if it came out that way


def _ways(dynamics: Dynamics) -> Iterator[_Way]:
    nodes = postorder([*(each.next for each in dynamics.state), *expressions(dynamics.step)])
    for test in postorder(node.args[0] for node in nodes if node.op in ("number", "select")):
        if test.op in ("lt", "le") and not test.known:
            yield from (_Way(test, True, {test: TRUE}), _Way(test, False, {test: FALSE}))
    for node in nodes:
        if node.op in ("max", "min") and sum(arg.known for arg in node.args) == 1:
            bound, value = sorted(node.args, key=lambda arg: not arg.known)
            yield _Way(leaves_its_bound(node), True, {node: 2 * bound - value})


def with_triggers(model: Model, dynamics: Dynamics, covered: Collection[Expr]) -> tuple[Model, list[Trigger]]:
    """The model with those stops added. It leaves out the comparisons that are `covered` in another way."""
    # A draw that is not always made has no law where it is skipped, so nothing may be sorted by it.
    sites = [each for each in dynamics.step if isinstance(each, Draw) and each.guard.known]
    unsafe = {var for each in flatten(dynamics.step) for var in each.writes()} - {site.target for site in sites}
    dull = {model.clock, *(site.target for site in sites if isinstance(site.law, Discrete))}
    ways = [way for way in _ways(dynamics) if way.test not in covered]
    ways = [way for way in ways if unsafe.isdisjoint(read := variables(way.test)) and not dull.issuperset(read)]
    if len(ways) > _MOST_TRIGGERS:
        return model, []
    sources = {each.source for each in dynamics.observers if isinstance(each, Reading)}
    nexts = [each.next for each in dynamics.state if each.var in sources]
    guards = set(postorder(each.guard for each in dynamics.step if isinstance(each, Draw | Repetition)))
    state, stops, triggers = list(model.state), [], []
    for test, holds, forced in ways:
        as_forced = Substitution(forced)
        if (change := total(abs(as_forced(each) - each) for each in nexts if as_forced(each) is not each)) is ZERO:
            continue
        change = INF if test in guards else change  # a draw that is skipped does not show what it would pay
        small, large = test.args if holds else test.args[::-1]
        margin, stake = variable("margin"), variable("stake")
        state += [
            Carried(margin, constant(-1), large - small),
            Carried(stake, ZERO, select(change > stake, change, stake)),
        ]
        stops.append(Stop(variable("trigger"), margin > 0 if (test.op == "lt") == holds else margin >= 0, ()))
        triggers.append(Trigger(stops[-1].var, stake))
    return replace(model, state=tuple(state), observers=(*model.observers, *stops)), triggers
