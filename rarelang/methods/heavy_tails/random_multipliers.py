"""A jump that is multiplied by a random factor comes mostly with a large factor, which plain paths seldom draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.structure.discretisation import even_cells
from rarelang.ir.evaluate import Function, log_sum_exp
from rarelang.ir.expr import Expr, variable
from rarelang.ir.graph import variables
from rarelang.kernel.moves import Move, Tabulated, point_at_depth
from rarelang.laws.base import Invertible
from rarelang.model.model import Draw

_FAVOURED_PER_PATH = 0.5  # draws. More meets large factors more often, and spreads the weights of the other paths


def favour_large_factors(
    moves: Mapping[Expr, Move], sites: Sequence[Draw], log_chances: Sequence[Expr], draws_per_path: float
) -> dict[Expr, Move]:
    """Where a jump's chance turns on one continuous draw, that draw now and then follows its law given a jump."""
    favoured = dict(moves)
    for site in sites:
        x, own = site.target, moves.get(site.target)
        chances = [each for each in log_chances if variables(each) == [x]]
        if not chances or not isinstance(site.law, Invertible) or not all(arg.known for arg in site.args):
            continue
        if own is None:
            cells = even_cells(64, 45, False)
            own = Tabulated(cells.log_masses, (), variable(f"{x.data}_cell"), cells)
        if not isinstance(own, Tabulated) or own.cells is None:
            continue
        depth = variable("depth")
        with np.errstate(all="ignore"):
            (points,) = Function([depth], [point_at_depth(site.law, depth, site.args)])(own.cells.medians)
            given_a_jump = own.cells.log_masses + log_sum_exp(Function([x], chances).stacked(points))
        if np.isfinite(total := log_sum_exp(given_a_jump)):
            share = _FAVOURED_PER_PATH / draws_per_path
            mixed = np.logaddexp(np.log1p(-share) + own.log_chances, np.log(share) + given_a_jump - total)
            favoured[x] = replace(own, log_chances=mixed)
    return favoured
