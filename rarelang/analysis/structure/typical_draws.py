"""Values of continuous draws at a given depth in a tail, or at no special place."""

from __future__ import annotations

import functools
import math

from rarelang.analysis.structure.discretisation import tilted_mean
from rarelang.ir.expr import ZERO, Expr, constant, number
from rarelang.ir.graph import Substitution
from rarelang.ir.maths import LOG_HALF
from rarelang.ir.statements import Block, flatten
from rarelang.kernel.moves import point_at_depth
from rarelang.laws.base import ExponentialFamily, Invertible
from rarelang.model.model import Draw

_ORDINARY_DEPTH = 1.2  # less is nearer the median, where a symmetric law gives 0; more is less ordinary


def at_depth(law: Invertible, args: tuple[Expr, ...], depth: float) -> Expr:
    """The point with exp(-|depth|) <= 1/2 of the mass beyond it: above it for a positive depth, and otherwise below."""
    return point_at_depth(law, constant(math.copysign(abs(depth) + LOG_HALF, depth)), args)


@functools.lru_cache(maxsize=4096)
def typical_value(site: Draw) -> Expr:
    """The mean of a law that has a cumulant; else its median; else its least value."""
    if isinstance(site.law, ExponentialFamily):
        return site.args[0] if site.law.name == "Normal" else tilted_mean(site, constant(1e-9))[0]
    return (
        site.law.at_score(ZERO, *site.args)
        if isinstance(site.law, Invertible)
        else number(site.law.support(*site.args)[0])
    )


def typical_draws(block: Block) -> Substitution:
    """Replaces each continuous draw by an ordinary value of it."""
    typical = Substitution({})
    for site in flatten(block):
        if isinstance(site, Draw) and isinstance(site.law, Invertible):
            typical.add(site.target, at_depth(site.law, tuple(map(typical, site.args)), _ORDINARY_DEPTH))
    return typical
