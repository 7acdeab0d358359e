"""One query from plan to estimate, within its time, and with whatever there is so far if it is cut short."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from rarelang.analysis.rewrites.null_events import without_null_events
from rarelang.analysis.rewrites.random_times import with_plain_times
from rarelang.analysis.rewrites.running_extrema import with_passages
from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.diagnostics.concerns import Concern, falls_short
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import ModelError
from rarelang.model.model import Model, Query
from rarelang.planning.execution import Outcome, execute, log_efficiency
from rarelang.planning.job import Job, counted_work
from rarelang.planning.plan import Plan
from rarelang.report.progress import Bar
from rarelang.report.results import Estimate, Results, plain_parameters
from rarelang.running.options import Options
from rarelang.running.plan_cache import remembered
from rarelang.sampling.summary import Summary
from rarelang.targets.executable import Halted

_OF_THE_METHOD = {"few-hits", "heavy-weights", "dominant-path", "unstable-batches", "missed-region"}

Task = tuple[Query, str, Plan | None]
"""A query, the method asked for, and its plan if that is already frozen."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. `results` are those of a run or a sweep so far, with the estimate that was under way."""

    def __init__(self, results: Any) -> None:
        super().__init__()
        self.results = results


def _settled(job: Job) -> tuple[Job, bool]:
    """The job in the form that the methods take, and whether it tested for a single point."""
    model, query = without_null_events(job.model, job.query)
    had_single_point = model is not job.model or query is not job.query
    model, query = with_plain_times(*with_passages(model, query))
    return job if model is job.model and query is job.query else job.on(model, query), had_single_point


def _planned(asked: Job, method: str) -> Plan:
    with asked.engine.compiling():
        import numpy.ma  # NumPy loads these two on first use, which is no part of planning
        import numpy.random  # noqa: F401

        from rarelang.queries.planner import plan_query  # a stored plan needs none of the methods

    job, had_single_point = _settled(asked)
    if not job.supports.at_end(job.query.given).high:
        hint = "no value that the draws can take meets it, or only a single point of a continuous value does"
        raise ModelError("the condition can never hold", job.query.span, hint)
    plan = plan_query(job, method)
    if had_single_point and plan.exact != 1:
        text = "a continuous value equals any one number with probability 0, and is taken to miss it; ask for a range"
        plan = replace(plan, concerns=(*plan.concerns, Concern("single-point", text, is_fatal=False)))
    plain, engine = job.plain_paths, job.engine
    return replace(
        plan,
        pilot_samples=engine.pilot_samples,
        pilot_steps=engine.pilot_steps,
        plain_work=counted_work(plain.kernel, plain.count, plain.steps) / plain.count,
        witness=job.second_summary,
    )


def _another_method_may_help(job: Job, outcome: Outcome) -> bool:
    causes = {concern.name for concern in outcome.concerns if concern.is_fatal}
    has_another = job.asks_only_probability or job.query.kind == "expect"
    return bool(causes) and causes <= _OF_THE_METHOD and has_another and not job.engine.halt.is_set


def _fallen_back(job: Job, failed: Plan, first: Outcome) -> tuple[Plan, Outcome]:
    """The choice is made again: without the method that failed, or for a mean in layers.

    Its result stands if the first saw nothing more.
    """
    job.engine.pilot_samples = failed.pilot_samples + first.summary.samples
    job.engine.pilot_steps = failed.pilot_steps + first.summary.steps
    is_mean = job.query.kind == "expect"
    again = Job(
        job.model, job.query, job.engine, job.goal, barred="" if is_mean else failed.method, is_known_skewed=is_mean
    )
    plan = _planned(again, "auto")
    is_new = len(plan.parts) > len(failed.parts) if is_mean else plan.method not in ("naive", failed.method)
    if not is_new or any(concern.is_fatal for concern in plan.concerns):
        return failed, first
    second = execute(job, plan)
    seen = first.summary if is_mean else replace(first.summary, error=0.0)
    if second.status == "unreliable" or falls_short(second.summary, seen):
        return failed, first
    cause = next(concern.name for concern in first.concerns if concern.is_fatal)
    successor = plan.method + ", in layers," * is_mean
    text = f"a run of {failed.method} was set aside for {cause}, and {successor} took over; --verify checks it"
    return plan, replace(second, concerns=(*second.concerns, Concern("fell-back", text, is_fatal=False)))


def plan_only(model: Model, query: Query, method: str, options: Options) -> Plan:
    with options.engine(query.name) as engine:
        try:
            return engine.supervise(lambda: _planned(Job(model, query, engine, options.goal, method != "auto"), method))
        except Halted:
            if engine.was_interrupted:
                raise KeyboardInterrupt from None
            message = f"no plan was found in {options.max_time:g} s"
            raise ModelError(message, query.span, "try --method naive") from None


def estimate(
    model: Model,
    query: Query,
    method: str,
    options: Options,
    plan: Plan | None = None,
    *,
    watch: Callable[[Summary], None] | None = None,
    warm_start: WarmStart | None = None,
) -> tuple[Estimate, bool]:
    """The estimate, and whether Ctrl-C cut it short."""
    began = time.perf_counter()
    outcome, is_open_choice = _nothing(query), method == "auto" and plan is None
    with options.engine(query.name) as engine:
        job, engine.watch = Job(model, query, engine, options.goal, method != "auto", warm_start=warm_start), watch
        derive = functools.partial(_planned, job, method)
        try:
            plan = frozen = plan or engine.supervise(derive if warm_start else lambda: remembered(job, method, derive))
            planned, compiling = time.perf_counter(), engine.compile_seconds
            outcome = engine.supervise(lambda: execute(job, frozen))
            if is_open_choice and _another_method_may_help(job, outcome):
                with contextlib.suppress(Halted, ModelError):
                    plan, outcome = engine.supervise(functools.partial(_fallen_back, job, plan, outcome))
        except Halted:
            planned, compiling = time.perf_counter(), engine.compile_seconds
    sampling = time.perf_counter() - planned - (engine.compile_seconds - compiling)
    seconds = {"compile": engine.compile_seconds, "plan": planned - began - compiling, "sample": sampling}
    pilot_samples, was_interrupted = plan.pilot_samples if plan else engine.pilot_samples, engine.was_interrupted

    if options.verify and plan is not None and not was_interrupted:
        from rarelang.queries.verification import second_opinion

        began = time.perf_counter()
        with options.engine(f"{query.name}, again") as engine:
            outcome = second_opinion(_settled(Job(model, query, engine, options.goal))[0], plan, outcome)
        seconds["verify"] = time.perf_counter() - began
        pilot_samples, was_interrupted = pilot_samples + engine.pilot_samples, engine.was_interrupted
    if was_interrupted:
        others = tuple(concern for concern in outcome.concerns if concern.name not in ("budget", "no-samples"))
        concern = Concern("interrupted", "the run was stopped by hand, and this is what it had so far", is_fatal=False)
        outcome = replace(
            outcome, status="imprecise" if outcome.status == "ok" else outcome.status, concerns=(concern, *others)
        )
    found = Estimate.of(
        query,
        outcome,
        method=plan.method if plan else method,
        verdict=plan.verdict if plan else Verdict("undetermined", "planning did not finish"),
        pilot_samples=pilot_samples,
        log_efficiency=log_efficiency(plan, outcome.summary) if plan else math.nan,
        seconds={phase: round(spent, 6) for phase, spent in seconds.items()},
    )
    return found, was_interrupted


def estimate_all(
    model: Model, tasks: Sequence[Task], options: Options, bar: Bar, warm_start: WarmStart | None = None
) -> Results:
    results = Results(model.file, plain_parameters(model.parameters), options.seed, ())
    for query, method, plan in tasks:
        try:
            found, was_interrupted = estimate(
                model, query, method, options, plan, watch=bar.begin(query.name), warm_start=warm_start
            )
        except KeyboardInterrupt:  # between two supervised phases
            raise Interrupted(results) from None
        results = replace(results, estimates=(*results.estimates, found))
        if was_interrupted:
            raise Interrupted(results)
    return results


def _nothing(query: Query) -> Outcome:
    concern = Concern("no-samples", "time ran out before any path had finished; raise --max-time")
    return Outcome(Summary(low=0.0, high=1.0) if query.kind == "prob" else Summary(), "unreliable", (concern,))
