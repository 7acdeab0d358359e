"""A `dist` given by `density` or `tail`, as a site.

Tables are made for each set of values that the arguments can take. An argument that changes freely is split off if it
only shifts or scales the law. Failing both, each draw solves the formula.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from rarelang.errors import Span
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import ONE, ZERO, Expr, constant, select, variable
from rarelang.ir.graph import Substitution, postorder, substitute, variables
from rarelang.ir.maths import equal, every, is_finite
from rarelang.ir.signed_log import signed_log
from rarelang.laws.base import Law
from rarelang.laws.by_formula import ByFormula
from rarelang.laws.formula import Formula
from rarelang.laws.integration import Chart
from rarelang.laws.numerical import Numerical
from rarelang.model.context import Context
from rarelang.support.numbers import format_number
from rarelang.support.records import record
from rarelang.syntax import tree

_MOST_VARIANTS = 64
_PROBES = np.array([-31.7, -4.3, -1.21, -0.37, -0.013, 0.021, 0.17, 0.43, 0.79, 0.97, 1.31, 2.9, 7.7, 53.1])

_SCALINGS: dict[str, Callable[[Expr], Expr]] = {
    "scale": lambda p: p,
    "rate": lambda p: 1 / p,
    "variance": lambda p: p**0.5,
}


@record
class OwnLaw:
    """`value`, `low` and `high` read `x` and the keys of `arguments`, which stand for what is not known."""

    name: str
    is_tail: bool
    value: Expr
    x: Expr
    low: Expr
    high: Expr
    arguments: dict[Expr, Expr]
    known: tuple[str, ...]  # the other arguments, for messages
    span: Span

    @classmethod
    def of(
        cls, name: str, formula: tree.Formula, x: Expr, parts: tuple[Expr, Expr, Expr], given: dict[str, Expr]
    ) -> OwnLaw:
        """`parts` are the formula and the ends of the support, in terms of the arguments as `given`."""
        stand_ins = {value: variable(label) for label, value in given.items() if not value.known and not value.is_bool}
        value, low, high = map(Substitution(stand_ins), parts)
        meanings = {stand_in: argument for argument, stand_in in stand_ins.items()}
        arguments = {var: meanings.get(var, var) for var in variables(value, low, high) if var is not x}
        known = tuple(
            f"{label} = {format_number(each.value)}" for label, each in given.items() if each.value is not None
        )
        return cls(name, formula.kind.name == "tail", value, x, low, high, arguments, known, formula.span)

    def at(self, values: dict[Expr, float]) -> Formula:
        fill = Substitution({var: constant(value) for var, value in values.items()})
        shown = [*self.known, *(f"{var.data} = {format_number(value)}" for var, value in values.items())]
        label = f"{self.name}({', '.join(shown)})"
        return Formula(label, self.is_tail, fill(self.value), self.x, (fill(self.low), fill(self.high)), self.span)


@record
class Site:
    """The draw is `shift` + `scale` * a draw of `law`."""

    law: Law
    args: tuple[Expr, ...]
    shift: Expr = ZERO
    scale: Expr = ONE


def site_of(context: Context, own: OwnLaw) -> Site:
    standard: dict[Expr, float] = {}
    shift, scale = ZERO, ONE
    options = {var: _possible_values(context, value) for var, value in own.arguments.items()}
    variants = _variants(context, own, {var: values for var, values in options.items() if values is not None})
    free = [var for var, values in options.items() if values is None]
    if variants is None:
        return _by_formula(own)
    if free:
        roles = _roles(own, free, variants[0])
        if roles is None:
            return _by_formula(own)
        for var, role in roles.items():
            value = own.arguments[var]
            standard[var] = 0.0 if role == "shift" else 1.0
            holds = is_finite(value) & (value > 0) if role != "shift" else is_finite(value)
            wording = "a finite number" if role == "shift" else "positive and finite"
            context.require(holds, f"the {var.data} of {own.name} must be {wording}, but is {{}}", [value], own.span)
            shift, scale = (value, scale) if role == "shift" else (shift, _SCALINGS[role](value))
    formulas = tuple(own.at(values | standard) for values in variants[0])
    if len({each.chart for each in formulas}) > 1:
        return _by_formula(own)
    return Site(_tabulated(own.name, formulas), (variants[1],), shift, scale)


@functools.lru_cache(maxsize=256)
def _tabulated(name: str, formulas: tuple[Formula, ...]) -> Numerical:
    supports = [(each.low, each.high) for each in formulas]
    return Numerical(name, formulas[0].chart, supports, [each.odds() for each in formulas], formulas)


def _by_formula(own: OwnLaw) -> Site:
    chart = Chart(own.low.value != -math.inf, own.high.value != math.inf)
    law = ByFormula(own.name, own.is_tail, own.value, own.x, list(own.arguments), own.low, own.high, chart, own.span)
    return Site(law, tuple(own.arguments.values()))


def _possible_values(context: Context, root: Expr) -> list[float] | None:
    """All values of an expression that picks among a few, or None."""
    found: dict[Expr, list[float] | None] = {}
    for node in postorder([root], lambda node: node.known or node.is_bool or node.op == "lookup"):
        values: list[float] | None = None
        if node.value is not None or node.is_bool:
            values = [0.0, 1.0] if node.value is None else [node.value]
        elif node.op == "lookup":
            axes = tuple(slice(None) if index.value is None else int(index.value) for index in node.args)
            values = node.data.values[axes].ravel().tolist()
        elif node.op == "var":
            low, high = context.work.bounds(node)
            values = (
                np.arange(low, high + 1).tolist()
                if node in context.work.whole and high - low < _MOST_VARIANTS
                else None
            )
        elif all(parts := [found[arg] for arg in node.args]) and math.prod(len(part or ()) for part in parts) < 4096:
            stand_ins = list(dict.fromkeys(arg for arg in node.args if not arg.known))
            grids = np.meshgrid(*(found[arg] or [] for arg in stand_ins))
            values = evaluate(node, dict(zip(stand_ins, grids, strict=True))).ravel().tolist()
        found[node] = None if values is None or len(set(values)) > _MOST_VARIANTS else sorted(set(values))
    return found[root]


def _variants(
    context: Context, own: OwnLaw, options: dict[Expr, list[float]]
) -> tuple[list[dict[Expr, float]], Expr] | None:
    """The sets of values of the arguments, and the number of the one in force."""
    indices = {
        index
        for var in options
        if own.arguments[var].op == "lookup"
        for index in own.arguments[var].args
        if not index.known
    }
    if len(indices) == 1 and all(own.arguments[var].op == "lookup" for var in options):  # they change together
        (index,) = indices
        count = min(
            size
            for var in options
            for i, size in zip(own.arguments[var].args, own.arguments[var].data.values.shape, strict=True)
            if i is index
        )
        rows = [
            {var: float(substitute(own.arguments[var], {index: constant(k)})) for var in options} for k in range(count)
        ]
        return (rows, index) if count <= _MOST_VARIANTS else None
    if math.prod(map(len, options.values())) > _MOST_VARIANTS:
        return None
    rows = [dict(zip(options, values, strict=True)) for values in itertools.product(*options.values())]
    number = ZERO
    for position, row in enumerate(rows[1:], start=1):
        number = select(every(equal(own.arguments[var], value) for var, value in row.items()), position, number)
    return rows, number


def _roles(own: OwnLaw, free: Sequence[Expr], variants: Sequence[dict[Expr, float]]) -> dict[Expr, str] | None:
    """Which free argument shifts the law and which scales it, if the formula agrees at every probe."""
    choices = itertools.product(["shift", *_SCALINGS], repeat=len(free)) if len(free) <= 2 else ()
    for choice in choices:
        roles = dict(zip(free, choice, strict=True))
        if (len(free) == 1 or choice.count("shift") == 1) and all(_agrees(own, roles, variant) for variant in variants):
            return roles
    return None


def _agrees(own: OwnLaw, roles: dict[Expr, str], variant: dict[Expr, float]) -> bool:
    standard = own.at(variant | {var: 0.0 if role == "shift" else 1.0 for var, role in roles.items()})
    z = _PROBES[(standard.low < _PROBES) & (standard.high > _PROBES)]
    expected = np.broadcast_to(signed_log(standard.value, {own.x: z}).log, z.shape)
    for location, size in ((-41.3, 0.037), (-0.61, 0.57), (2.3, 3.9), (173.0, 211.0)):
        values = {var: location if role == "shift" else size for var, role in roles.items()}
        shift = location if "shift" in roles.values() else 0.0
        scale = math.prod(float(_SCALINGS[role](constant(size))) for role in roles.values() if role != "shift")
        moved = own.at(variant | values)
        found = signed_log(moved.value, {own.x: shift + scale * z}).log + (0 if own.is_tail else math.log(scale))
        ends = np.allclose(
            [moved.low, moved.high], [shift + scale * standard.low, shift + scale * standard.high], rtol=1e-12
        )
        if not (ends and np.isfinite(expected).sum() > 2 and np.allclose(found, expected, rtol=1e-8, atol=1e-8)):
            return False
    return True
