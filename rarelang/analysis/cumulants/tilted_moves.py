"""From an exponent to the moves that sample it: whatever needs quadrature is worked out in advance, as tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rarelang.analysis.cumulants.elimination import Eliminator, Recipe
from rarelang.analysis.cumulants.quadrature import Quadrature
from rarelang.analysis.structure.tabulation import Axis, axes_of, tabulate
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import Array, Expr, Table, constant
from rarelang.ir.graph import Substitution, postorder
from rarelang.ir.maths import NEVER
from rarelang.ir.statements import Block
from rarelang.kernel.moves import ByClass, Move, Reweigh, SquareTilt, Tabulated, Tilt

_STEEPEST_DROP = 5.0  # of g from cell to cell. Less guards a jump of g inside a cell, and wastes more draws


def moves_for(
    block: Block, exponent: Expr, bounds: Bounds, axes: Sequence[Axis], *, confines: bool = False
) -> dict[Expr, Move]:
    """Moves under which the block is drawn in proportion to exp(exponent)."""
    eliminator = Eliminator(block, bounds, axes, confines=confines)
    eliminator(exponent)
    tables = _Tables(eliminator.recipes, axes)
    return {var: tables.move(recipe) for var, recipe in eliminator.recipes.items()}


class _Tables:
    def __init__(self, recipes: dict[Expr, Recipe], axes: Sequence[Axis]) -> None:
        self._axes = list(axes)
        points: dict[Expr, Expr] = {}
        for var, recipe in reversed(recipes.items()):
            if isinstance(recipe, Quadrature):
                self._axes.append(Axis.counting(recipe.cell, recipe.size))
                points[var] = Substitution(points)(recipe.point)
            elif isinstance(recipe, Reweigh):
                self._axes.append(Axis.counting(var, len(recipe.scores), recipe.first))
        self._at_cells = Substitution(points)

    def move(self, recipe: Recipe) -> Move:
        match recipe:
            case Tilt():
                return Tilt(self._runnable(recipe.theta))
            case SquareTilt():
                return SquareTilt(self._runnable(recipe.theta), self._runnable(recipe.eta))
            case Reweigh():
                return Reweigh(recipe.first, tuple(map(self._runnable, recipe.scores)))
        own = next(axis for axis in self._axes if recipe.cell in axis.values)
        rows = [axis for axis in self._axes_of(recipe.score + recipe.log_mass) if axis is not own]
        scores, log_masses = (tabulate(self._at_cells(part), [*rows, own]) for part in (recipe.score, recipe.log_mass))
        scores = np.clip(np.nan_to_num(scores, nan=NEVER), NEVER, -NEVER)
        log_masses = np.nan_to_num(log_masses, nan=-np.inf, neginf=-np.inf)
        logs = log_masses + scores if recipe.cells is None else _smoothed(log_masses, scores)
        with np.errstate(all="ignore"):
            log_chances = np.nan_to_num(logs - log_sum_exp(logs)[..., None], nan=0.0, neginf=-np.inf)
        row = tuple(axis.position for axis in rows)
        if recipe.classes is not None:
            return ByClass(log_chances, row, recipe.cell, *recipe.classes)
        return Tabulated(log_chances, row, recipe.cell, recipe.cells, recipe.first)

    def _axes_of(self, root: Expr) -> list[Axis]:
        used = axes_of(self._at_cells(root), self._axes)
        if used is None:
            raise NotApplicable("a tilt by quadrature would have to change with continuous state, or with time")
        return used

    def _runnable(self, root: Expr) -> Expr:
        tabled = {}
        for node in postorder([root], lambda node: node.op == "integral"):
            if node.op == "integral":
                used = self._axes_of(node)
                values = tabulate(self._at_cells(node), used)
                tabled[node] = (
                    Table("cumulant", values)[tuple(axis.position for axis in used)]
                    if used
                    else constant(float(values))
                )
        return Substitution(tabled)(root) if tabled else root


def _beside(values: Array) -> Array:
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 1)], mode="edge")
    return np.maximum(padded[..., :-2], padded[..., 2:])


def _smoothed(log_masses: Array, scores: Array) -> Array:
    """The log weight of each cell. One that is ruled out gets a little too, but never more than its neighbour."""
    logs = log_masses + np.maximum(scores, _beside(scores) - _STEEPEST_DROP)
    return np.where(scores > NEVER / 2, logs, np.minimum(logs, _beside(log_masses + scores) - _STEEPEST_DROP))
