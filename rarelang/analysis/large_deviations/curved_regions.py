"""A numerical search of a region with curved sides: its local optima, and a cloud of points along its boundary."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rarelang.analysis.cumulants.path_cumulant import Cumulant
from rarelang.analysis.large_deviations.dominating_points import Points
from rarelang.analysis.large_deviations.polyhedra import Polyhedra, Surface, solve
from rarelang.ir.expr import Array

# Along a ray, in standard deviations. More finds thinner regions, and takes longer.
_REACHES = np.geomspace(1e-2, 1e3, 90)
# Points, and their reach in standard deviations. More points find smaller islands, and take longer; a longer reach
# finds remoter ones, and thins the points.
_SCATTERED, _SCATTER_RADIUS = 60_000, 10.0
_MOST_ISLANDS = 6  # more finds more detached parts, and each costs a descent


class _Frames(NamedTuple):
    """For each time, the plain mean, and matrices that take a unit vector to a shift of one sd and to its tilt."""

    centre: Array
    to_shift: Array
    to_tilt: Array


@dataclass
class CurvedSearch:
    """`units` are the sizes at which each coordinate's tilt begins to matter, in one step or at the horizon."""

    cumulant: Cumulant
    surface: Surface
    number: int
    units: Array

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(0)  # fixed, so that a model's geometry does not depend on a run's seed
        self._used = self.surface.used

    def _frames(self, times: Array) -> _Frames:
        theta, size = np.tile(self.surface.offset, (len(times), 1)), len(self.units)
        centre, units = self.cumulant.means(theta, times, self.units), self.units[self._used]
        nudges = 1e-3 * (np.eye(size) * self.units)[self._used]
        nudged = self.cumulant.means((theta[:, None] + nudges).reshape(-1, size), times.repeat(len(nudges)), self.units)
        moved = nudged.reshape(len(times), len(nudges), -1) - centre[:, None]
        covariance = np.nan_to_num(moved[:, :, self._used] * units / 1e-3, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh((covariance + covariance.transpose(0, 2, 1)) / 2)
        is_random = values > 1e-6 * values[:, -1:] + 1e-9
        roots = np.sqrt(np.where(is_random, values, 1))
        to_shift = vectors * (roots * is_random)[:, None] / units[:, None]
        return _Frames(centre, to_shift, vectors * (is_random / roots)[:, None] * units[:, None])

    def _entry(self, centre: Array, shift: Array, times: Array) -> Array:
        """The least multiple of `shift` that takes `centre` into the region; inf if none does."""

        def is_inside(reach: Array) -> Any:
            y = centre[:, None] + reach[..., None] * shift[:, None]
            return (self.surface.gaps(y, times[:, None]) >= 0).all(axis=-1)

        inside = is_inside(np.tile(_REACHES, (len(times), 1)))
        high = _REACHES[np.argmax(inside, axis=1)]
        low = high * _REACHES[0] / _REACHES[1]
        for _ in range(10):
            middle = (low + high) / 2
            entered = is_inside(middle[:, None])[:, 0]
            low, high = np.where(entered, low, middle), np.where(entered, middle, high)
        return np.where(inside.any(axis=1), high, np.inf)

    def _directions(self, count: int) -> Array:
        directions = self._rng.standard_normal((count, len(self._used)))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def _embedded(self, values: Array) -> Array:
        full = np.zeros((len(values), len(self.units)))
        full[:, self._used] = values
        return full

    def _ray_starts(self, frames: _Frames, times: Array) -> tuple[Array, Array]:
        """Times and points at which rays from the mean enter the region. A ray that does not gives a point near by."""
        size = len(self._used)
        rays = np.vstack([np.eye(size)[:12], -np.eye(size)[:12], self._directions(max(4, min(size, 12)))])
        time, centre = times.repeat(len(rays)), frames.centre.repeat(len(rays), axis=0)
        shift = self._embedded(np.einsum("tij,sj->tsi", frames.to_shift, rays).reshape(-1, size))
        reach = self._entry(centre, shift, time)
        return time, centre + np.where(np.isfinite(reach), reach, 2.0)[:, None] * shift

    def _island_starts(self, frames: _Frames, times: Array) -> tuple[Array, Array]:
        """Rays pass by a small part of a region. In few dimensions, scattered points find it."""
        count = _SCATTERED if len(self._used) <= 4 else 0
        which, radii = self._rng.integers(len(times), size=count), np.linspace(0, _SCATTER_RADIUS, count)
        places = self._directions(count) * radii[:, None]
        y = frames.centre[which] + self._embedded(np.einsum("nij,nj->ni", frames.to_shift[which], places))
        inside = np.flatnonzero((self.surface.gaps(y, times[which]) >= 0).all(axis=-1))
        chosen: list[int] = []
        while len(inside) and len(chosen) < _MOST_ISLANDS:  # the nearest, and then the nearest that is not behind it
            chosen.append(inside[0])
            inside = inside[places[inside] @ places[inside[0]] < 0.9 * radii[inside[0]] ** 2]
        return times[which[chosen]], y[chosen]

    def optima(self, times: Array) -> Points:
        """The local optima that are reached from several starts at each time."""
        frames = self._frames(times)
        rays, islands = self._ray_starts(frames, times), self._island_starts(frames, times)
        time, y = map(np.concatenate, zip(rays, islands, strict=True))
        theta, has_arrived = self._descend(time, y)
        is_lost = ~has_arrived[len(rays[0]) :]  # an island that the descent fell off still needs a tilt
        theta = np.vstack([theta[has_arrived], self._tilts_onto(islands[0][is_lost], islands[1][is_lost])])
        return self._points(theta, np.concatenate([time[has_arrived], islands[0][is_lost]]), is_optimum=True)

    def _tilts_onto(self, time: Array, y: Array) -> Array:
        if not len(time):
            return y
        axes = np.eye(len(self.units))[self._used]
        normals = np.tile(np.vstack([axes, -axes]), (len(time), 1, 1))
        offsets = np.tile(self.surface.offset, (len(time), 1))
        levels = np.einsum("nmd,nd->nm", normals, y)
        return solve(self.cumulant, Polyhedra(normals, levels, offsets, time, np.full(levels.shape, np.inf))).theta

    def _descend(self, time: Array, y: Array) -> tuple[Array, Array]:
        """Solves the tangent problem again and again. Gives the tilts, and whether each puts the mean in the region."""
        solved = solve(self.cumulant, self.surface.tangents(time, y))
        rate, theta, multipliers, scales = solved.rate, solved.theta, solved.multipliers, solved.scales
        damping, last_move, miss = np.ones(len(y)), np.zeros_like(y), np.full(len(y), np.inf)
        rows = np.flatnonzero(np.isfinite(rate))
        for turn in range(40):
            if not len(rows):
                break
            move = self.cumulant.means(theta[rows], time[rows], self.units) - y[rows]
            is_defined = np.isfinite(self.surface.tangents(time[rows], y[rows] + move).levels)
            shortfall = np.maximum(-self.surface.gaps(y[rows] + move, time[rows]), 0)
            miss[rows] = np.where(is_defined, shortfall * np.maximum(multipliers[rows], scales[rows]), np.inf).sum(1)
            turned = np.einsum("nd,nd->n", move * self.units, last_move[rows] * self.units) < 0
            damping[rows] = np.where(turned, damping[rows] / 2, np.minimum(damping[rows] * 1.3, 1))
            y[rows], last_move[rows] = y[rows] + damping[rows, None] * np.nan_to_num(move), move
            new = solve(self.cumulant, self.surface.tangents(time[rows], y[rows]))
            is_settled = (np.abs(new.rate - rate[rows]) < 1e-3 * (1 + turn)) & (miss[rows] < 1e-2)
            is_beaten = (turn > 3) & (new.rate > 2 * rate[miss < 0.1].min(initial=np.inf) + 30)
            rate[rows], theta[rows], multipliers[rows], scales[rows] = new.rate, new.theta, new.multipliers, new.scales
            rows = rows[~is_settled & ~is_beaten & np.isfinite(new.rate)]
        return theta, np.isfinite(rate) & (miss < 0.3)

    def _points(self, theta: Array, time: Array, *, is_optimum: bool) -> Points:
        y, rate = theta, time
        if len(time):
            y = self.cumulant.means(theta, time, self.units)
            rate = np.einsum("nd,nd->n", theta - self.surface.offset, y) - self.cumulant(theta, time)
        points = Points(rate, time, theta, y, np.full(len(time), self.number), np.full(len(time), is_optimum))
        return points[np.isfinite(rate)]

    def cloud(self, times: Array, count: int) -> Points:
        """Tilts in all directions, each just strong enough to put the mean in the region.

        They stand in for the grid of Chan and Lai (2007, (4.4)).
        """
        centres, to_shift, to_tilt = self._frames(times)
        which, directions = self._rng.integers(len(times), size=count), self._directions(count)
        centre, time = centres[which], times[which]
        ray = self._embedded(np.einsum("nij,nj->ni", to_tilt[which], directions))
        size = self._entry(centre, self._embedded(np.einsum("nij,nj->ni", to_shift[which], directions)), time)
        low, high, error = np.zeros(count), np.full(count, np.inf), np.full(count, np.inf)
        rows = np.flatnonzero(np.isfinite(size))
        for _ in range(12 if len(rows) else 0):
            y = self.cumulant.means(self.surface.offset + size[rows, None] * ray[rows], time[rows], self.units)
            factor = np.where(np.isfinite(y).all(axis=1), self._entry(centre[rows], y - centre[rows], time[rows]), 0)
            error[rows] = np.abs(np.log(factor))
            is_open = (error[rows] > 0.01) & np.isfinite(factor)
            rows, factor = rows[is_open], factor[is_open]
            if not len(rows):
                break
            low[rows] = np.where(factor > 1, size[rows], low[rows])
            high[rows] = np.where(factor > 1, high[rows], size[rows])
            guess = size[rows] * factor
            width = np.where(np.isfinite(high[rows]), 0.05 * (high[rows] - low[rows]) * (low[rows] > 0), 0)
            is_between = (guess > low[rows] + width) & (guess < high[rows] - width)
            size[rows] = np.where(is_between, guess, (low[rows] + high[rows]) / 2)
        kept = error <= 0.01
        return self._points(self.surface.offset + size[kept, None] * ray[kept], time[kept], is_optimum=False)
