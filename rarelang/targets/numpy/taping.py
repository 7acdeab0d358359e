"""The part of a compiled estimator that only a plan with a tape needs. A path notes its draws there."""

from typing import Any

import numpy as np

from rarelang.targets.numpy.harness import simulate

TAPE = np.zeros(0)


def load(tape: Any, cell: Any) -> Any:
    return tape[np.asarray(cell).astype(int)]


def store(tape: Any, cell: Any, value: Any, where: Any) -> None:
    """Cell 0 is scratch."""
    tape[np.where(where, cell, 0).astype(int)] = value


def with_tape(part: dict[str, Any], rng: Any, count: int) -> dict[str, Any]:
    """As `simulate`, in batches that are small enough for each path to have its cells."""
    global TAPE
    size, batches = min(max(4_000_000 // part["tape"], 1), 20_000), []
    for first in range(0, count, size):
        TAPE = np.full(1 + size * part["tape"], np.nan)
        batches.append(simulate(part, rng, min(size, count - first)))
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
