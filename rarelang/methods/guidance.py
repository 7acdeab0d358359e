"""What the general methods learn from plain paths before they start: the scale of the margins, and of the state."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rarelang.analysis.progress import Progress
from rarelang.ir.expr import Array, Expr, variable
from rarelang.kernel.policy import Policy
from rarelang.methods.job import Job
from rarelang.sampling.traces import Trace, trace

_PATHS = 1024
_MOST_LOOKS = 150
_MOST_WATCHED = 200


@dataclass(frozen=True)
class Guidance:
    progress: Progress
    plain: Trace
    gauges: dict[Expr, Expr]  # for each state variable and gap, its column in `plain`
    horizon: float  # inf where the event has no deadline
    ends_by_itself: bool

    def seen(self, value: Expr) -> Array:
        values = self.plain[self.gauges[value]]
        return values[np.isfinite(values)]


def guidance_of(job: Job, event: Expr) -> Guidance:
    return job.once(("guidance", event), lambda: _survey(job, event))


def _survey(job: Job, event: Expr) -> Guidance:
    dynamics = job.dynamics(event)
    progress = Progress(dynamics, event)
    first = job.plain_paths_for(event)
    longest = float(np.quantile(first[first.kernel.steps], 0.995))
    gaps = progress.gaps[:_MOST_WATCHED]
    watched = list(dict.fromkeys([*(each.var for each in dynamics.state[:_MOST_WATCHED]), *gaps, *job.model.links]))
    gauges = {value: variable("gauge") for value in watched}
    kernel = job.kernel(Policy(gauges={column: value for value, column in gauges.items()}), event)
    count = int(np.clip(4e6 / max(longest, 1), 128, _PATHS))
    plain = trace(job.engine, kernel, count, list(gauges.values()), longest, max(math.ceil(longest / _MOST_LOOKS), 1))

    scales = {}
    for gap in gaps:
        peaks = (
            plain.highest(np.nan_to_num(plain[gauges[gap]], nan=-np.inf))
            if dynamics.model.stops
            else plain[gauges[gap]][plain.time == plain.time.max()]
        )
        low, middle, high = np.quantile(np.nan_to_num(peaks, nan=0, posinf=0, neginf=0), [0.16, 0.5, 0.84])
        scales[gap] = float(max(abs(middle), (high - low) / 2)) or 1.0
    progress.scales = scales
    is_endless = any(demand.deadline == math.inf for route in progress.routes for demand, _ in route.passages)
    has_deadline = not is_endless or (
        job.latest_time > 0
        and longest <= job.latest_time
        and not first.undecided.any()
        and (first[first.kernel.steps] == longest).mean() > 0.3
    )
    ends = not first.undecided.any() or has_deadline
    return Guidance(progress, plain, gauges, job.latest_time if has_deadline else math.inf, ends)
