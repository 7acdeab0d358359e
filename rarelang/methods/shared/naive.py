"""Plain Monte Carlo."""

from __future__ import annotations

from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import Expr
from rarelang.kernel.policy import PLAIN
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Strategy
from rarelang.planning.problem import Problem
from rarelang.support.budget import OPERATIONS_PER_SECOND, OverBudget

_COMMON = 0.1  # the share of plain paths from which no method is tried. Lower saves planning, and samples longer
_PROBES = 64  # paths that are run on to see whether they end. More sees rarer long ones, and takes longer
_LONGEST_PROBE = {"native": 3e7, "numpy": 1e5}  # steps. Longer serves slower paths, and wastes more on endless ones
_SELDOM = 0.02  # the share of paths that may run to the limit. More decides more paths, and slows the run
_FEWEST_PATHS = 512  # that the time must allow, if all run to the limit. More gives more paths, and cuts each sooner


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Plain paths, which apply to every event."""
    return Candidate(strategy(problem, pilots))


def is_common(problem: Problem, event: Expr, pilots: Pilots) -> bool:
    """Whether plain paths hit the event so often that steering could gain little."""
    paths = pilots.plain_paths(problem, event)
    return bool(paths["value"].mean() >= _COMMON and paths.undecided.mean() < _SELDOM)


def strategy(problem: Problem, pilots: Pilots) -> Strategy:
    """Plain paths, with a step limit. It needs no budget once the first have run, so there is always a plan."""
    step_limit, steps_per_path = pilots.once("path lengths", problem, lambda own: _path_lengths(problem, own))
    verdict = Verdict("undetermined", "plain paths are unbiased, and need about 1 / p of them for each hit")
    return Strategy("naive", (PLAIN,), verdict, step_limit=step_limit, steps_per_path=steps_per_path)


def _path_lengths(problem: Problem, pilots: Pilots) -> tuple[float, float]:
    """A step limit, and the mean length of a path. The limit is raised for as long as that lets more paths end."""
    if problem.fixed_length is not None:
        return problem.fixed_length + 1, problem.fixed_length
    paths, latest = pilots.plain_paths(problem), problem.latest_time
    kernel, work = paths.kernel, pilots.engine.deadline.seconds * OPERATIONS_PER_SECOND
    longest = min(_LONGEST_PROBE[pilots.engine.target], work / max(kernel.work(0, _FEWEST_PATHS), 1))
    while paths.undecided.any():
        steps = paths[kernel.steps]
        limit, ended = steps.max(), steps[~paths.undecided]
        has_gone_quiet = len(ended) > 0 and ended.max() < limit / 30
        if limit > latest and (has_gone_quiet or limit >= longest):
            # A few long paths among many short ones cost little, and may yet end.
            is_seldom = paths.undecided.mean() < _SELDOM
            return max(limit, min(STEP_LIMIT, longest) if is_seldom else 0), paths.steps / paths.count
        limit = max(min(30 * limit, longest), latest + 1)
        try:
            paths = pilots.paths(kernel, _PROBES if limit < longest else _PROBES // 8, limit, limit)
        except OverBudget:
            return limit, limit
    return max(STEP_LIMIT, 1000 * float(paths[kernel.steps].max()), latest + 1), paths.steps / paths.count
