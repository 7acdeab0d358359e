"""Checks the body of a `dist` that is given by `density` or `tail`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rarelang.errors import ModelError
from rarelang.ir.expr import ONE, ZERO, variable
from rarelang.ir.statements import Builder
from rarelang.model import blocks
from rarelang.model.context import Context, numeric
from rarelang.model.distributions import Distribution
from rarelang.model.expressions import value_of
from rarelang.model.long_arrays import Value, is_value, written_out
from rarelang.model.own_laws import OwnLaw, site_of
from rarelang.model.scope import Binding
from rarelang.model.tensors import Tensor, broadcast, element_name, scalar, tensor
from rarelang.syntax import tree

_X = variable("x")  # one for all, so that equal formulas are one expression and share their tables


def formula_of(node: tree.Dist) -> tree.Formula | None:
    """The density or the tail, if the dist is given by one."""
    formulas = [each for each in node.body if isinstance(each, tree.Formula)]
    supports = [each for each in node.body if isinstance(each, tree.Support)]
    if not formulas and not supports:
        return None
    if len(formulas) != 1:
        where = formulas[1].span if formulas else supports[0].span
        raise ModelError("a dist with a support has either one density(x) or one tail(x)", where)
    kind = formulas[0].kind
    if kind.name not in ("density", "tail"):
        hint = "write tail(x) = 1 - ..." if kind.name == "cdf" else "write density(x) = ... or tail(x) = ..."
        raise ModelError(f"a dist cannot be given by {kind.name}", kind.span, hint)
    if len(supports) != 1:
        where = supports[1].span if supports else node.name.span
        raise ModelError(f"a dist with a {kind.name} has one support", where, "write support [0, inf], for instance")
    for statement in node.body:
        if not isinstance(statement, tree.Formula | tree.Support | tree.Definition):
            raise ModelError(f"beside its {kind.name} and its support, a dist may hold only let", statement.span)
    return formulas[0]


def _tensor_of(context: Context, node: tree.Node) -> Tensor:
    return written_out(value_of(context, node), node.span)


def by_formula(context: Context, node: tree.Dist, formula: tree.Formula) -> Distribution:
    """`context` holds the arguments. If they make the formula a vector, each element is a draw of its own."""
    x = _X
    visible = context.scope.visible()
    arguments = {each.name: visible[each.name].value for each in node.parameters}
    parts: dict[str, Tensor] = {}
    for statement in node.body:
        if isinstance(statement, tree.Support):
            parts |= {"low": _tensor_of(context, statement.low), "high": _tensor_of(context, statement.high)}
        elif isinstance(statement, tree.Formula):
            inner = replace(
                context.nested(), code=Builder(), keeps_only_checks=True
            )  # the law's own checks take the place of these
            inner.scope.declare(formula.argument, Binding("argument", scalar(x), formula.argument.span))
            parts["value"] = _tensor_of(inner, formula.value)
        else:
            blocks.run(context, [statement])
    values, lows, highs = broadcast([numeric(parts[name]) for name in ("value", "low", "high")], formula.span)
    fitting = {
        name: np.broadcast_to(written_out(value, formula.span), values.shape)
        for name, value in arguments.items()
        if is_value(value) and value.shape in ((), values.shape)
    }
    sites = []
    for index in np.ndindex(values.shape):
        given = {name: value.item(index) for name, value in fitting.items()}
        pieces = (values.item(index), lows.item(index), highs.item(index))
        sites.append(site_of(context, OwnLaw.of(node.name.name, formula, x, pieces, given)))

    def draw(context: Context, name: str) -> Value:
        items = [
            site.shift + site.scale * context.draw(element_name(name, index), site.law, site.args, formula.span)
            for site, index in zip(sites, np.ndindex(values.shape), strict=True)
        ]
        return context.work.named(name, tensor(items, values.shape))

    first = sites[0]
    is_primitive = not values.ndim and first.shift is ZERO and first.scale is ONE
    return Distribution(draw, (first.law, lambda _: list(map(scalar, first.args))) if is_primitive else None)
