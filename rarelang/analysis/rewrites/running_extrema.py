"""A running maximum is above a level just when what it tracks has passed that level, which theory can aim at."""

from __future__ import annotations

from dataclasses import replace

from rarelang.analysis.structure.supports import Supports, increment
from rarelang.ir.expr import INF, Expr, apply, variable
from rarelang.ir.graph import postorder, reads, substitute, variables
from rarelang.ir.statements import Carried
from rarelang.model.model import Model, Query, Stop


def tracked_by(state: Carried) -> Expr | None:
    """The value whose running maximum or minimum this is."""
    if state.next.op not in ("max", "min") or state.var not in set(state.next.args):
        return None
    value = state.next.args[state.next.args[0] is state.var]
    return None if reads(value, {state.var}) else value


def _of_new_state(model: Model, record: Carried, value: Expr) -> Expr | None:
    """A value of the step as a function of the state after it, if it is one."""
    stand_ins = {each.next: variable("new") for each in model.state if each is not record and each.next.rank}
    after = substitute(value, stand_ins)
    if not set(stand_ins.values()).issuperset(variables(after)):
        return None
    return substitute(after, {stand_ins[each.next]: each.var for each in model.state if each.next in stand_ins})


def _as_passage(model: Model, test: Expr) -> tuple[Stop, Expr] | None:
    side = int(test.args[0].known)
    reading, level = model.readings.get(test.args[side]), test.args[1 - side]
    if reading is None or not (level.known and reading.time.known):
        return None
    record = next((each for each in model.state if each.var is reading.source), None)
    value = None if record is None else tracked_by(record)
    if record is None or value is None or (current := _of_new_state(model, record, value)) is None:
        return None
    is_passage = (record.next.op == "max") == bool(side)  # and otherwise the test says that there was none

    def passed(value: Expr) -> Expr:
        holds = apply(test.op, *((level, value) if side else (value, level)))
        return holds if is_passage else ~holds

    at_start = model.at_time_zero(current)
    if passed(record.initial).value != 0 or passed(at_start).value != 0:
        return None
    stop = Stop(variable(f"passage of {record.var.data}"), passed(current), ())
    return stop, stop.var <= reading.time if is_passage else stop.var > reading.time


def _as_passage_of_a_total(model: Model, test: Expr) -> tuple[Stop, Expr] | None:
    """A total that never falls is its own running maximum. At a fixed time, theory aims at it as it is."""
    level, reading = test.args[0], model.readings.get(test.args[1])
    if reading is None or not level.known or reading.time not in model.stops:
        return None
    amount = next((increment(each) for each in model.state if each.var is reading.source), None)
    if amount is None or model.embedding is not None or not Supports(model).in_step()(amount).low >= 0:
        return None
    if reads(model.stops[reading.time].condition, {reading.source}):  # an overshoot, whose stop is the passage
        return None
    stop = Stop(variable(f"passage of {reading.source.data}"), apply(test.op, level, reading.source), ())
    return stop, (stop.var <= reading.time) & (reading.time < INF)


def with_passages(model: Model, query: Query) -> tuple[Model, Query]:
    """Each test of a running extreme against a fixed level becomes a deadline on a new stop."""
    tests = [node for node in postorder([query.subject, query.given]) if node.op in ("lt", "le")]
    passages = {test: _as_passage(model, test) or _as_passage_of_a_total(model, test) for test in tests}
    found = {test: passage for test, passage in passages.items() if passage is not None}
    if not found:
        return model, query
    events = {test: event for test, (_, event) in found.items()}
    return (
        replace(model, observers=(*model.observers, *(stop for stop, _ in found.values()))),
        query.rewritten(lambda root: substitute(root, events)),
    )
