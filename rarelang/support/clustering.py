"""Sorts many rows into a few classes of like ones."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rarelang.support.budget import ARRAY_CELL, spend

_SPLIT_AT_ONCE = 0.2  # of the classes, by each rule. More takes fewer rounds, and isolates fewer outliers


class Classes(NamedTuple):
    labels: NDArray[Any]  # the class of each row
    typical: NDArray[Any]  # for each class, the row nearest to its mean
    masses: NDArray[Any]
    is_exact: bool  # the rows of each class are all alike


def classes_of(features: NDArray[Any], masses: NDArray[Any], most: int) -> Classes:
    """`features` has a column for each row, and counts by its own range.

    Half of the splits go to the classes with the most variance, and half to the widest, however light they are.
    """
    features = np.clip(np.nan_to_num(features), -1e150, 1e150)
    widths = np.ptp(features, axis=1)
    features = (features - features.min(axis=1, keepdims=True))[widths > 0] / widths[widths > 0, None]
    weights, rows = np.maximum(masses, 1e-200 * masses.max()), np.arange(len(masses))
    labels, count = np.zeros(len(masses), dtype=np.intp), 1
    while len(features):
        spend(10 * ARRAY_CELL * features.size)
        low, high, means, squares = np.array([_summary(each, labels, weights, count) for each in features]).swapaxes(
            0, 1
        )
        if count >= most or not (is_open := (high > low).any(axis=0)).any():
            distances = ((features - means[:, labels]) ** 2).sum(axis=0)
            order = np.lexsort((distances, labels))
            typical = order[np.searchsorted(labels[order], np.arange(count))]
            return Classes(labels, typical, np.bincount(labels, masses), not (high > low).any())
        axis, cut = np.zeros(count, dtype=np.intp), np.full(count, np.inf)
        number = max(min(int(_SPLIT_AT_ONCE * count) + 1, (most - count) // 2), 1)
        for scores, cuts in ((np.where(high > low, squares, -1), means), (high - low, (low + high) / 2)):
            chosen = np.argsort(-np.where(is_open & (cut == np.inf), scores.max(axis=0), -2))[:number]
            chosen = chosen[is_open[chosen] & (cut[chosen] == np.inf)]
            own = axis[chosen] = scores[:, chosen].argmax(axis=0)
            cut[chosen] = np.clip(cuts[own, chosen], low[own, chosen], np.nextafter(high[own, chosen], -1))
        is_split = cut < np.inf
        labels = np.where(features[axis[labels], rows] > cut[labels], (count + np.cumsum(is_split) - 1)[labels], labels)
        count += int(is_split.sum())
    return Classes(labels, np.zeros(1, dtype=np.intp), np.array([masses.sum()]), True)


def _summary(values: NDArray[Any], labels: NDArray[Any], weights: NDArray[Any], count: int) -> list[NDArray[Any]]:
    """The least, the greatest, the mean and the sum of squares of each class."""
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, labels, values)
    np.maximum.at(high, labels, values)
    means = np.bincount(labels, weights * values) / np.bincount(labels, weights)
    return [low, high, means, np.bincount(labels, weights * (values - means[labels]) ** 2)]
