"""Values of continuous draws at a given depth in a tail, or at no special place."""

from __future__ import annotations

import math

from rarelang.ir.expr import Expr, constant
from rarelang.ir.graph import Substitution
from rarelang.ir.statements import Block, flatten
from rarelang.laws.base import Invertible
from rarelang.model.model import Draw

_ORDINARY_DEPTH = 1.2  # off the median, where a symmetric law would give 0


def at_depth(law: Invertible, args: tuple[Expr, ...], depth: float) -> Expr:
    """The point with exp(-|depth|) of the mass beyond it: above it for a positive depth, and otherwise below."""
    beyond, within = constant(-abs(depth)), constant(math.log1p(-math.exp(-abs(depth))))
    return law.quantile(within, beyond, *args) if depth > 0 else law.quantile(beyond, within, *args)


def typical_draws(block: Block) -> Substitution:
    """Replaces each continuous draw by an ordinary value of it."""
    typical = Substitution({})
    for site in flatten(block):
        if isinstance(site, Draw) and isinstance(site.law, Invertible):
            typical.add(site.target, at_depth(site.law, tuple(map(typical, site.args)), _ORDINARY_DEPTH))
    return typical
