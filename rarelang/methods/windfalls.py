"""Rare outcomes inside a model, such as a catastrophe in one step of 1e8, which may pay enough to decide a mean."""

from __future__ import annotations

from dataclasses import replace

from rarelang.analysis.counters import with_counters
from rarelang.ir.expr import Expr, constant, variable
from rarelang.ir.graph import variables
from rarelang.methods.job import Job
from rarelang.model.model import Reading

_SEEN_ENOUGH = 5  # plain paths
_MOST_EVENTS = 8


def unseen_outcomes(job: Job) -> tuple[Job, list[Expr]]:
    """The job on a model that counts rare outcomes, and the events that one which plain paths hardly see occurs."""
    read = [job.model.readings[var] for var in variables(job.query.subject) if var in job.model.readings]
    if job.fixed_length is None or any(each.time.value != job.fixed_length for each in read):
        return job, []
    dynamics, counters = with_counters(job.dynamics(job.query.subject), job.query.subject)
    readings, events = [], []
    for counter in counters:
        count = counter.value
        if counter.is_walk:
            count = variable(f"{counter.name} at {job.fixed_length:g}")
            readings.append(Reading(count, counter.value, constant(job.fixed_length), job.query.span))
        events.append(count >= 1)
    if not 0 < len(events) <= _MOST_EVENTS:
        return job, []
    counting = job.on(replace(dynamics.model, observers=(*dynamics.model.observers, *readings)))
    events = [event for event in events if counting.supports.at_end(event).high]
    unseen = [event for event in events if counting.plain_paths_for(event)["value"].sum() < _SEEN_ENOUGH]
    return (counting, unseen) if unseen else (job, [])
