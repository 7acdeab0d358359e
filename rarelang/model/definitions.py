"""A model's own `fn` and `dist`. Each call is written out in place, so the analysis sees through it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rarelang.errors import ModelError, Span
from rarelang.model import blocks
from rarelang.model.arguments import Given, bind
from rarelang.model.context import Context
from rarelang.model.distributions import Distribution, sized
from rarelang.model.expressions import COST_OF_A_NODE, Callee, evaluate
from rarelang.model.formula_dists import by_formula, formula_of
from rarelang.model.long_arrays import Value
from rarelang.model.mentions import descendants
from rarelang.model.scope import Binding, Scope
from rarelang.syntax import tree

DEEPEST_CALL = 40


def define(node: tree.Fn | tree.Dist, scope: Scope) -> None:
    home = scope.frozen()
    names = [parameter.name for parameter in node.parameters]
    optional = [parameter.name for parameter in node.parameters if parameter.default is not None]
    formula = formula_of(node) if isinstance(node, tree.Dist) else None
    if isinstance(node, tree.Fn):
        _require_no_draw(node)

    def call_fn(context: Context, arguments: Sequence[Given], span: Span) -> Any:
        assert isinstance(node, tree.Fn)
        bound = bind(node.name.name, names, arguments, span, optional=optional)
        inner = _enter(context, node, home, bound, span)
        return _returned(inner, node, node.value) if isinstance(node.value, tuple) else evaluate(inner, node.value)

    def call_dist(context: Context, arguments: Sequence[Given], span: Span) -> Distribution:
        assert isinstance(node, tree.Dist)
        bound = bind(node.name.name, names, arguments, span, optional=[*optional, "size"])
        size = None if "size" in names else bound.pop("size", None)
        if formula is not None:
            return sized(by_formula(_enter(context, node, home, bound, span), node, formula), size)

        def draw(context: Context, name: str) -> Value:
            return context.work.named(name, _returned(_enter(context, node, home, bound, span), node, node.body))

        return sized(Distribution(draw), size)

    kind, call = ("fn", call_fn) if isinstance(node, tree.Fn) else ("dist", call_dist)
    scope.declare(node.name, Binding(kind, Callee(call, _terms(node, home)), node.name.span))


def _returned(context: Context, node: tree.Fn | tree.Dist, body: Sequence[tree.Node]) -> Value:
    value = blocks.run(context, body)
    if value is None:
        raise ModelError(f"{node.name.name} returns nothing", node.name.span, "end it with return ...")
    return value


def _require_no_draw(node: tree.Fn) -> None:
    for each in descendants(node):
        if isinstance(each, tree.Update) and each.operator == "~":
            raise ModelError("a fn cannot draw", each.span, f"write dist {node.name.name}(...), and call it with ~")


def _terms(definition: tree.Fn | tree.Dist, home: Scope) -> int:
    nodes = list(descendants(definition))
    callees = (home.find_callee(node.callee.name) for node in nodes if isinstance(node, tree.Call))
    operands = sum(isinstance(node, tree.Name | tree.Number) for node in nodes)
    return COST_OF_A_NODE * operands + sum(callee.value.terms for callee in callees if callee is not None)


def _enter(context: Context, node: tree.Fn | tree.Dist, home: Scope, bound: Mapping[str, Given], span: Span) -> Context:
    if context.depth >= DEEPEST_CALL:
        raise ModelError(f"calls are nested more than {DEEPEST_CALL} deep", span)
    inner = replace(context, scope=Scope(home), place="function", read_state=None, depth=context.depth + 1)
    for parameter in node.parameters:
        given = bound.get(parameter.name)
        value = given.value if given is not None else evaluate(inner, parameter.default)  # type: ignore[arg-type]
        inner.scope.declare(tree.Name(parameter.span, parameter.name), Binding("argument", value, parameter.span))
    return inner.nested()
