"""Walker's alias method: an outcome from a table of any length, with two uniforms and two reads."""

from __future__ import annotations

import numpy as np

from rarelang.ir.expr import Array, Expr, select
from rarelang.ir.maths import floor, minimum
from rarelang.ir.statements import Builder


def alias_table(masses: Array) -> tuple[Array, Array]:
    """For each bucket, the chance of its own outcome and the other outcome that it holds.

    The light outcomes are served in turn by the heavy ones, each of which the next then serves. Running sums find who
    serves whom all at once. A light outcome keeps its own mass exactly, however small.
    """
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(masses / masses.sum() * len(masses), nan=1.0)
    own, others = np.minimum(sizes, 1), np.arange(len(sizes))
    is_heavy = (sizes >= 1) | (others == sizes.argmax())
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    lacks, spares = np.cumsum(np.append(0, 1 - sizes[light])), np.cumsum(np.maximum(sizes[heavy] - 1, 0))
    others[light] = heavy[np.minimum(np.searchsorted(spares, lacks[:-1], side="right"), len(heavy) - 1)]
    served = lacks[np.minimum(np.searchsorted(lacks, spares[:-1]), len(light))]
    own[heavy[:-1]], others[heavy[:-1]] = np.clip(1 + spares[:-1] - served, 0, 1), heavy[1:]
    own[heavy[-1]] = 1
    return own, others


def bucket(noise: Builder, count: Expr | float) -> Expr:
    return minimum(floor(noise.uniform() * count), count - 1)


def either(noise: Builder, chance: Expr, own: Expr, other: Expr) -> Expr:
    return select(noise.uniform() < chance, own, other)
