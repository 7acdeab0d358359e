"""One query from plan to estimate, within its time, and with whatever there is so far if it is cut short."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import ModelError, UsageError
from rarelang.methods.selection.registry import AUTO
from rarelang.model.model import Model, Query
from rarelang.planning.execution import Outcome, execute, log_efficiency
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.report.results import Estimate
from rarelang.running.options import Options
from rarelang.running.plan_cache import remembered
from rarelang.running.planning import another_method_may_help, fallen_back, planned
from rarelang.running.solving import LAST_TRY, solved_if_cheap
from rarelang.sampling.summary import Summary
from rarelang.support import faults
from rarelang.support.budget import Halted
from rarelang.support.deadline import Deadline

UNPLANNED = Verdict("undetermined", "planning did not finish")


class Run(NamedTuple):
    estimate: Estimate
    outcome: Outcome
    deadline: Deadline  # which tells how it ended


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. `results` are those of a run or a sweep so far, with the estimate that was under way."""

    def __init__(self, results: Any) -> None:
        super().__init__()
        self.results = results


class ClusterLost(UsageError):
    """The cluster failed during a run. `results` are as after Ctrl-C."""

    def __init__(self, cause: str, results: Any = None) -> None:
        super().__init__(cause)
        self.results = results


@contextlib.contextmanager
def _locating_faults(query: Query) -> Iterator[None]:
    """What no method's guard has caught still reaches the user as a located error."""
    try:
        yield
    except MemoryError:
        raise ModelError(
            "the machine ran out of memory for this estimate", query.span, "make the model smaller"
        ) from None
    except Exception as error:
        message = f"this estimate broke down ({faults.described(error)})"
        raise ModelError(message, query.span, faults.ADVICE) from error


def plan_only(model: Model, query: Query, method: str, options: Options, *, may_solve: bool = False) -> Plan:
    """The frozen plan of a query, with no run."""
    problem = Problem(model, query, options.goal, method != AUTO)
    with options.engine(query.name, model=model) as engine, _locating_faults(query):
        try:
            return engine.deadline.supervise(lambda: planned(problem, method, Pilots.of(engine), may_solve=may_solve))
        except Halted:
            if engine.deadline.was_interrupted:
                raise KeyboardInterrupt from None
            if engine.deadline.failure:
                raise ClusterLost(engine.deadline.failure) from None
            message = f"not even plain paths could be run in {options.max_time:g} s"
            raise ModelError(message, query.span, "make the model smaller") from None


def estimate(
    model: Model,
    query: Query,
    method: str,
    options: Options,
    plan: Plan | None = None,
    *,
    watch: Callable[[Summary], None] | None = None,
    warm_start: WarmStart | None = None,
    loading: float = 0.0,
    purpose: str = "",
) -> Run:
    """`loading` seconds of its time have gone already. Runs for different purposes have independent seeds."""
    began, problem = time.perf_counter(), Problem(model, query, options.goal, method != AUTO, warm_start)
    outcome, is_open_choice = nothing(query.kind, "running the first plain paths"), method == AUTO and plan is None
    with options.engine(query.name + purpose, loading, model) as engine, _locating_faults(query):
        pilots, deadline, engine.watch = Pilots.of(engine), engine.deadline, watch
        derive = functools.partial(planned, problem, method, pilots, may_solve=options.goal.samples is None)
        try:
            plan = frozen = plan or deadline.supervise(
                derive if warm_start else lambda: remembered(problem, method, engine, derive)
            )
            outcome, ready, compiling = nothing(query.kind, "sampling"), time.perf_counter(), engine.compile_seconds
            outcome = deadline.supervise(lambda: execute(problem, frozen, engine))
            if is_open_choice and outcome.status == "unreliable" and options.goal.samples is None:
                with contextlib.suppress(Halted):
                    if (other := deadline.supervise(lambda: solved_if_cheap(problem, pilots, LAST_TRY))) is not None:
                        plan, outcome = other, execute(problem, other, engine)
            if is_open_choice and another_method_may_help(problem, plan, outcome) and not deadline.halt.is_set:
                with contextlib.suppress(Halted, ModelError):
                    plan, outcome = deadline.supervise(functools.partial(fallen_back, problem, plan, outcome, pilots))
        except Halted:
            if model.meter is not None and not deadline.halt.is_set:
                text = "the calls ran out before any path had finished; raise --max-calls"
                outcome = replace(outcome, concerns=(Concern("no-samples", text),))
            ready, compiling = time.perf_counter(), engine.compile_seconds
    sampling = time.perf_counter() - ready - (engine.compile_seconds - compiling)
    seconds = {"compile": engine.compile_seconds, "plan": ready - began - compiling, "sample": sampling}
    pilot_samples = plan.pilot_samples if plan else pilots.account.samples
    calls = model.meter.count if model.meter else 0
    if options.verify and plan is not None and not (deadline.was_interrupted or deadline.failure):
        from rarelang.running.verifying import checked

        began = time.perf_counter()
        left = replace(options, max_calls=options.max_calls and options.max_calls - calls)
        with left.engine(f"{query.name}{purpose}, again", model=model) as engine, _locating_faults(query):
            pilots, deadline = Pilots.of(engine), engine.deadline
            outcome = checked(Problem(model, query, options.goal), plan, outcome, pilots)
        calls += model.meter.count if model.meter else 0
        seconds["verify"], pilot_samples = time.perf_counter() - began, pilot_samples + pilots.account.samples
    found = Estimate.of(
        query.name,
        query.shown_kind,
        outcome := _with_its_ending(outcome, deadline),
        method=plan.method if plan else method,
        verdict=plan.verdict if plan else UNPLANNED,
        pilot_samples=pilot_samples,
        log_efficiency=log_efficiency(plan, outcome.summary) if plan else math.nan,
        causes=plan.causes if plan else (),
        seconds={phase: round(spent, 6) for phase, spent in seconds.items()},
    )
    return Run(replace(found, calls=calls if model.meter else None), outcome, deadline)


def _with_its_ending(outcome: Outcome, deadline: Deadline) -> Outcome:
    if not (deadline.was_interrupted or deadline.failure):
        return outcome
    name, cause = "interrupted", "the run was stopped by hand, and"
    if deadline.failure:
        name, cause = "cluster-lost", f"{deadline.failure};"
    others = (concern for concern in outcome.concerns if concern.name not in ("budget", "no-samples", "planning-cut"))
    concern = Concern(name, f"{cause} this is what it had so far", is_fatal=False)
    status = "imprecise" if outcome.status == "ok" else outcome.status
    return replace(outcome, status=status, concerns=(concern, *others))


def nothing(kind: str, stage: str) -> Outcome:
    """The outcome when time runs out in that stage, with no path finished."""
    concern = Concern("no-samples", f"time ran out while {stage}, before any path had finished; raise --max-time")
    return Outcome(Summary(low=0.0, high=1.0) if kind == "prob" else Summary(), "unreliable", (concern,))
