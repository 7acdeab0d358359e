"""Chan and Lai's mixture of twists: one for each dominating point, or a grid along a curved boundary."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rarelang.analysis.large_deviations.dominating_points import RELEVANT, Points
from rarelang.analysis.large_deviations.efficiency import cover
from rarelang.analysis.large_deviations.rate_analysis import Landscape
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.methods.shared import mixture_weights
from rarelang.methods.shared.mixture_weights import chances
from rarelang.methods.tilting.derivation import derive
from rarelang.methods.tilting.policy import Twists
from rarelang.methods.tilting.verdicts import checked, cover_verdict, landscape_of
from rarelang.planning.job import Job
from rarelang.planning.plan import Strategy

_MOST_TWISTS = 400
_MOST_TIMED_TWISTS = 40_000
_GRID_SPACING = 0.7  # in log likelihood ratio
_PILOT_STEPS = 2e6


def steer(job: Job, event: Expr, landscape: Landscape | None = None) -> Strategy:
    landscape = landscape or landscape_of(job, event)
    found = cover(landscape, _MOST_TWISTS, _GRID_SPACING)
    centres = _at_every_time(landscape, found.centres)
    twists, weights = Twists(job, event, landscape, centres), chances(centres.rate)
    if 1 < len(centres) <= 2 * _MOST_TWISTS:
        pilot = replace(twists.mixture(weights), extras=mixture_weights.end_values(twists.log_ratio))
        count = int(np.clip(min(40 * len(centres), _PILOT_STEPS / max(twists.steps_per_path, 1)), 1024, 8192))
        paths = job.engine.pilot(
            job.kernel(pilot, event),
            count,
            job.pilot_limit(twists.step_limit, twists.steps_per_path),
            twists.steps_per_path,
        )
        weights = mixture_weights.fitted_weights(paths, twists.log_ratio, weights)
    strategy = Strategy(
        "mixture",
        (twists.mixture(weights) if len(centres) > 1 else twists.single(),),
        cover_verdict(landscape, found),
        lambda: derive(landscape, centres, weights),
        step_limit=twists.step_limit,
        steps_per_path=twists.steps_per_path,
    )
    return checked(job, event, landscape, strategy)


def _at_every_time(landscape: Landscape, centres: Points) -> Points:
    """State that forgets its past can reach a barrier at any step, and each such step needs its own twist.

    The tilts change slowly, so a step that was not solved for borrows that of the next step that was.
    """
    parts = []
    for number in dict.fromkeys(centres.surface.tolist()):
        surface, own = landscape.surfaces[number], centres[centres.surface == number]
        if landscape.is_timed(surface):
            solved = np.unique(landscape.points.time[landscape.points.surface == number])
            sources = {landscape.coordinates[place].source for place in surface.used}
            is_confined_at_hit = any(each.time is None for each in surface.region.violations)
            forgets = is_confined_at_hit or not sources or not sources.issubset(landscape.dynamics.walks)
            before = np.concatenate([[solved[0] - 1], solved])[np.searchsorted(solved, own.time)]
            repeats = (
                (own.time - before).astype(int)
                if forgets and own.rate.min() < centres.rate[0] + RELEVANT
                else np.ones(len(own), int)
            )
            if repeats.sum() > _MOST_TIMED_TWISTS:
                raise NotApplicable("the deadline is too far off to aim a twist at each step before it")
            earlier = np.concatenate([np.arange(count) for count in repeats])
            own = own[np.repeat(np.arange(len(own)), repeats)]
            own = replace(own, time=own.time - earlier)
        parts.append(own)
    joined = Points.joined(parts)
    return joined[np.argsort(np.round(joined.rate, 6), kind="stable")]
