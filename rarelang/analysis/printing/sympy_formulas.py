"""The cumulant of a step as a closed form, by sympy."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from rarelang.analysis.cumulants.polynomials import expansion_size, is_algebraic, lift
from rarelang.analysis.printing.expressions import phrase
from rarelang.analysis.printing.latex import Typeset, latex_name
from rarelang.ir.expr import Expr
from rarelang.ir.graph import postorder
from rarelang.support.numbers import format_number

_MOST_NODES = 1500  # more prints larger cumulants, and keeps `explain` waiting on sympy
_LONGEST = 400  # characters. More prints more formulas, which are harder to read


class _Printer(StrPrinter):
    def _print_Float(self, number: Any) -> str:
        return format_number(float(number))

    def _print_Dummy(self, symbol: Any) -> str:
        return symbol.name


class _LatexPrinter(LatexPrinter):
    def _print_Float(self, number: Any) -> str:
        digits, _, power = format_number(float(number)).partition("e")
        return rf"{digits} \cdot 10^{{{power}}}" if power else digits

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        return latex_name(symbol.name)

    _print_Dummy = _print_Symbol


def _is_leaf(node: Expr) -> bool:
    return node.known or node.op == "var" or not (is_algebraic(node) or node.op == "gammaln")


def to_sympy(root: Expr, names: Mapping[Expr, str]) -> Any:
    """Parameters become their values. A part that is not algebraic stays as the model wrote it."""
    lifted: dict[Expr, Any] = {}
    for node in postorder([root], _is_leaf):
        if node.value is not None:
            is_simple = math.isfinite(node.value) and abs(node.value) < 1e6 and (2 * node.value).is_integer()
            lifted[node] = sympy.Rational(int(2 * node.value), 2) if is_simple else sympy.Float(node.value)
        elif _is_leaf(node):
            text = names.get(node) or phrase(node, names)
            lifted[node] = sympy.Dummy(text if node.op in ("var", "lookup") else f"({text})", real=True)
        else:
            args = [lifted[arg] for arg in node.args]
            lifted[node] = sympy.loggamma(*args, evaluate=False) if node.op == "gammaln" else lift(node, args)
    return lifted[root]


def closed_form(root: Expr, names: Mapping[Expr, str]) -> Typeset | None:
    """The shorter of the formula as derived and as expanded. None if it needs quadrature, or is too long to read."""
    nodes = postorder([root], _is_leaf)
    if len(nodes) > _MOST_NODES or any(node.op == "integral" for node in postorder([root])):
        return None
    tree_size: dict[Expr, int] = {}
    for node in nodes:
        tree_size[node] = 1 if _is_leaf(node) else 1 + sum(tree_size[arg] for arg in node.args)
    if tree_size[root] > 4 * _MOST_NODES:
        return None
    expression = to_sympy(root, names)
    options = [expression]
    if expansion_size(nodes, _is_leaf) < 300:
        options.insert(0, sympy.expand(expression, power_exp=False, power_base=False, log=False))
    texts = [(_Printer().doprint(each).replace("**", "^"), each) for each in options]
    text, shortest = min(texts, key=lambda pair: len(pair[0]))
    return Typeset.of(text, _LatexPrinter({"mul_symbol": r"\,"}).doprint(shortest)) if len(text) <= _LONGEST else None
