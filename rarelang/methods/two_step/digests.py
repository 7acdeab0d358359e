"""A few rows that stand for all those of a plate, each with the number that it stands for."""

from __future__ import annotations

import numpy as np

from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Array, Expr, constant
from rarelang.ir.graph import postorder, substitute, variables
from rarelang.ir.statements import Block, expressions, flatten
from rarelang.model.model import Plate
from rarelang.support.clustering import Classes, classes_of

_MOST_CLUSTERED = 10_000  # distinct rows that are sorted into classes. Of more, a sample is
_OUTLIERS = 100  # at each end of each column, that such a sample always holds
_MOST_CELLS = 2e5  # of the columns by which they are sorted, beyond which the sample is smaller


def all_rows(size: int) -> Classes:
    return Classes(np.arange(size), np.arange(size), np.ones(size), True)


def digest_of(plate: Plate, setting: Block, roots: list[Expr], most: int) -> Classes:
    """Rows are alike if they are so in all that the roots and the setting read."""
    if most >= plate.size:
        return all_rows(plate.size)
    columns = _columns([*expressions(setting), *roots], setting, plate.index)
    values = Function([plate.index], columns)(np.arange(plate.size, dtype=float))
    features = np.array([np.broadcast_to(each, plate.size) for each in values], dtype=float).reshape(-1, plate.size)
    rows, masses = _distinct(features)
    kept = _thinned(features[:, rows], masses, max(min(_MOST_CLUSTERED, _MOST_CELLS / max(len(features), 1)), 4 * most))
    found = classes_of(features[:, rows[kept > 0]], kept[kept > 0], most)
    return found._replace(typical=rows[kept > 0][found.typical], is_exact=found.is_exact and bool(kept.all()))


def _columns(roots: list[Expr], setting: Block, index: Expr) -> list[Expr]:
    """What tells the rows apart: their entries in tables, also those that an inner loop runs over, or the index."""
    inner = {each.index: each.size for each in flatten(setting) if isinstance(each, Plate)}
    found: list[Expr] = []
    for node in postorder(roots, lambda node: node.known or node.op == "lookup"):
        read = set(variables(node)) if node.op == "lookup" or node is index else set()
        if read == {index}:
            found.append(node)
        elif index in read and len(read) == 2 and (other := (read - {index}).pop()) in inner:
            found += [substitute(node, {other: constant(k)}) for k in range(inner[other])]
        elif index in read:
            found.append(index)
    return list(dict.fromkeys(found))


def _distinct(features: Array) -> tuple[Array, Array]:
    """One of each kind of row, and how many there are like it."""
    order = np.lexsort(features) if len(features) else np.arange(features.shape[1])
    (starts,) = np.nonzero(np.append(True, (features[:, order[1:]] != features[:, order[:-1]]).any(axis=0)))
    return order[starts], np.diff(starts, append=len(order)).astype(float)


def _thinned(features: Array, masses: Array, most: float) -> Array:
    """The masses of a systematic sample, with 0 for the rows that it leaves out."""
    if len(masses) <= most:
        return masses
    is_outlier, ends = np.zeros(len(masses), dtype=bool), max(min(_OUTLIERS, int(most / 4 / len(features))), 1)
    is_outlier[np.argpartition(features, [ends, -ends])[:, np.r_[:ends, -ends:0]]] = True
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(~is_outlier))
    stride, kept = masses.sum() / most, masses * is_outlier
    kept[shuffled] = stride * np.diff(np.floor(np.cumsum(masses[shuffled]) / stride), prepend=0)
    return kept
