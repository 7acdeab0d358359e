"""Lists the joint outcomes of a few draws, and the states that steps can reach."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from rarelang.ir.expr import Array
from rarelang.support import budget


def joint_outcomes(options: Iterable[Array]) -> Array:
    """A row for each way to pick one value from each of `options`."""
    options = list(options)
    rows = list(itertools.product(*options))
    return np.array(rows, dtype=float).reshape(len(rows), len(options))


def distinct_rows(rows: Array) -> Array:
    """In order, and without those that are not finite."""
    rows = rows[np.isfinite(rows).all(axis=1)] + 0.0  # -0.0 and 0.0 are one state
    budget.spend(20 * budget.ARRAY_CELL * rows.size)
    rows = rows[np.lexsort(rows.T) if rows.size else np.arange(min(len(rows), 1))]
    return np.ascontiguousarray(rows[np.append(True, (rows[1:] != rows[:-1]).any(axis=1))] if len(rows) else rows)


def reachable_states(
    first: Array, successors: Callable[[Array, int], Array], most_states: int, most_steps: int
) -> tuple[Array, bool]:
    """Breadth first: the states found, a row for each, and whether no further step leads to another.

    `successors` gets the newest states and the number of the step. The search ends once it is past either limit.
    """
    frontier = distinct_rows(first)
    seen, found = set(map(bytes, frontier)), [frontier]
    for step in range(1, most_steps + 1):
        if not len(frontier) or len(seen) > most_states:
            break
        reached = distinct_rows(successors(frontier, step))
        budget.spend(budget.PYTHON_STEP * len(reached))
        frontier = reached[[bytes(row) not in seen for row in reached]] if len(reached) else reached
        seen.update(map(bytes, frontier))
        found.append(frontier)
    return np.concatenate(found), not len(frontier)
