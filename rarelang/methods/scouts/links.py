"""Fits the links of a way to points of a thin set: each narrow draw is regressed on those before it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rarelang.ir.expr import Array
from rarelang.methods.scouts.ways import MOST_SWELL, Links, Way, with_entries

NARROW = 0.55  # the deviation of a score below which it gets a Laplace law. Higher narrows more, at more risk
MOST_LINKED = 16  # draws of one way. More follows a set across more of them, and needs more points


def linked(way: Way, own: Array, scores: Array, weights: Array) -> Way | None:
    """`scores` has a column for each of the slots `own`, in the order in which they are drawn. None if too few count.

    The set may widen along its length, as a cone does. So the fit is that of Harvey (1976): the log of the residuals'
    size is regressed too, and the slopes are then fitted again with the points weighed by it.
    """
    count, mean = 1 / (weights @ weights), weights @ scores
    if count < 2 * len(own) + 4 or (fit := _regressed(scores, weights)) is None:
        return None
    deviation, residual = np.sqrt(weights @ (scores - mean) ** 2), np.sqrt(weights @ fit[2] ** 2)
    if not residual.all():
        return None
    is_child = (residual < NARROW / 2) & (residual < 0.85 * deviation)
    along = (scores - mean)[:, : is_child.argmax()]  # the draws before any child, which run along the set
    features, growth = np.hstack([along, along**2]), np.zeros(2 * along.shape[1])
    for _ in range(2 * is_child.any()):
        sizes = np.log((np.abs(fit[2]) / residual)[:, is_child].mean(axis=1) + 1e-3)
        design = np.sqrt(weights)[:, None] * (features - weights @ features)
        growth = np.linalg.lstsq(design, np.sqrt(weights) * sizes)[0]
        if np.abs(features @ growth).max() > MOST_SWELL:  # a few points far out, and no trend
            growth = np.zeros_like(growth)
        fit = _regressed(scores, weights * np.exp(-2 * features @ growth)) or fit
    (through, slopes, errors), centre = fit, mean.copy()
    for each in np.flatnonzero(is_child):
        centre[each] = through[each] + slopes[each] @ (centre - through)
    residual = np.sqrt(weights @ (errors * np.exp(-features @ growth)[:, None]) ** 2 * count / (count - len(own)))
    spread = np.where(is_child, np.minimum(residual, NARROW), np.where(deviation < NARROW, deviation, 1.0))
    child, parent = np.nonzero(np.tri(len(own), k=-1) * is_child[:, None])
    swell, bend = np.pad(growth.reshape(2, -1), ((0, 0), (0, len(own) - along.shape[1])))[:, parent]
    links = Links(own[child], own[parent], slopes[child, parent], centre[parent], swell, bend)
    return replace(with_entries(way, own, np.ones(len(own)), centre, centre, spread), links=links)


def _regressed(scores: Array, weights: Array) -> tuple[Array, Array, Array] | None:
    """The mean, the slopes of each column on those before it, and the residuals."""
    mean = weights @ scores / weights.sum()
    # The triangular factor of the points themselves keeps a width of 1e-9, which their covariance would round away.
    factor = np.asarray(np.linalg.qr(np.sqrt(weights)[:, None] * (scores - mean), mode="r")).T
    if not np.diag(factor).all():
        return None
    unmixing = np.tril(np.diag(factor)[:, None] * np.linalg.inv(factor))
    return mean, np.eye(len(mean)) - unmixing, (scores - mean) @ unmixing.T
