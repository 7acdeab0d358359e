"""Design points for a model that calls the user's own code, found with as few calls as will do.

One batch of wide throws shows where the event lies. A search starts from the origin, and from each throw that the
points so far do not foresee. About each point the paths follow a normal law that is fitted to the curvature, as in SORM
(Breitung 1984).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from rarelang.analysis.events.margins import EventMargins
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import TRUE, Array, Expr, variable
from rarelang.ir.externs import FEW_CALLS
from rarelang.ir.graph import Substitution
from rarelang.laws.base import Invertible
from rarelang.methods.shared.normal_mixture import Lobe, normal_mixture
from rarelang.model.model import Draw
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Section, Strategy
from rarelang.planning.problem import Problem

NAME = "few-calls"
_THROWS, _OF_THE_CALLS = 3000, 0.25  # at most, and as a share of the calls for planning
_SPREADS = (2.0, 3.0, 4.0)  # of the throws, in standard deviations
_SLOPE_STEP, _CURVE_STEP = 1e-3, 0.3  # in scores. They are wide, since a simulator's last digits are noise
_MOST_CURVED, _MOST_SEARCHES = 30, 24  # draws for which a curvature is worth its calls, and starts
_ACCOUNTED = 0.75  # of its way to the event, which a point's surface must foresee for a throw
_VARIANCES = (0.05, 4.0)  # the least and the greatest, across a point's direction
_UNCURVED = 0.3  # of a point's paths keep the variance 1, in case the curvature misleads

Margin = Callable[[Array], Array]


class _Point(NamedTuple):
    distance: float
    direction: Array
    curvature: Array  # the surface lies at distance + z'Cz / 2 along the direction

    def progress(self, scores: Array) -> Array:
        """0 at the origin, and 1 on the surface."""
        return (scores @ self.direction - 0.5 * ((scores @ self.curvature) * scores).sum(axis=-1)) / self.distance

    def lobes(self) -> list[Lobe]:
        bends, axes = np.linalg.eigh(self.curvature)
        variances = np.clip(1 / np.maximum(1 + self.distance * bends, 1e-9), *_VARIANCES)
        log_mass = float(special.log_ndtr(-self.distance) + 0.5 * np.log(variances).sum())
        centre = (self.distance + 0.5 * max(bends @ variances, -1) + 0.5 / max(self.distance, 1)) * self.direction
        curved = Lobe(log_mass + math.log(1 - _UNCURVED), centre, axes * np.sqrt(variances))
        return [curved, Lobe(log_mass + math.log(_UNCURVED), self.distance * self.direction, None)]


def _margin_of(problem: Problem, event: Expr) -> tuple[Margin, list[Draw]]:
    """As a function of the draws' normal scores."""
    dynamics, at_scores = problem.dynamics(event), Substitution({})
    sites = [x for x in dynamics.start if isinstance(x, Draw) and isinstance(x.law, Invertible) and x.guard is TRUE]
    if dynamics.step or not sites or len(sites) < len(dynamics.start):
        raise NotApplicable("it needs an event of continuous draws alone, all made at time 0")
    scores = [variable("score") for _ in sites]
    for site, z in zip(sites, scores, strict=True):
        at_scores.add(site.target, site.law.at_score(z, *map(at_scores, site.args)))  # type: ignore[attr-defined]
    function = Function(scores, [at_scores(problem.model.at_time_zero(EventMargins(dynamics, event).of_state()))])
    return lambda rows: function.stacked(*rows.T)[:, 0], sites


def _nearest(margin: Margin, start: Array, scale: float) -> tuple[Array, Array] | None:
    """A point of the event that is nearer to the origin than any about it, and the slope of the margin there."""
    values, slopes = dict[bytes, float](), dict[bytes, Array]()

    def value(z: Array) -> float:
        if (key := z.tobytes()) not in values:
            values[key] = float(margin(z[None])[0]) / scale
        return values[key]

    def slope(z: Array) -> Array:
        if (key := z.tobytes()) not in slopes:
            slopes[key] = (margin(z + _SLOPE_STEP * np.eye(len(z))) / scale - value(z)) / _SLOPE_STEP
        return slopes[key]

    inside, bounds = {"type": "ineq", "fun": value, "jac": slope}, [(-37, 37)] * len(start)
    options = {"maxiter": 30, "ftol": 3e-3}
    z = optimize.minimize(
        lambda z: (z @ z / 2, z), start, jac=True, constraints=inside, bounds=bounds, options=options
    ).x
    size = float(np.linalg.norm(found := slope(z)))
    return (z, scale * found) if 0 < size < math.inf and abs(value(z)) < 0.05 * size and z @ found > 0 else None


def _point_at(margin: Margin, z: Array, slope: Array) -> _Point:
    distance, size = float(np.linalg.norm(z)), len(z)
    across = linalg.null_space(z[None]).T if size <= _MOST_CURVED else np.zeros((0, size))
    first, second = np.triu_indices(len(across))
    steps = _CURVE_STEP * (across[first] + across[second]) / 2
    centre, *rest = margin(z + np.vstack([np.zeros(size), steps, -steps]))
    bends = np.zeros((len(across),) * 2)
    bends[first, second] = bends[second, first] = np.add(*np.split(np.array(rest), 2)) - 2 * centre
    hessian = (2 * bends - np.add.outer(np.diag(bends), np.diag(bends)) / 2) / _CURVE_STEP**2
    return _Point(distance, z / distance, np.nan_to_num(-across.T @ hessian @ across / (slope @ z / distance)))


def _points(margin: Margin, throws: Array, calls_left: Callable[[], float]) -> tuple[list[_Point], int]:
    """And the number of throws in the event that none of them accounts for."""
    size, (at_origin, *margins) = throws.shape[1], margin(np.vstack([np.zeros(throws.shape[1]), throws]))
    if not -math.inf < at_origin < 0:
        raise NotApplicable("the event holds at the median of the draws")
    progress, points = np.nan_to_num(1 - np.array(margins) / at_origin), list[_Point]()
    reach, is_open = np.linalg.norm(throws, axis=1) / np.clip(progress, 1e-9, 1), progress > 0
    cost = 12 * (size + 1) + size**2 * (size <= _MOST_CURVED)

    def adds_a_point(found: tuple[Array, Array] | None) -> bool:
        if found is None or any(np.linalg.norm(found[0] - x.distance * x.direction) <= 0.5 for x in points):
            return False
        points.append(_point_at(margin, *found))
        return True

    if calls_left() > 2 * cost:  # wide throws miss a way that is narrow in many directions
        adds_a_point(_nearest(margin, np.zeros(size), -at_origin))
    for _ in range(_MOST_SEARCHES):
        foreseen = np.max([each.progress(throws) for each in points], axis=0) if points else np.zeros(len(throws))
        is_open &= (foreseen < _ACCOUNTED * np.minimum(progress, 1)) & ((progress > _ACCOUNTED) | (not points))
        if not is_open.any() or calls_left() < cost:
            break
        row = int(np.argmin(np.where(is_open, reach + 1e3 * (progress < 1), np.inf)))
        found, is_open[row] = _nearest(margin, throws[row] / np.clip(progress[row], 0.3, 1), -at_origin), False
        if found is None:
            is_open[row], reach[row] = progress[row] >= 1, np.inf  # it stays unaccounted for, and is tried last
        elif not adds_a_point(found):  # so are the throws that lie further out the same way
            is_open &= throws @ throws[row] < 0.9 * np.linalg.norm(throws, axis=1) * np.linalg.norm(throws[row])
    for opposite in [-each.distance * each.direction for each in points]:  # as where a load may have either sign
        is_foreseen = any(each.progress(opposite) > _ACCOUNTED for each in points)
        if not is_foreseen and calls_left() > cost and margin(opposite[None])[0] > (1 - _ACCOUNTED) * at_origin:
            adds_a_point(_nearest(margin, opposite, -at_origin))
    return points, int(np.count_nonzero(is_open & (progress >= 1)))


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    if (meter := problem.model.meter) is None:
        raise NotApplicable("the model has no extern fn")
    (margin, sites), rng = _margin_of(problem, event), np.random.default_rng(pilots.streams.seed())
    spreads = np.resize(_SPREADS, int(max(min(_THROWS, _OF_THE_CALLS * meter.left_to_plan), 3)))
    throws = spreads[:, None] * rng.standard_normal((len(spreads), len(sites)))
    spare = 0.1 * meter.cap if meter.cap < math.inf else 0  # for its pilot
    points, unaccounted = _points(margin, throws, lambda: meter.left_to_plan - spare)
    if not points:
        raise NotApplicable("no search reached the event; let the function return how far it is from failing")
    depths = np.arange(0, 37, 0.1)
    depth = depths[special.ndtr(-depths[:, None] / spreads).sum(axis=1) >= 3].max(initial=0)  # seen 19 times in 20
    text = f"{len(throws):,} wide throws would have met any flat way of a chance above {special.ndtr(-depth):.0e}"
    is_limited, concerns = meter.cap < FEW_CALLS, []
    if is_limited:
        is_deep = depth > min(each.distance for each in points)
        concerns += [Concern("limited-search", f"{text}, but maybe no narrow one; raise --max-calls", not is_deep)]
        text = f"{unaccounted} of the throws met the event where no design point foresees it; raise --max-calls"
        concerns += [Concern("missed-region", text)] * bool(unaccounted)
    lines = [f"{len(points)} design points, at the distances {', '.join(f'{x.distance:.2f}' for x in points[:12])}"]
    strategy = Strategy(
        NAME,
        (normal_mixture(sites, [lobe for each in points for lobe in each.lobes()]),),
        Verdict("undetermined", "the design points come from a search"),
        lambda: [Section("Design points", [*lines, "about each, a normal law is fitted to the curvature"])],
        steps_per_path=0,
        concerns=tuple(concerns),
        is_complete=is_limited,
    )
    return Candidate(strategy)
