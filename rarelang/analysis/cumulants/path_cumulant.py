"""Λ(θ, t) = log E exp(θ·Y), for the coordinates Y of an event whose last time is t. All calls take batches."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rarelang.analysis.cumulants.affine_transform import Recursion
from rarelang.analysis.cumulants.coordinates import Coordinate
from rarelang.analysis.cumulants.perron import apply_power, apply_to, perron, reachable
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import Array
from rarelang.ir.maths import NEVER
from rarelang.support.records import record

_SETTLED = 1e-13  # a tolerance: the relative change at which slopes have reached their fixed point
_LONGEST_TABLE = 200_000  # steps with a tilt of their own. More serves longer horizons, and takes more memory
_SMALLEST_EIGENVECTOR = -200.0  # in logs. Lower follows the eigenfunction further, and starves more states


@record
class Potential:
    """The log of the function that steers a path: V = slopes·x + levels[state] - growth * time.

    Row j holds for j steps before `horizon`, and the last row for all times before that.
    """

    slopes: Array
    levels: Array
    growth: float
    horizon: float
    log_mean: float  # of exp(V) at time 0, with the tilt of the time-0 coordinates


class Cumulant:
    """Λ as a function of the tilt and the time, with the potentials that sample each tilt."""

    def __init__(self, recursion: Recursion, coordinates: Sequence[Coordinate]) -> None:
        self.recursion, self.coordinates = recursion, list(coordinates)
        dynamics, size = recursion.dynamics, len(coordinates)
        self._to_slopes = np.zeros((size, len(dynamics.continuous)))
        self._to_levels = np.zeros((size, len(dynamics.chain)))
        self._to_extras = np.zeros((size, len(recursion.extras)))
        for row, coordinate in enumerate(coordinates):
            if coordinate.kind == "continuous":
                self._to_slopes[row] = [each.var is coordinate.source for each in dynamics.continuous]
            elif coordinate.kind == "finite":
                self._to_levels[row] = dynamics.chain.tabulate(coordinate.source)
            else:
                self._to_extras[row] = [extra is coordinate.source for extra in recursion.extras]

    def __call__(self, theta: Array, time: Array) -> Array:
        """For θ of shape (..., coordinates), and times that broadcast against the rest. inf where it does not exist."""
        shape = theta.shape[:-1]
        with np.errstate(all="ignore"):
            value = self._value(theta.reshape(-1, theta.shape[-1]), np.broadcast_to(time, shape).ravel().astype(float))
        return np.where(np.isnan(value), np.inf, value).reshape(shape)

    def means(self, theta: Array, time: Array, units: Array) -> Array:
        """The mean of each coordinate under each tilt. `units` are the sizes at which a tilt begins to matter."""
        means, (moving,) = np.zeros_like(theta), np.nonzero(units)
        nudges = 1e-5 * np.eye(len(units))[moving] * units
        stencil = np.vstack([np.zeros(len(units)), nudges, -nudges])
        here, up, down = np.split(self(theta[:, None] + stencil, time[:, None]), [1, 1 + len(moving)], axis=1)
        with np.errstate(all="ignore"):
            slope = np.where(np.isfinite(up), np.where(np.isfinite(down), (up - down) / 2, up - here), here - down)
            means[:, moving] = slope / (1e-5 * units[moving])
        return means

    def _value(self, theta: Array, time: Array) -> Array:
        raise NotImplementedError

    def potentials(self, theta: Array, time: Array) -> list[Potential]:
        """For each tilt and its time, the function by which the steps are weighed."""
        raise NotImplementedError

    def _start(self, theta: Array, slopes: Array, levels: Array) -> Array:
        return log_sum_exp(self.recursion.start(slopes, theta @ self._to_extras) + levels)


class FiniteHorizon(Cumulant):
    """By the backward recursion from time t, so it is exact at any horizon."""

    def __init__(self, recursion: Recursion, coordinates: Sequence[Coordinate]) -> None:
        super().__init__(recursion, coordinates)
        self._times = np.array([np.nan if each.time is None else each.time for each in coordinates])

    def _read(self, theta: Array, time: Array, now: Array) -> Array:
        """The part of θ whose coordinates are read at time `now`."""
        return np.where(np.where(np.isnan(self._times), time[:, None], self._times) == now[:, None], theta, 0)

    def _next_reading(self, theta: Array, now: Array) -> Array:
        return np.where((theta != 0) & (self._times < now[:, None]), self._times, 0).max(axis=1, initial=0)

    def _value(self, theta: Array, time: Array) -> Array:
        now = time.copy()
        read = self._read(theta, time, now)
        slopes, levels = read @ self._to_slopes, read @ self._to_levels
        sizes = np.abs(slopes)
        while (rows := np.flatnonzero(now > 0)).size:
            stop = self._next_reading(theta[rows], now[rows])
            slopes[rows], levels[rows], now[rows] = self._back_to(
                stop, slopes[rows], levels[rows], now[rows], sizes[rows]
            )
            read = self._read(theta[rows], time[rows], now[rows]) * (now[rows] == stop)[:, None]
            slopes[rows] += read @ self._to_slopes
            levels[rows] += read @ self._to_levels
            sizes = np.maximum(sizes, np.abs(slopes))
        return self._start(theta, slopes, levels)

    def _back_to(
        self, stop: Array, slopes: Array, levels: Array, now: Array, sizes: Array
    ) -> tuple[Array, Array, Array]:
        """Goes back some steps, to `stop` at the most. Once the slopes have settled, it goes all the way at once."""
        recursion = self.recursion
        if recursion.dynamics.is_homogeneous and not np.any(
            np.abs(recursion.next_slopes(slopes) - slopes) > _SETTLED * sizes
        ):
            return slopes, apply_power(recursion.kernel(slopes), now - stop, levels), stop
        # The slopes need a loop; the kernels of all those steps can then be had in one call.
        fits_in_memory = max(200_000 // (len(now) * levels.shape[1] ** 2), 1)
        count = int(min((now - stop).max(), fits_in_memory, 1 << 16 if recursion.is_additive else 64))
        times = now[:, None] - np.arange(count)
        is_due = times > stop[:, None]
        history = np.repeat(slopes[:, None], count, axis=1)
        for turn in range(0 if recursion.is_additive else count):
            history[:, turn] = slopes
            slopes = np.where(is_due[:, turn, None], recursion.next_slopes(slopes, times[:, turn]), slopes)
        kernels = np.zeros((len(now), count, *[levels.shape[1]] * 2))
        kernels[is_due] = recursion.kernel(history[is_due], times[is_due])
        if levels.shape[1] == 1:
            levels = levels + kernels[..., 0].sum(axis=1)
        for turn in range(count if levels.shape[1] > 1 else 0):
            levels = np.where(is_due[:, turn, None], apply_to(kernels[:, turn], levels), levels)
        return slopes, levels, now - is_due.sum(axis=1)

    def potentials(self, theta: Array, time: Array) -> list[Potential]:
        recursion, now, whole_theta = self.recursion, time.astype(float), theta
        theta = theta * (self._times != 0)  # the rest is tilted with the draws of time 0
        read = self._read(theta, time, now)
        slopes, levels = [read @ self._to_slopes], [read @ self._to_levels]
        growth = np.zeros(len(theta))
        with np.errstate(all="ignore"):
            while np.any(now > 0):
                if len(slopes) * len(theta) > 20 * _LONGEST_TABLE or len(slopes) > _LONGEST_TABLE:
                    raise NotApplicable("the tilt changes from step to step over too long a horizon")
                is_due = (now > 0)[:, None]
                new_slopes = recursion.next_slopes(slopes[-1], now)
                new_levels = apply_to(recursion.kernel(slopes[-1], now), levels[-1])
                now = now - 1
                read = self._read(theta, time, now)
                new_slopes = np.where(is_due, new_slopes + read @ self._to_slopes, slopes[-1])
                new_levels = np.where(is_due, new_levels + read @ self._to_levels, levels[-1])
                is_open = (new_levels > NEVER / 2) | (levels[-1] > NEVER / 2)
                rise = new_levels - levels[-1]
                top = new_levels.max(axis=1) - levels[-1].max(axis=1)
                is_steady = np.all(np.abs(new_slopes - slopes[-1]) <= 1e-9 * np.max(np.abs(slopes[:2]), axis=0))
                is_steady &= np.all(~is_open | (np.abs(rise - top[:, None]) < 1e-9))
                if is_steady and recursion.dynamics.is_homogeneous and not self._next_reading(theta, now).any():
                    growth = np.where(is_due[:, 0], top, 0)
                    break
                slopes.append(new_slopes)
                levels.append(new_levels)
        # With the steady growth taken out, the last row serves for all earlier times.
        trend = growth[:, None, None] * np.arange(len(levels))[:, None]
        all_slopes, all_levels = np.stack(slopes, axis=1), np.stack(levels, axis=1) - trend
        log_means = self(whole_theta, time) - growth * time
        return [Potential(*parts) for parts in zip(all_slopes, all_levels, growth, time, log_means, strict=True)]


class LongRun(Cumulant):
    """Λ = tψ(θ) + a term for time 0, from the Perron root exp(ψ) and its eigenfunction.

    The coordinates must be walks, values of time 0 or scenarios. With `in_limit` the eigenfunction is left out of
    the term for time 0, which gives the rates per step of large deviations theory.
    """

    def __init__(
        self,
        recursion: Recursion,
        coordinates: Sequence[Coordinate],
        *,
        in_limit: bool = False,
    ) -> None:
        super().__init__(recursion, coordinates)
        dynamics, self._in_limit = recursion.dynamics, in_limit
        self._latents = [row for row, each in enumerate(dynamics.continuous) if each.var not in dynamics.walks]
        zero = np.zeros((1, len(dynamics.continuous)))
        with np.errstate(all="ignore"):
            reaches = reachable(recursion.kernel(zero)[0])
            starts = recursion.start(zero, np.zeros((1, len(recursion.extras))))[0] > NEVER / 2
        self._starts, visited = starts, reaches[starts].any(axis=0)
        self._visits = {np.zeros(zero.size, dtype=bool).tobytes(): visited}
        self.is_irreducible = bool(np.all((reaches == reaches.T)[visited][:, visited]))
        self._is_scenario = np.array([each.kind == "finite" and each.time == 0 for each in coordinates], dtype=bool)

    def _visited(self, slopes: Array) -> Array:
        """For each row, the states that a path can enter while the counts with a slope of `NEVER` stay at 0."""
        is_held = slopes < NEVER / 2
        visited = np.empty((len(slopes), len(self._starts)), dtype=bool)
        for held in np.unique(is_held, axis=0) if is_held.any() else is_held[:1]:
            if held.tobytes() not in self._visits:
                reaches = reachable(self.recursion.kernel(NEVER * held[None])[0])
                self._visits[held.tobytes()] = reaches[self._starts].any(axis=0)
            visited[(is_held == held).all(axis=1)] = self._visits[held.tobytes()]
        return visited

    def fixed_slopes(self, theta: Array) -> Array:
        """The least solution of a = B(a), by Newton's method from 0. NaN where there is none."""
        slopes, latents = theta @ self._to_slopes, self._latents
        if not latents:
            return slopes
        size, nudges = len(latents), np.eye(slopes.shape[1])[latents]
        slopes[:, latents] = 0
        slopes = self.recursion.next_slopes(slopes)
        for _ in range(60):
            mapped = self.recursion.next_slopes(slopes)
            gap, scale = (mapped - slopes)[:, latents], np.maximum(np.abs(mapped), np.abs(slopes))[:, latents]
            is_open = np.any(np.abs(gap) > _SETTLED * scale, axis=1)
            if not is_open.any():
                return slopes
            widths = 1e-6 * np.where(scale > 0, scale, scale.max(axis=1, keepdims=True) + 1e-300)
            nudged = (slopes[:, None] + widths[:, :, None] * nudges).reshape(-1, slopes.shape[1])
            moved = self.recursion.next_slopes(nudged).reshape(len(slopes), size, -1) - mapped[:, None]
            jacobian = np.nan_to_num(moved[:, :, latents] / widths[:, :, None], posinf=0, neginf=0).transpose(0, 2, 1)
            system = np.eye(size) - jacobian
            is_stable = np.linalg.det(system) > 1e-12
            system[~is_stable] = np.eye(size)
            slopes[:, latents] += np.linalg.solve(system, np.nan_to_num(gap)[..., None])[..., 0] * is_open[:, None]
            slopes[is_open & ~is_stable] = np.nan
        slopes[is_open] = np.nan
        return slopes

    def eigen(self, theta: Array) -> tuple[Array, Array, Array]:
        """ψ(θ), and the slopes and levels of the eigenfunction r in the tilted kernel of Chan and Lai (2007, (3.5))."""
        with np.errstate(all="ignore"):
            slopes = self.fixed_slopes(theta)
            is_scenario_open = (theta * self._is_scenario) @ self._to_levels > NEVER / 2
            allowed = self._visited(slopes) & is_scenario_open
            kernel = np.where(allowed[:, :, None] & allowed[:, None, :], self.recursion.kernel(slopes), NEVER)
            growth, levels = perron(kernel)
        growth = np.where(np.isnan(slopes).any(axis=1), np.inf, growth)
        floor = _SMALLEST_EIGENVECTOR if self.is_irreducible else -12.0
        return growth, slopes, np.where(is_scenario_open, np.fmax(levels, floor), NEVER)

    def unevenness(self, theta: Array) -> Array:
        """The log of the eigenfunction's range over the states that a path can enter. Λ can be off by as much."""
        _, slopes, levels = self.eigen(theta)
        is_entered = self._visited(slopes) & (levels > NEVER / 2)
        return -np.where(is_entered, levels, 0).min(axis=1)

    def parts(self, theta: Array) -> tuple[Array, Array]:
        """ψ(θ), and the term for time 0."""
        growth, slopes, levels = self.eigen(theta)
        if self._in_limit:
            slopes = theta @ self._to_slopes
        # The scale of the eigenfunction cancels between a path's two ends, so here it is flat.
        flat = np.where(levels > NEVER / 2, 0.0, NEVER)
        start = self._start(theta, slopes, flat)
        return growth, start - self._start(0 * theta, 0 * slopes, flat) if self._in_limit else start

    def _value(self, theta: Array, time: Array) -> Array:
        growth, start = self.parts(theta)
        return time * growth + start

    def potentials(self, theta: Array, time: Array) -> list[Potential]:
        growth, slopes, levels = self.eigen(theta)
        log_means = self._start(theta, slopes, levels)
        return [
            Potential(a[None], r[None], psi, np.inf, mean)
            for a, r, psi, mean in zip(slopes, levels, growth, log_means, strict=True)
        ]
