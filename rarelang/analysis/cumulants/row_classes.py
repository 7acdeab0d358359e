"""A draw of one row from a long table. Its cumulant is a sum over classes of rows that have like effects."""

from __future__ import annotations

import functools

import numpy as np

from rarelang.analysis.cumulants.quadrature import Quadrature
from rarelang.ir.bounds import Range
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import ONE, Array, Expr, Table, constant, number, variable
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.ir.maths import maximum, sqrt
from rarelang.ir.statements import Block
from rarelang.kernel.moves import point_at_depth
from rarelang.laws.base import ByMean, Invertible
from rarelang.laws.categorical import Position, TabledCategorical
from rarelang.model.model import Draw, Repetition
from rarelang.support import budget
from rarelang.support.clustering import classes_of

# By whether each row needs a quadrature of its own. More is more exact, and slows each evaluation.
_MOST_ROWS, _CLASSES = {False: 4096, True: 192}, {False: 1024, True: 192}
_DEPTHS = (-2.0, 2.0, 14.0)  # at which the later draws stand, to tell the rows apart


def by_classes(site: Draw, exponent: Expr, support: Range, whole: Expr, later: Block) -> Quadrature | None:
    """None for a short table. `whole` is the exponent before the `later` draws were integrated out."""
    is_nested, size = any(node.op == "integral" for node in postorder([exponent])), support.high + 1
    if not (isinstance(site.law, TabledCategorical | Position) and all(arg.known for arg in site.args)):
        return None
    if size <= _MOST_ROWS[is_nested]:
        return None
    row, rows = site.target, int(size)
    masses = _by_row(site.law.mass(row, *site.args), row, rows)
    effects = np.array([_effect(whole, later, depth, row, rows) for depth in _DEPTHS[: 3 if later else 1]])
    classes, cell = classes_of(effects, masses, _CLASSES[is_nested]), variable(f"{row.data}_class")
    with np.errstate(divide="ignore"):
        log_mass = Table("log_masses", np.log(classes.masses))[cell]
    typical = Table(f"typical_{row.data}", 1.0 * classes.typical)[cell]
    return Quadrature(site, exponent, cell, len(classes.masses), typical, log_mass, None, classes=(classes, masses))


@functools.lru_cache(maxsize=16)  # a quantile for each row takes long, and is the same for every exponent
def _by_row(value: Expr, row: Expr, rows: int) -> Array:
    with budget.uncounted():
        return np.broadcast_to(evaluate(value, {row: np.arange(rows, dtype=float)}), rows)


def _effect(exponent: Expr, later: Block, depth: float, row: Expr, rows: int) -> Array:
    """The exponent at each row, with every slope and other unknown at 1."""
    values: dict[Expr, Expr] = {}

    def settled(root: Expr) -> Expr:
        return Substitution({var: values.get(var, ONE) for var in variables(root) if var is not row})(root)

    def place(block: Block) -> None:
        for each in block:
            place(each.body)
            if isinstance(each, Repetition):
                values.update(zip(each.targets, map(settled, each.items), strict=True))
            elif isinstance(each, Draw):
                value = _far_value(each, tuple(map(settled, each.args)), depth)
                values[each.target] = value if value.known else Table("values", _by_row(value, row, rows))[row]

    place(later)
    return np.broadcast_to(evaluate(settled(exponent), {row: np.arange(rows, dtype=float)}), rows)


def _far_value(site: Draw, args: tuple[Expr, ...], depth: float) -> Expr:
    if isinstance(site.law, Invertible):
        return point_at_depth(site.law, constant(depth), args)
    if isinstance(site.law, ByMean):
        mean, variance = site.law.moments(*args)
        return maximum(mean + depth * sqrt(variance), 0)
    return number(site.law.support(*args)[1]) if depth > 0 else args[0]
