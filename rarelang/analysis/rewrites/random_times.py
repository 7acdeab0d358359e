"""Values read at a drawn time or just before a stop, in forms that the methods can aim at. No law changes."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import cast

import numpy as np

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.supports import Supports, increment
from rarelang.ir.bounds import is_whole
from rarelang.ir.expr import INF, TRUE, Expr, outcome, variable
from rarelang.ir.graph import Substitution, dependents, is_known, postorder, reads, substitute, variables
from rarelang.ir.statements import Carried, Check, expressions, flatten, rewritten
from rarelang.kernel.build import observers_of
from rarelang.kernel.decision import Decider
from rarelang.model.loops import may_be_reordered
from rarelang.model.model import CompoundSum, Model, Query, Reading, Stop


def with_plain_times(model: Model, query: Query) -> tuple[Model, Query]:
    """The model as a compound sum if it reads walks at one drawn time, and otherwise as `read_at_stops` leaves it."""
    return _as_compound_sum(model, query) or (read_at_stops(model, query), query)


def _observers(model: Model, query: Query) -> list[Stop | Reading]:
    return observers_of(model, [query.subject, query.given, *expressions(query.checks)])


def read_at_stops(model: Model, query: Query) -> Model:
    """A drawn time becomes a stop, and a value before a stop is kept in the state for one step."""
    readings = [each for each in _observers(model, query) if isinstance(each, Reading)]
    odd = [each for each in readings if not (each.time.known or each.time in model.stops)]
    if not odd:
        return model
    whole = Supports(model).whole
    state = {each.var: each for each in model.state}
    earlier: dict[Expr, Carried] = {}
    arrivals: dict[Expr, Stop] = {}
    # An event that asks for an early time is aimed at through that draw, which a stop would hide.
    tests = [node for node in postorder([query.subject, query.given]) if node.op in ("lt", "le")]
    capped = {test.args[0] for test in tests if test.args[1].known}

    def by_stops(time: Expr) -> Expr:
        def is_arrival(node: Expr) -> bool:
            return node not in capped and _is_drawn(model, node, whole)

        ends = postorder([time], lambda node: node.op != "min" or node.known or is_arrival(node))
        drawn = {end: Stop(variable("drawn time"), model.clock >= end, ()) for end in ends if is_arrival(end)}
        return substitute(time, {end: arrivals.setdefault(end, stop).var for end, stop in drawn.items()})

    def plain(reading: Reading) -> Reading:
        time, source = reading.time, reading.source
        if time.op == "sub" and time.args[0] in model.stops and time.args[1].value == 1 and source in state:
            lagging = Carried(variable(f"{source.data} a step before"), state[source].initial, source)
            return replace(reading, source=earlier.setdefault(source, lagging).var, time=time.args[0])
        return replace(reading, time=by_stops(time))

    observers = [plain(each) if isinstance(each, Reading) and each in odd else each for each in model.observers]
    if not earlier and not arrivals:
        return model
    return replace(model, state=(*model.state, *earlier.values()), observers=(*arrivals.values(), *observers))


def needed_stops(dynamics: Dynamics, event: Expr) -> list[Expr]:
    """The stops without which the event cannot happen."""
    holds = Decider(dynamics.observers, dynamics.model.clock)(event).value
    stops = [each.var for each in dynamics.observers if isinstance(each, Stop)]
    return [stop for stop in stops if substitute(holds, {stop: INF}).value == 0]


def _is_drawn(model: Model, time: Expr, whole: Collection[Expr]) -> bool:
    """A finite whole number that the draws of time 0 decide."""
    if time.known or not is_whole(time, whole) or reads(time, {each.var for each in model.observers}):
        return False
    nodes = postorder([time], is_known)
    numbers = [float(node) if node.known else node.data.values for node in nodes if node.known or node.op == "lookup"]
    return all(np.isfinite(each).all() for each in numbers)


def _as_compound_sum(model: Model, query: Query) -> tuple[Model, Query] | None:
    """Walks with like and independent steps, all read after the same drawn number of them."""
    used = _observers(model, query)
    readings = [each for each in used if isinstance(each, Reading) and not each.time.known]
    if not readings or len(readings) < len(used):
        return None
    roots = [query.subject, query.given]
    waiting = dependents(roots, {each.var for each in readings})
    if any(node.is_bool and not node.known and node not in waiting for node in postorder(roots, is_known)):
        return None  # a test of time 0 may spare a path its steps
    count, state, whole = readings[0].time, {each.var: each for each in model.state}, Supports(model).whole
    added = {var: amount for var, each in state.items() if (amount := increment(each)) is not None}
    if not _is_drawn(model, count, whole) or any(
        each.time is not count or each.source not in added for each in readings
    ):
        return None
    items = tuple(added[each.source] for each in readings)
    if not {model.clock, *state}.isdisjoint(variables(*items, *expressions(model.step))):
        return None
    drawn = {var for statement in flatten(model.step) for var in statement.writes()}
    smooth = {var for var in drawn if var not in whole}
    if query.kind == "expect" and any(node.op in ("lt", "le") and reads(node, smooth) for node in postorder(items)):
        return None  # a rare switch that decides the mean is looked for in a step, and not in a sum
    if not all(may_be_reordered(item, drawn, whole) for item in items):
        return None
    sums = tuple(outcome(each.var.data) for each in readings)
    adding = CompoundSum(sums, model.step, items, count, TRUE, readings[0].span)
    summed = Substitution(
        {each.var: state[each.source].initial + total for each, total in zip(readings, sums, strict=True)}
    )
    static = replace(model, start=(*model.start, adding), step=(), state=(), observers=(), links=(), score=None)
    checks = cast("tuple[Check, ...]", rewritten(query.checks, summed))
    return static, replace(query.rewritten(summed), checks=checks)
