"""One exponential twist: the saddle point, the Lundberg root, or Collamore's best tilt for a convex set."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.analysis.large_deviations.efficiency import single_twist
from rarelang.analysis.large_deviations.rate_analysis import Landscape
from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import Expr
from rarelang.methods.tilting.derivation import derive
from rarelang.methods.tilting.policy import Twists
from rarelang.methods.tilting.verdicts import checked, landscape_of, single_verdict
from rarelang.planning.job import Job
from rarelang.planning.plan import Strategy


def steer(job: Job, event: Expr, landscape: Landscape | None = None, verdict: Verdict | None = None) -> Strategy:
    landscape = landscape or landscape_of(job, event)
    point = landscape.points[[0]]
    point = replace(point, theta=single_twist(landscape, point.theta))
    twists, verdict = Twists(job, event, landscape, point), verdict or single_verdict(landscape)
    strategy = Strategy(
        "tilt",
        (twists.single(),),
        verdict,
        lambda: derive(landscape, point, np.ones(1)),
        step_limit=twists.step_limit,
        steps_per_path=twists.steps_per_path,
        log_bound=-float(point.rate[0]) if _bounds_every_weight(landscape) else math.inf,
        better_method="mixture",
    )
    return checked(job, event, landscape, strategy)


def _bounds_every_weight(landscape: Landscape) -> bool:
    """Whether Chernoff's bound, exp(-rate), holds as it stands. An eigenfunction would add a factor to it."""
    only, *others = landscape.reached
    has_eigenfunction = len(landscape.dynamics.chain) > 1 or not landscape.recursion.is_additive
    if others or landscape.unreached or not only.is_polyhedral or landscape.is_timed(only):
        return False
    return not (only.region.is_passage and has_eigenfunction)
