"""Solves a chain's linear system. It imports nothing of rarelang, so that it also starts quickly as a script."""

from __future__ import annotations

import pickle
import sys
from typing import Any

from scipy.sparse.linalg import splu


def solved(system: Any, right: Any) -> Any:
    """x in system·x = right. Pivots stay on the diagonal, so no sum mixes signs and tiny values keep their digits."""
    return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(right)


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(solved(*pickle.load(sys.stdin.buffer))))
