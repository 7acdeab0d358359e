"""Plain Monte Carlo."""

from __future__ import annotations

from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import Expr
from rarelang.kernel.policy import PLAIN
from rarelang.planning.job import Job
from rarelang.planning.plan import STEP_LIMIT, Strategy

_PROBES = 64
_LONGEST_PROBE = {"native": 3e7, "numpy": 1e5}


def steer(job: Job, event: Expr | None = None) -> Strategy:
    step_limit, steps_per_path = job.once("path lengths", lambda: _path_lengths(job))
    verdict = Verdict("undetermined", "plain paths are unbiased, and need about 1 / p of them for each hit")
    return Strategy("naive", (PLAIN,), verdict, step_limit=step_limit, steps_per_path=steps_per_path)


def _path_lengths(job: Job) -> tuple[float, float]:
    """A step limit, and the mean length of a path. The limit is raised for as long as that lets more paths end."""
    paths, longest = job.plain_paths, _LONGEST_PROBE[job.engine.target]
    if job.fixed_length is not None:
        return job.fixed_length + 1, job.fixed_length
    while paths.undecided.any():
        steps = paths[paths.kernel.steps]
        limit, ended = steps.max(), steps[~paths.undecided]
        has_gone_quiet = len(ended) > 0 and ended.max() < limit / 30
        if limit > job.latest_time and (has_gone_quiet or limit >= longest):
            # A few long paths among many short ones cost little, and may yet end.
            is_seldom = paths.undecided.mean() < 0.02
            return max(limit, min(STEP_LIMIT, longest) if is_seldom else 0), paths.steps / paths.count
        limit = max(min(30 * limit, longest), job.latest_time + 1)
        paths = job.engine.pilot(paths.kernel, _PROBES if limit < longest else _PROBES // 8, limit, limit)
    return max(
        STEP_LIMIT, 1000 * float(paths[paths.kernel.steps].max()), job.latest_time + 1
    ), paths.steps / paths.count
