"""The likeliest ways to an event, by optimisation from many starts in the space of the draws' normal scores."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np

from rarelang.analysis.events.margins import FAR, EventMargins, Route
from rarelang.analysis.structure.discretisation import tilted_mean
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import INF, ZERO, Array, Expr, constant, number, select, variable
from rarelang.ir.graph import Substitution, variables
from rarelang.ir.linear import gradient
from rarelang.ir.maths import clip, dot, equal, maximum, sqrt
from rarelang.ir.statements import Block
from rarelang.laws.base import Discrete, ExponentialFamily, Invertible
from rarelang.methods.design_points.scenarios import is_choice
from rarelang.model.model import Draw
from rarelang.support.records import record

MakeFunction = Callable[[Sequence[Expr], Sequence[Expr]], Callable[..., list[Array]]]

_ITERATIONS = 45  # more converges on more curved boundaries, and wastes longer on starts that never do
_MOST_MIRRORS = 8  # draws of a step whose signs are flipped. More finds more twins, and each costs a sweep
_PLANES = 5  # tangents kept. More finds corners of more sides, and slows each iteration
_LONGEST_MOVE = 4.0  # in standard deviations. More arrives sooner, and overshoots more
_ON_THE_BOUNDARY = 0.15  # in standard deviations. More keeps unfinished searches, whose shifts aim worse


def standard_deviation(site: Draw) -> Expr:
    """Of a site whose law has a cumulant."""
    return sqrt(tilted_mean(site, constant(1e-9))[1])


def _driven(block: Block) -> tuple[list[Draw], list[Expr], Substitution]:
    """Each draw as a smooth function of a score. A count is taken to be normal, which the weights later put right."""
    sites, scores, values = [], [], Substitution({})
    for site in block:
        is_count = isinstance(site, Draw) and isinstance(site.law, Discrete) and isinstance(site.law, ExponentialFamily)
        if (
            not isinstance(site, Draw)
            or site.law.name == "Bernoulli"
            or not (is_count or isinstance(site.law, Invertible))
        ):
            raise NotApplicable("a draw has no smooth scale along which to search")
        score = variable("score")
        if isinstance(site.law, Invertible):
            value = site.law.at_score(score, *site.args)
        else:
            value = clip(
                tilted_mean(site, constant(1e-9))[0] + standard_deviation(site) * score, *site.law.support(*site.args)
            )
        values.add(site.target, values(value))
        sites.append(site)
        scores.append(score)
    return sites, scores, values


class LimitState:
    """The margin of one route as a function of all the scores, with its gradient by a backward sweep.

    A start may ask for its first passage at one given time, which makes the margin smooth.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        event_margins: EventMargins,
        route: Route,
        horizon: int,
        of_a_step: MakeFunction = Function,
    ) -> None:
        model, self.horizon = dynamics.model, horizon
        self.start_sites, start_scores, at_start = _driven(
            tuple(each for each in dynamics.start if not is_choice(each))
        )
        choices = [each.writes()[0] for each in dynamics.start if is_choice(each)]
        self._outcomes = np.zeros(len(choices))
        self.step_sites, step_scores, in_step = _driven(dynamics.step)
        clock, aim = model.clock, variable("aim")
        if any(passage.must_wait for passage, _ in route.passages):
            raise NotApplicable("the event asks a path to stay somewhere, which has no likeliest way")
        peaks = {passage: variable("peak") for passage, _ in route.passages}
        final = Substitution(dict.fromkeys(model.stops, INF))(event_margins.of_route(route, peaks))
        readings = [model.readings[var] for var in variables(final) if var in model.readings]
        margins = {
            passage: Substitution(dict.fromkeys(model.stops, INF))(event_margins.of_stop(union))
            for passage, union in route.passages
        }
        if any(var in model.readings for var in variables(*margins.values())):
            raise NotApplicable("a stop reads the path at another time")
        known = {each.var for each in dynamics.state}
        kept = (
            [var for var in variables(final, *margins.values()) if var in dynamics.start_draws and var not in known]
            if horizon
            else []
        )

        def advanced(state: dict[Expr, Expr], old: Callable[[Expr], Expr]) -> list[Expr]:
            now, values = Substitution(state), list(state.values())[1:]
            for place, (passage, peak) in enumerate(peaks.items()):
                time = state[clock]
                is_due = (
                    select(aim < 0, time <= passage.deadline, equal(time, aim))
                    if place == 0
                    else time <= passage.deadline
                )
                values.append(select(is_due, maximum(old(peak), now(margins[passage])), old(peak)))
            for each in readings:
                is_due = equal(state[clock], each.time if each.time.known else select(aim < 0, horizon, aim))
                values.append(select(is_due, now(each.source), old(each.var)))
            return values

        carried = [*(each.var for each in dynamics.state), *kept, *peaks.values(), *(each.var for each in readings)]
        first = advanced(
            {clock: ZERO} | {each.var: each.initial for each in dynamics.state} | {var: var for var in kept},
            lambda var: constant(-FAR) if var in set(peaks.values()) else ZERO,
        )
        later = advanced(
            {clock: clock} | {each.var: each.next for each in dynamics.state} | {var: var for var in kept},
            lambda var: var,
        )
        first, later = [at_start(number(each)) for each in first], [in_step(number(each)) for each in later]
        if not horizon:  # a static margin may read the draws directly
            final, carried, first, later = (
                at_start(Substitution(dict(zip(carried, first, strict=True)) | {clock: ZERO})(final)),
                [variable("margin")],
                [],
                [],
            )
            first, final = [final], carried[0]
        adjoints = [variable("adjoint") for _ in carried]
        self._first = Function([aim, *choices, *start_scores], first)
        self._first_back = Function(
            [aim, *choices, *start_scores, *adjoints], gradient(dot(adjoints, first), start_scores)
        )
        self._later = of_a_step([aim, clock, *carried, *step_scores], later)
        self._later_back = of_a_step(
            [aim, clock, *carried, *step_scores, *adjoints],
            gradient(dot(adjoints, later), [*carried, *step_scores]) if horizon else [],
        )
        self._final = Function([clock, *carried], [final, *gradient(final, carried)])
        self.size = len(start_scores) + horizon * len(step_scores)

    def given(self, outcomes: Array) -> LimitState:
        """In one scenario of the choices of time 0."""
        twin = copy.copy(self)
        twin._outcomes = outcomes
        return twin

    def __call__(self, scores: Array, aims: Array) -> tuple[Array, Array]:
        """For scores of shape (starts, size)."""
        early, width = len(self.start_sites), len(self.step_sites)
        by_step = scores[:, early:].T.reshape(self.horizon, width, len(scores))
        states = [self._first(aims, *self._outcomes, *scores[:, :early].T)]
        for time in range(1, self.horizon + 1):
            states.append(self._later(aims, float(time), *states[-1], *by_step[time - 1]))
        margin, *adjoints = self._final(float(self.horizon), *states[-1])
        slopes = np.zeros((self.size, len(scores)))
        for time in range(self.horizon, 0, -1):
            found = self._later_back(aims, float(time), *states[time - 1], *by_step[time - 1], *adjoints)
            adjoints = found[: len(adjoints)]
            for place, slope in enumerate(found[len(adjoints) :]):
                slopes[early + (time - 1) * width + place] = slope
        for place, slope in enumerate(self._first_back(aims, *self._outcomes, *scores[:, :early].T, *adjoints)):
            slopes[place] = slope
        return margin + np.zeros(len(scores)), slopes.T


@record
class DesignPoints:
    """A row of normal scores for each point, and the time of the passage that it aimed at, or -1 for any."""

    scores: Array
    aims: Array

    @property
    def rates(self) -> Array:
        """β² / 2, with β the distance from the origin: the reliability index of Hasofer and Lind (1974)."""
        return 0.5 * np.einsum("ij,ij->i", self.scores, self.scores)


class _Planes:
    """For each start, the last few tangent half-spaces normal·u >= level. Together they find a corner of the event."""

    def __init__(self, count: int, size: int) -> None:
        self._normals, self._levels = np.zeros((count, _PLANES, size)), np.zeros((count, _PLANES))
        self._steepness = np.ones((count, _PLANES))

    def add(self, rows: Array, at: Array, normal: Array, distance: Array, steepness: Array) -> None:
        normals, levels, old = (
            np.roll(each[rows], 1, axis=1) for each in (self._normals, self._levels, self._steepness)
        )
        foretold = old * (np.einsum("nkd,nd->nk", normals, at) - levels)
        # A plane that foretold less than the margin turned out to be cuts into the event: it is no side of a corner.
        is_kept = (np.einsum("nkd,nd->nk", normals, normal) < 0.98) & (
            foretold > -(distance * steepness)[:, None] - 0.1 * old
        )
        is_kept[:, 0] = False
        order = np.argsort(~is_kept, axis=1, kind="stable")[:, [-1, *range(_PLANES - 1)]]
        normals = np.take_along_axis(normals * is_kept[..., None], order[..., None], axis=1)
        levels, old = (np.take_along_axis(each, order, axis=1) for each in (levels * is_kept, old))
        normals[:, 0], levels[:, 0], old[:, 0] = normal, np.einsum("nd,nd->n", normal, at) + distance, steepness
        self._normals[rows], self._levels[rows], self._steepness[rows] = normals, levels, old

    def nearest_point(self, rows: Array) -> Array:
        """To the origin, by coordinate ascent on the dual (Hildreth 1957)."""
        normals, levels = self._normals[rows], self._levels[rows]
        overlap, multipliers = normals @ normals.transpose(0, 2, 1), np.zeros_like(levels)
        for _ in range(25):
            before = multipliers.copy()
            for k in range(_PLANES):
                multipliers[:, k] = np.maximum(
                    multipliers[:, k] + levels[:, k] - (overlap[:, k] * multipliers).sum(axis=1), 0
                )
            if np.abs(multipliers - before).max() < 1e-9:
                break
        return np.einsum("nk,nkd->nd", multipliers, normals)


def search(limit_state: LimitState, starts: Array, aims: Array) -> DesignPoints:
    """The point of the event nearest to the origin, locally, from each start that arrives at one.

    This is the iteration of Hasofer and Lind (1974) and Rackwitz and Fiessler (1978), damped. Where the model is
    undefined, it turns back.
    """
    at, previous, any_time = starts.copy(), np.zeros_like(starts), np.array([-1.0])
    with np.errstate(all="ignore"):
        if limit_state(previous[:1], any_time)[0][0] >= 0:  # the typical path is in the event already
            return DesignPoints(previous[:1], any_time)
    damping, miss, last_move = np.ones(len(at)), np.full(len(at), np.inf), np.zeros_like(starts)
    rows, planes = np.arange(len(at)), _Planes(*at.shape)
    with np.errstate(all="ignore"):
        for turn in range(_ITERATIONS):
            margin, slope = limit_state(at[rows], aims[rows])
            steepness = np.linalg.norm(slope, axis=1)
            is_lost = ~(np.isfinite(steepness) & (steepness > 1e-200) & (margin > -0.999 * FAR))
            normal = slope / steepness[:, None]
            distance = -margin / steepness
            planes.add(rows, at[rows], np.nan_to_num(normal), np.nan_to_num(distance), np.nan_to_num(steepness))
            move = planes.nearest_point(rows) - at[rows]
            length = np.linalg.norm(move, axis=1)
            miss[rows] = np.where(is_lost, np.inf, np.abs(distance))
            has_turned = np.einsum("ij,ij->i", move, last_move[rows]) < 0
            damping[rows] = np.where(has_turned, damping[rows] / 2, np.minimum(1.25 * damping[rows], 1))
            step = move * (damping[rows] * np.minimum(_LONGEST_MOVE / length, 1))[:, None]
            is_done = ~is_lost & (miss[rows] < 0.02) & (length * damping[rows] < 0.04)
            best = np.linalg.norm(at[miss < _ON_THE_BOUNDARY], axis=1).min(initial=np.inf)
            is_beaten = (turn > 5) & (np.linalg.norm(at[rows], axis=1) > 1.5 * best + 5)
            is_stuck = is_lost & (np.linalg.norm(at[rows] - previous[rows], axis=1) < 0.05)
            updated = np.where(is_lost[:, None], (at[rows] + previous[rows]) / 2, at[rows] + step)
            previous[rows] = np.where(is_lost[:, None], previous[rows], at[rows])
            last_move[rows] = np.nan_to_num(move)
            going = ~(is_done | is_beaten | is_stuck) & (turn < _ITERATIONS - 1)
            at[rows[going]], rows = updated[going], rows[going]
            if not len(rows):
                break
    found = miss < _ON_THE_BOUNDARY
    return DesignPoints(at[found], aims[found])


def with_mirror_images(limit_state: LimitState, points: DesignPoints) -> DesignPoints:
    """A search for one time follows one slope. Where the sign of a draw does not matter, the other is as likely."""
    early, width = len(limit_state.start_sites), len(limit_state.step_sites)
    if not limit_state.horizon or not width or not len(points.aims):
        return points
    flips = np.unique(np.vstack([1 - 2 * np.eye(width)[:_MOST_MIRRORS], -np.ones(width)]), axis=0)
    signs = np.hstack([np.ones((len(flips), early)), np.tile(flips, limit_state.horizon)])
    images, aims = (signs[:, None] * points.scores).reshape(-1, limit_state.size), np.tile(points.aims, len(signs))
    with np.errstate(all="ignore"):
        margin, slope = limit_state(images, aims)
        is_found = np.abs(margin) < _ON_THE_BOUNDARY * np.linalg.norm(slope, axis=1)
    is_found &= np.linalg.norm(images - np.tile(points.scores, (len(signs), 1)), axis=1) > 2
    return DesignPoints(np.vstack([points.scores, images[is_found]]), np.append(points.aims, aims[is_found]))


def starts_for(limit_state: LimitState, aims: Sequence[float], count: int) -> tuple[Array, Array]:
    """Near the mean for each aim; far out along each axis of a static model; and at random."""
    rng = np.random.default_rng(0)  # fixed, so that the search does not depend on a run's seed
    near = 0.01 * rng.standard_normal((len(aims), limit_state.size))
    axes = np.eye(limit_state.size)[:400] if not limit_state.horizon else np.zeros((0, limit_state.size))
    directions = rng.standard_normal((count, limit_state.size))
    if limit_state.horizon:  # white noise averages out along a path, so the noise is smoothed over time
        early, width = len(limit_state.start_sites), len(limit_state.step_sites)
        coarse = rng.standard_normal((count, 4, width))
        directions[:, early:] = 0.3 * directions[:, early:] + np.repeat(coarse, -(-limit_state.horizon // 4), axis=1)[
            :, : limit_state.horizon
        ].reshape(count, -1)
    directions *= rng.uniform(2, 7, (count, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
    far = np.vstack([5 * axes, -5 * axes, directions])
    return np.vstack([near, far + 0.01 * rng.standard_normal(far.shape)]), np.concatenate(
        [aims, np.full(len(far), -1.0)]
    )
