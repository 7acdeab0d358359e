"""Rare outcomes inside a model, such as a catastrophe in one step of 1e8, which may pay enough to decide a mean."""

from __future__ import annotations

from dataclasses import replace

from rarelang.analysis.counters import ANY_OUTCOME, Counter, rare_counts, with_counters
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import ZERO, Expr, constant, outcome, select, variable
from rarelang.ir.graph import variables
from rarelang.ir.statements import Block, Carried, Statement
from rarelang.methods.job import Job
from rarelang.model.model import CompoundSum, Model, Reading

_SEEN_ENOUGH = 5  # plain paths
_MOST_EVENTS = 8


def has_rare_outcomes(job: Job) -> bool:
    return bool(_counting(job)[1])


def unseen_outcomes(job: Job) -> tuple[Job, list[Expr]]:
    """The job on a model that counts rare outcomes, and the events that one which plain paths hardly see occurs."""
    roots = (job.query.subject, job.query.given)
    times = {job.model.readings[var].time for var in variables(*roots) if var in job.model.readings}
    if job.fixed_length is None and len(times) != 1:
        return job, []
    end = times.pop() if job.fixed_length is None else constant(job.fixed_length)
    model, counters = _counting(job)
    if len(counters) > _MOST_EVENTS:
        counters = [each for each in counters if each.name == ANY_OUTCOME]
    readings, events = [], []
    for counter in counters:
        count = counter.value
        if counter.is_walk:
            count = variable(f"{counter.name} at the end")
            readings.append(Reading(count, counter.value, end, job.query.span))
        events.append(count >= 1)
    if not 0 < len(events) <= _MOST_EVENTS:
        return job, []
    counting = job.on(replace(model, observers=(*model.observers, *readings)))
    events = [event for event in events if counting.supports.at_end(event).high]
    unseen = [event for event in events if counting.plain_paths_for(event)["value"].sum() < _SEEN_ENOUGH]
    return (counting, unseen) if unseen else (job, [])


def _counting(job: Job) -> tuple[Model, list[Counter]]:
    """The model with a count of each rare outcome that the value depends on, those among a sum's items too."""
    dynamics, counters = with_counters(job.dynamics(job.query.subject), job.query.subject, at_kinks=True)
    model, live = dynamics.model, {var for each in (*dynamics.start, *dynamics.step) for var in each.writes()}
    start, at_start = _counting_items(model.start, live, job.supports.start)
    step, in_step = _counting_items(model.step, live, job.supports.in_step())
    totals = {variable(name): count for name, count in in_step}
    walks = [Carried(var, ZERO, var + count) for var, count in totals.items()]
    counters += [Counter(name, count, False) for name, count in at_start]
    counters += [Counter(each.var.data, each.var, True) for each in walks]
    return replace(model, start=start, step=step, state=(*model.state, *walks)), counters


def _counting_items(block: Block, live: set[Expr], bounds: Bounds) -> tuple[Block, list[tuple[str, Expr]]]:
    statements: list[Statement] = []
    found = []
    for each in block:
        if isinstance(each, CompoundSum) and not live.isdisjoint(each.targets):
            for name, count in rare_counts(each.body, each.items, bounds, [], at_kinks=True):
                each = replace(each, targets=(*each.targets, total := outcome(name)), items=(*each.items, count))
                found.append((name, select(each.guard, total, 0)))
        statements.append(each)
    return tuple(statements), found
