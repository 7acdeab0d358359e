"""The part of a compiled estimator that only a path with memory needs: a tape for its draws, or arrays."""

from typing import Any

import numpy as np

from rarelang.targets.numpy.harness import BATCH, joined, simulate

MEMORY: dict[str, Any] = {}


def load(space: str, cell: Any, memory: dict[str, Any] = MEMORY) -> Any:
    return memory[space].take(np.asarray(cell).astype(int), mode="clip")  # a path whose loop is over may ask for any


def store(space: str, cell: Any, value: Any, where: Any, memory: dict[str, Any] = MEMORY) -> None:
    """Cell 0 is scratch."""
    memory[space][np.where(where, cell, 0).astype(int)] = value


def allot(part: dict[str, Any], count: int) -> None:
    MEMORY.update({space: np.full(8 + (count + 8) * cells, np.nan) for space, cells in part["cells"].items()})


def copy_arrays(part: dict[str, Any], first_cells: Any, parents: Any) -> None:
    """Gives each path those of its parent. A path's cells lie 8 apart."""
    cells = first_cells.astype(int)[:, None] + 8 * np.arange(part["cells"]["arrays"])
    MEMORY["arrays"][cells] = MEMORY["arrays"][cells[parents]]


def with_memory(part: dict[str, Any], rng: Any, count: int) -> dict[str, Any]:
    """As `simulate`, in batches that are small enough for each path to have its cells."""
    size, batches = min(max(4_000_000 // sum(part["cells"].values()), 1), BATCH), []
    for first in range(0, count, size):
        allot(part, size)
        batches.append(simulate(part, rng, min(size, count - first)))
    return joined(batches)
