"""A step that waits an exponential time and then jumps is a chain in continuous time, written out by hand."""

from __future__ import annotations

from dataclasses import replace

from rarelang.analysis.rewrites.own_clocks import with_one_clock, with_times_defined
from rarelang.ir.expr import INF, ONE, TRUE, ZERO, Expr, select, variable
from rarelang.ir.graph import dependents, is_known, postorder, reads, substitute, variables
from rarelang.ir.linear import added_to
from rarelang.ir.statements import Check, expressions
from rarelang.kernel.build import observers_of
from rarelang.laws.base import Discrete
from rarelang.laws.gamma import Exponential
from rarelang.model.model import Draw, Jumps, Model, Query, Reading, Stop, Transition


def in_real_time(model: Model, query: Query) -> tuple[Model, Query] | None:
    """The model with `jumps` in place of its step, if the query can be asked of that and all else is discrete."""
    if model.jumps is not None or model.embedding is not None or query.long_run:
        return None
    model, query = with_one_clock(model, query)
    waits = [
        x for x in model.step if not isinstance(x, Check) and not (isinstance(x, Draw) and isinstance(x.law, Discrete))
    ]
    wait = waits[0] if len(waits) == 1 else None
    if not (isinstance(wait, Draw) and isinstance(wait.law, Exponential) and wait.guard is TRUE):
        return None
    amounts = {x.var: added_to(x.var, x.next) for x in model.state if x.initial is ZERO}
    waited = {wait.target: TRUE, select(is_finite := _is_finite(wait), wait.target, INF): is_finite}
    now, is_finite = next(
        ((var, waited[x]) for var, x in amounts.items() if x is not None and x in waited), (None, TRUE)
    )
    if now is None:
        return None
    model = replace(model, step=with_times_defined(model.step, {now, wait.target}))
    place, state = model.step.index(wait), tuple(each for each in model.state if each.var is not now)
    checks = tuple(each for each in model.step[:place] if isinstance(each, Check))
    body = tuple(each for each in model.step if each is not wait and each not in checks)
    drawn = {var for each in body for var in each.writes()}
    read = variables(*expressions(model.step), *(each.next for each in state))
    if not {now, wait.target, model.clock}.isdisjoint(read) or not drawn.isdisjoint(
        variables(*wait.args, *expressions(checks))
    ):
        return None
    if (asked := _asked_in_real_time(model, query, now)) is None:
        return None
    rate = select(is_finite, 1 / wait.args[0], 0)
    checks += (Check(~((rate > 0) & (rate < INF)), "this wait has the rate {}", (rate,), wait.span),)
    transition = Transition(rate, body, {each.var: each.next for each in state}, wait.span)
    jumps = Jumps((transition,), {}, checks, wait.target, variable("jump"), wait.span)
    at_rest = tuple(replace(each, next=each.var) for each in state)
    return replace(model, step=(), state=at_rest, observers=asked[0], jumps=jumps), asked[1]


def _is_finite(wait: Draw) -> Expr:
    """Where its rate is 0, the model takes inf in place of the draw."""
    mean = wait.args[0]
    return mean.args[0] if mean.op == "select" and mean.args[2] is ONE else TRUE


def _deadline(stop: Stop, now: Expr) -> Expr | None:
    test = stop.condition
    return test.args[0] if test.op in ("lt", "le") and test.args[1] is now and (test.args[0].value or 0) > 0 else None


def _asked_in_real_time(model: Model, query: Query, now: Expr) -> tuple[tuple[Stop | Reading, ...], Query] | None:
    """Numbers of steps may only be compared. A step before the one that passes a deadline is a jump before that."""
    roots = [query.subject, query.given]
    used = observers_of(model, roots)
    deadlines = {x.var: time for x in used if isinstance(x, Stop) and (time := _deadline(x, now)) is not None}
    stops = {x.var: x for x in used if isinstance(x, Stop) and x.var not in deadlines}
    readings = {x.var: x for x in used if isinstance(x, Reading)}
    timers = {now, model.clock, *(each.var for each in used)}
    if any(reads(x.condition, timers) for x in stops.values()) or any(x.time not in stops for x in readings.values()):
        return None
    tests: dict[Expr, Expr] = {}
    for node in (each for each in postorder(roots, is_known) if each.op in ("lt", "le")):
        early, late = node.args
        if node.op == "lt" and early in stops and late in deadlines:
            tests[node] = early <= deadlines[late]
        elif node.op == "le" and early in deadlines and late in stops:
            tests[node] = ~(late <= deadlines[early])
        elif early in readings and readings[early].source is now and 0 < (late.value or 0) < float(INF):
            tests[node] = readings[early].time <= late
        elif all(each in stops or each.value == float(INF) for each in node.args):
            tests[node] = node
    if dependents(
        [substitute(root, dict.fromkeys(tests, variable("test") > 0)) for root in roots], {*stops, *deadlines}
    ):
        return None
    timed = [replace(x, source=model.clock) if isinstance(x, Reading) and x.source is now else x for x in used]
    asked = replace(query.rewritten(lambda root: substitute(root, tests)), checks=())
    return tuple(each for each in timed if each.var not in deadlines), asked
