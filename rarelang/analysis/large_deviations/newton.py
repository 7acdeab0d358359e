"""Maximises many smooth concave functions of λ >= 0 at once, by projected Newton steps on finite differences.

Steps are measured in the curvature of each coordinate, so the units of a model do not matter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rarelang.ir.expr import Array

Objective = Callable[[Array, Array], Array]
"""(rows, λ of shape (rows, trials, multipliers)) gives (rows, trials); -inf outside the domain."""

_WIDTH = 3e-4  # of a finite difference, in natural scales. Less is more exact, until rounding takes over
_LEVEL = 1e-11  # a tolerance: the relative change below which a function has levelled off
_LEAST_BEND = 1e-8  # a tolerance: less curvature than this is taken for rounding
_UNBOUNDED = 1e10  # a sentinel: a value above it counts as infinite
# Step lengths of the line search. More rescues more steps, and each is an evaluation.
_SHRINKS = 0.25 ** np.arange(-1, 9)


@dataclass
class Optimum:
    """A row for each function. `scales` are the natural scales there, for a later search near by."""

    multipliers: Array
    value: Array  # inf if unbounded, and -inf if the function is nowhere finite
    is_stationary: Array  # False where it ended against the edge of the domain
    scales: Array


def natural_scales(objective: Objective, count: int, size: int, origin: Array) -> Array:
    """For each multiplier, about the distance from `origin` at which the function has bent by 1, or by half of all
    that it ever does."""
    rows, powers = np.arange(count), np.zeros((count, size))
    base = objective(rows, origin[:, None])
    enough = None
    for stride, reach in ((16.0, 7), (4.0, 2), (1.0, 2)):
        ladder = powers[:, :, None] + stride * np.arange(-reach, reach + 1)
        steps = (2.0**ladder)[..., None] * np.eye(size)[:, None, :]
        trials = origin[:, None] + np.concatenate([steps, 2 * steps], axis=1).reshape(count, -1, size)
        once, twice = objective(rows, trials).reshape(count, 2, size, -1).transpose(1, 0, 2, 3)
        bend = np.nan_to_num(np.abs(2 * once - twice - base[:, :, None]) - 1e-12 * np.abs(twice), nan=np.inf)
        if enough is None:  # towards a common outcome of a bounded draw, it never bends by 1
            enough = np.clip(0.5 * bend.max(axis=-1, keepdims=True), _LEAST_BEND, 1)
        is_straight = bend < enough
        is_straight &= np.abs(twice - base[:, :, None]) < 1e9
        last = np.maximum(np.cumprod(is_straight, axis=-1).sum(axis=-1) - 1, 0)
        powers = np.take_along_axis(ladder, last[..., None], axis=-1)[..., 0]
    return 2.0**powers


def _derivatives(objective: Objective, rows: Array, at: Array, widths: Array) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, in units of `widths`. No trial point is negative."""
    size = at.shape[1]
    eye = np.eye(size)
    first, second = np.triu_indices(size, 1)
    stencil = np.vstack([np.zeros(size), eye, -eye, eye[first] + eye[second], -eye[first] - eye[second]])
    centre = np.maximum(at, widths)
    values = objective(rows, centre[:, None] + stencil * widths[:, None])
    middle, up, down, both_up, both_down = np.split(values, np.cumsum([1, size, size, len(first)]), axis=1)
    diagonal = 2 * middle - up - down
    bend = diagonal[:, :, None] * eye
    cross = (2 * middle - both_up - both_down - diagonal[:, first] - diagonal[:, second]) / 2
    bend[:, first, second] = bend[:, second, first] = cross
    return (up - down) / 2 + np.einsum("nij,nj->ni", bend, (centre - at) / widths), bend


def _newton_step(slope: Array, bend: Array, is_free: Array) -> Array:
    eye = np.eye(slope.shape[1])
    system = np.where(is_free[:, :, None] & is_free[:, None, :], bend, eye * _WIDTH**2)
    values, vectors = np.linalg.eigh(system)
    values = np.maximum(values, 1e-7 * np.maximum(values[:, -1:], 1e-3 * _WIDTH**2))
    return np.einsum("nij,nj->ni", vectors, np.einsum("nji,nj->ni", vectors, slope * is_free) / values)


def maximise(objective: Objective, start: Array, scales: Array | None = None) -> Optimum:
    """The maximum over λ >= 0 of each function, from its row of `start`, which must lie in its domain."""
    count, size = start.shape
    at, rows = start.copy(), np.arange(count)
    with np.errstate(all="ignore"):
        value = objective(rows, at[:, None])[:, 0]
        is_stationary = np.full(count, size == 0)
        if not size or not count:
            return Optimum(at, value, is_stationary, at)
        scales = natural_scales(objective, count, size, at) if scales is None else scales
        widths = _WIDTH * scales
        rows = rows[np.isfinite(value)]
        for _ in range(80):
            if not len(rows):
                break
            rows = _improve(objective, rows, at, value, widths, scales, is_stationary)
    return Optimum(
        at, np.where(value > _UNBOUNDED, np.inf, value), is_stationary, np.minimum(widths / _WIDTH, 1e3 * scales)
    )


def _improve(
    objective: Objective, rows: Array, at: Array, value: Array, widths: Array, scales: Array, is_stationary: Array
) -> Array:
    """One step for each of `rows`, in place. Returns the rows that are not finished."""
    slope, bend = _derivatives(objective, rows, at[rows], widths[rows])
    is_cramped = ~np.isfinite(bend).all(axis=(1, 2))
    cramped = rows[is_cramped]
    widths[cramped] /= 30
    cramped = cramped[(widths[cramped] > 1e-9 * np.maximum(at[cramped], _WIDTH * scales[cramped])).any(axis=1)]
    rows, slope, bend = rows[~is_cramped], slope[~is_cramped], bend[~is_cramped]
    if not len(rows):
        return cramped
    here, unit = at[rows], widths[rows]

    # Where the function has levelled off, a Newton step would follow rounding error without end.
    change = np.abs(slope) + np.abs(np.einsum("nii->ni", bend))
    is_level = (change < _LEVEL * (1 + np.abs(value[rows, None]))) & (unit > 1e-5 * here) & (here > 0)
    is_free = ((here > 0) | (slope > 0)) & ~is_level
    step = _newton_step(slope, bend, is_free)
    for _ in range(min(here.shape[1] - 1, 4)):  # a multiplier at 0 that the step would push below stays there
        is_free &= (here > 0) | (step > 0)
        step = _newton_step(slope, bend, is_free)
    promised = np.einsum("ni,ni->n", slope, step)
    step = _limited(step * unit, here, scales[rows])
    trial = np.maximum(here + step, 0)
    reached = objective(rows, trial[:, None])[:, 0]
    noise = 1e-13 * (1 + np.abs(value[rows]))
    is_done = (promised < 1e-9 + 1e3 * noise) & (reached > value[rows] - 1e3 * noise - 1e-9)

    doubtful = np.flatnonzero(~is_done & ~(np.abs(reached - value[rows] - promised / 2) < promised / 3))
    if len(doubtful):
        diagonal = np.maximum(np.einsum("nii->ni", bend), 1e-10 * _WIDTH**2)
        simple = _limited(slope * ~is_level / diagonal * unit, here, scales[rows])
        to_edge = np.where(step < 0, here / -step, np.inf).min(axis=1, keepdims=True).clip(max=1)
        options = [step[:, None] * _SHRINKS[:, None], (step * to_edge)[:, None]]
        options += [simple[:, None] * _SHRINKS[1::2, None]] if here.shape[1] > 1 else []
        trials = np.maximum(here[:, None] + np.concatenate(options, axis=1), 0)[doubtful]
        values = objective(rows[doubtful], trials)
        best = np.argmax(values, axis=1)
        trial[doubtful], reached[doubtful] = trials[np.arange(len(best)), best], values[np.arange(len(best)), best]

    has_gained = reached > value[rows] + noise
    moved = has_gained | is_done
    at[rows[moved]], value[rows[moved]] = trial[moved], reached[moved]
    is_stationary[rows] = is_done | (~has_gained & (promised < 1e-4))
    fitted = unit * np.clip(_WIDTH / np.sqrt(np.maximum(np.einsum("nii->ni", bend), 1e-300)), 0.01, 4)
    widths[rows] = np.minimum(fitted, 0.01 * np.maximum(at[rows], scales[rows]))
    return np.concatenate([cramped, rows[has_gained & ~is_done & (reached < _UNBOUNDED)]])


def _limited(step: Array, here: Array, scales: Array) -> Array:
    return step / np.maximum((np.abs(step) / (30 * np.maximum(here, scales))).max(axis=1, keepdims=True), 1)
