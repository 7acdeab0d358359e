"""Climbing towards an event through levels that pilots can reach."""

from __future__ import annotations

import numpy as np

from rarelang.ir.expr import Array


def next_level(scores: Array, current: float, share: float, fewest: int, most: float = 1.0) -> float | None:
    """The score above `current` that about `share` of the paths reach, or None if no score will do.

    At least `fewest` paths must reach it, and at most the share `most`. On a lattice the share may be far off.
    """
    values, counts = np.unique(scores[scores > current], return_counts=True)
    reaching = np.cumsum(counts[::-1])[::-1]
    useful = (reaching >= fewest) & (reaching <= most * len(scores))
    if not useful.any():
        return None
    wanted = max(share * len(scores), fewest)
    return float(values[useful][np.argmin(np.abs(np.log(reaching[useful] / wanted)))])
