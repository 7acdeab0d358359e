"""When a query is solved as a chain, and not sampled."""

from __future__ import annotations

import functools
import math

from rarelang.analysis.rewrites.real_time import in_real_time
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import InfiniteMean, ModelError
from rarelang.ir.expr import Array, Expr
from rarelang.ir.statements import flatten
from rarelang.kernel.build import observers_of
from rarelang.laws.base import Discrete
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.registry import EXACT
from rarelang.model.long_arrays import LONG
from rarelang.model.model import Draw, Repetition, Stop
from rarelang.planning.candidate import Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.sampling.summary import Summary
from rarelang.support import budget

_TOLERANCE = 1e-9  # where the method is named
_FINER = 1e-4  # than the error asked for, where `auto` chooses it

# Of the time of a run. More solves larger chains, and delays the sampling of those that are too large.
FIRST_TRY, LAST_TRY = 0.25, 0.9
_FOR_STEPS, _FOR_WALKS = 0.12, 0.01  # a model with steps may have a quick sampler, and one of walks surely has


def _tried(problem: Problem, pilots: Pilots, share: float, tolerance: float, *, is_patient: bool) -> Plan | Refusal:
    with pilots.engine.compiling():
        from rarelang.queries.exact import exact_plan

    @functools.cache
    def traps() -> dict[Expr, Array]:
        with pilots.engine.compiling():
            from rarelang.queries.long_run.planner import trapped_states

        return trapped_states(problem, pilots)

    with pilots.engine.deadline.planning(share) as own:
        own.most_bytes = 2 * budget.MOST_BYTES
        return attempt(EXACT, lambda: exact_plan(problem, tolerance, traps, is_patient=is_patient), 1.0)


def solved(problem: Problem, pilots: Pilots) -> Plan:
    """For `--method exact`."""
    found = _tried(problem, pilots, LAST_TRY, min(_TOLERANCE, problem.goal.rel_error or 1), is_patient=True)
    if isinstance(found, Plan):
        return found
    if found.error is not None:
        raise found.error
    reason = found.reason if found.kind != "cut" else "its states are too many for the time and the memory"
    raise ModelError(f"the method {EXACT} cannot apply: {reason}", problem.query.span, "leave the choice to auto")


def _dynamics(problem: Problem) -> Dynamics:
    query = problem.query
    return problem.dynamics(query.given & (query.subject if query.subject.is_bool else query.subject > 0))


def _has_only_walks(problem: Problem) -> bool:
    """Beside a few regimes. Then theory has a tilt."""
    dynamics = _dynamics(problem)
    return all(each.var in dynamics.walks for each in dynamics.continuous)


def _is_a_chain(problem: Problem) -> bool:
    """A quick test, which spares most models the loading of the solver."""
    model, query = problem.model, problem.query
    if model.embedding is not None or in_real_time(model, query) is not None:
        return True
    is_passage = any(isinstance(each, Stop) for each in observers_of(model, [query.subject, query.given]))
    if model.has_plates or not (is_passage or query.long_run or (model.step and not _has_only_walks(problem))):
        return False
    dynamics = _dynamics(problem)
    parts = list(flatten(dynamics.start + dynamics.step))
    return not any(
        isinstance(x, Repetition) or (isinstance(x, Draw) and not isinstance(x.law, Discrete)) for x in parts
    )


def _has_many_components(problem: Problem) -> bool:
    """That bear on the query. Their states are seldom few, and it takes seconds to find that out."""
    if (components := problem.model.components) is None:
        return False
    from rarelang.analysis.chains.product import variables_behind

    query = (model := components.source).queries[problem.query.name]
    roots = [query.subject, query.given]
    roots += [x.condition if isinstance(x, Stop) else x.source for x in observers_of(model, roots)]
    return len(variables_behind(model, roots)) >= LONG


def solved_if_cheap(problem: Problem, pilots: Pilots, share: float = FIRST_TRY) -> Plan | None:
    """Only sampling gives the shares of an event's causes, so that comes first where there are any."""
    query, is_first = problem.query, share == FIRST_TRY
    if query.others:
        return None
    is_path_of_steps = problem.model.embedding is None and not query.long_run
    if (
        not _is_a_chain(problem)
        or (is_first and _has_many_components(problem))
        or (query.causes and is_first and is_path_of_steps)
    ):
        return None
    if is_first and is_path_of_steps and (query.kind == "prob" or problem.fixed_length is not None):
        share = _FOR_WALKS if _has_only_walks(problem) else _FOR_STEPS
    found = _tried(problem, pilots, share, _FINER * (problem.goal.rel_error or 0.01), is_patient=not is_first)
    if isinstance(found, Refusal) and found.error is not None:
        if not is_path_of_steps:
            raise found.error
        if isinstance(found.error, InfiniteMean):  # scripts expect a flagged result of a model with steps
            verdict, cause = Verdict("undetermined", found.error.message), Concern("infinite-mean", found.error.message)
            return Plan(EXACT, (), verdict, list, (cause,), solved=Summary(math.inf, math.inf, 0.0, math.inf))
    is_precise = (
        isinstance(found, Plan)
        and found.solved is not None
        and not found.solved.error > (problem.goal.rel_error or 0.01) * abs(found.solved.value) > 0
    )
    return found if isinstance(found, Plan) and is_precise else None
