"""One exponential twist: the saddle point, the Lundberg root, or Collamore's best tilt for a convex set."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.analysis.efficiency import unconfined
from rarelang.analysis.landscape import Landscape
from rarelang.ir.expr import Expr
from rarelang.methods.job import Job
from rarelang.methods.light import landscape_of, single_verdict
from rarelang.methods.light_derivation import derive
from rarelang.methods.plan import Strategy
from rarelang.methods.twists import Twists


def steer(job: Job, event: Expr, landscape: Landscape | None = None) -> Strategy:
    landscape = landscape or landscape_of(job, event)
    point = landscape.points[[0]]
    is_only_region = len(landscape.reached) == 1
    if not is_only_region:  # paths must stay free to reach the other regions
        point = replace(point, theta=unconfined(point.theta))
    twists, verdict = Twists(job, event, landscape, point), single_verdict(landscape)
    return Strategy(
        "tilt",
        (twists.single(),),
        verdict,
        lambda: derive(landscape, point, np.ones(1)),
        step_limit=twists.step_limit,
        steps_per_path=twists.steps_per_path,
        log_bound=-float(point.rate[0])
        if is_only_region and not verdict.is_against and not landscape.dynamics.chain.variables
        else math.inf,
        better_method="mixture",
    )
