"""The bridge to sympy. Symbols are made afresh, so no name or text of a model is ever parsed.

Only expansion and collection are asked of sympy, and only on expressions whose expansion is known to be small.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ONE, Expr, apply, constant
from rarelang.ir.graph import postorder
from rarelang.ir.linear import Form, linear_form

_MOST_TERMS = 3000  # of an expansion. More finds closed forms in larger products, and waits longer for sympy
_MOST_NODES = 400  # of a term that is expanded. More finds closed forms in longer terms, and takes longer
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "pow": operator.pow,
}
_ALGEBRAIC = {*_ARITHMETIC, "sqrt", "exp", "log", "log1p", "expm1", "var"}


def _sympy() -> Any:
    import sympy  # slow to import, and a linear model never needs it

    return sympy


def lift(node: Expr, args: Sequence[Any]) -> Any:
    """One algebraic operation, on sympy's expressions."""
    sympy = _sympy()
    if node.op in _ARITHMETIC:
        return _ARITHMETIC[node.op](*args)
    if node.op == "log1p":
        return sympy.log(1 + args[0])
    return sympy.exp(args[0]) - 1 if node.op == "expm1" else getattr(sympy, node.op)(*args)


def is_algebraic(node: Expr) -> bool:
    """Whether it is a variable, or an operation that `lift` takes."""
    return node.op in _ALGEBRAIC


def expansion_size(nodes: Sequence[Expr], is_leaf: Callable[[Expr], bool]) -> float:
    """A bound on the number of terms anywhere in the expansion. `nodes` are in postorder."""
    terms: dict[Expr, float] = {}
    for node in nodes:
        sizes = [] if is_leaf(node) else [terms[arg] for arg in node.args]
        if node.op == "pow" and sizes:
            power = abs(node.args[1].value or 1)
            terms[node] = sizes[0] ** max(power, 1) if power <= 8 else math.inf
        else:
            terms[node] = (
                math.prod(sizes) if node.op in ("mul", "div") else sum(sizes) + (node.op in ("log1p", "expm1")) or 1
            )
        if terms[node] > _MOST_TERMS:
            return math.inf
    return max(terms.values())


def _lower(expression: Any, leaves: Mapping[Any, Expr]) -> Expr:
    if expression.is_Symbol:
        return leaves[expression]
    if expression.is_number:
        return constant(float(expression))
    args = [_lower(arg, leaves) for arg in expression.args]
    op = {"Add": "add", "Mul": "mul", "Pow": "pow", "Abs": "abs", "exp": "exp", "log": "log"}[type(expression).__name__]
    return apply(op, args[0]) if len(args) == 1 else functools.reduce(functools.partial(apply, op), args)


@functools.lru_cache(maxsize=1024)
def _collect(expression: Any, unknowns: tuple[Any, ...]) -> tuple[tuple[tuple[int, ...], Any], ...] | None:
    expanded = _sympy().expand(expression)
    if not expanded.is_polynomial(*unknowns):
        return None
    return tuple(_sympy().Poly(expanded, *unknowns, domain="EX").terms())


def _multiplied_out(nodes: Sequence[Expr], varies: Callable[[Expr], bool], degree: int) -> Form | None:
    """Sums and products of low degree need no algebra beyond bookkeeping. `nodes` are in postorder."""
    unknowns = [node for node in nodes if node.op == "var" and varies(node)]
    found: dict[Expr, dict[tuple[int, ...], Expr]] = {}
    for node in nodes:
        if node.op == "var" or not varies(node):
            found[node] = {(unknowns.index(node),): ONE} if varies(node) else {(): node}
            continue
        left, right = found[node.args[0]], found[node.args[-1]]
        if node.op in ("add", "sub"):
            terms = [*left.items(), *((key, value if node.op == "add" else -value) for key, value in right.items())]
        elif node.op == "neg" or (node.op == "div" and not varies(node.args[1])):
            terms = [(key, -value if node.op == "neg" else value / node.args[1]) for key, value in left.items()]
        elif node.op == "mul" or (node.op == "pow" and node.args[1].value == 2):
            pairs = itertools.product(left.items(), (right if node.op == "mul" else left).items())
            terms = [(tuple(sorted(a + b)), first * second) for (a, first), (b, second) in pairs]
        else:
            return None
        if any(len(key) > degree for key, _ in terms):
            return None
        sums = found.setdefault(node, {})
        for key, value in terms:
            sums[key] = sums[key] + value if key in sums else value
    return {math.prod((unknowns[i] for i in key), start=ONE): value for key, value in found[nodes[-1]].items()}


def _is_plainly_curved(term: Expr, leaves: Sequence[Expr], varies: Callable[[Expr], bool], degree: int) -> bool:
    """Whether a few values on a line already show that it is no such polynomial, which spares the algebra."""
    irregular = 0.01 + 0.02 * (0.618 * np.arange(1, len(leaves) + 1) % 1)
    line = np.arange(1.0, degree + 3)
    points = [size * line + size**0.5 if varies(leaf) else size for leaf, size in zip(leaves, irregular, strict=True)]
    values = Function(leaves, [term])(*points)[0] + np.zeros(len(line))
    with np.errstate(all="ignore"):
        return bool(abs(np.diff(values, degree + 1)[0]) > 1e-7 * np.abs(values).max())


def _as_polynomial(term: Expr, varies: Callable[[Expr], bool], degree: int) -> Form | None:
    def is_leaf(node: Expr) -> bool:
        return node.op == "var" or not varies(node)

    nodes = postorder([term], is_leaf)
    if len(nodes) > _MOST_NODES or not all(is_leaf(node) or is_algebraic(node) for node in nodes):
        return None
    if term.op not in ("mul", "pow", "log", "div") or expansion_size(nodes, is_leaf) > _MOST_TERMS:
        return None
    if (plain := _multiplied_out(nodes, varies, degree)) is not None:
        return plain
    if _is_plainly_curved(term, [node for node in nodes if is_leaf(node) and not node.known], varies, degree):
        return None
    sympy = _sympy()
    lifted: dict[Expr, Any] = {}
    leaves: dict[Any, Expr] = {}
    for node in nodes:
        if node.value is not None and abs(node.value) <= 8 and (2 * node.value).is_integer():
            lifted[node] = sympy.Rational(int(2 * node.value), 2)
        elif is_leaf(node):
            lifted[node] = sympy.Symbol(f"s{len(leaves)}", real=True, positive=(node.value or 0) > 0 or None)
            leaves[lifted[node]] = node
        else:
            lifted[node] = lift(node, [lifted[arg] for arg in node.args])
    unknowns = tuple(symbol for symbol, node in leaves.items() if varies(node))
    collected = _collect(lifted[term], unknowns)
    if collected is None or any(sum(powers) > degree for powers, _ in collected):
        return None
    form: Form = {}
    for powers, coefficient in collected:
        factors = [leaves[symbol] for symbol, power in zip(unknowns, powers, strict=True) for _ in range(power)]
        try:
            form[functools.reduce(operator.mul, factors, ONE)] = _lower(coefficient, leaves)
        except (KeyError, TypeError):  # a complex number, or a function that has no counterpart
            return None
    return form


def polynomial_form(root: Expr, varies: Callable[[Expr], bool], degree: int) -> Form:
    """As `linear_form`, with each nonlinear term multiplied out where it is a polynomial of at most `degree`."""
    form: Form = {}
    for term, factor in linear_form(root, varies).items():
        expanded = None if term is ONE or term.op == "var" else _as_polynomial(term, varies, degree)
        for monomial, coefficient in (expanded or {term: ONE}).items():
            form[monomial] = form[monomial] + factor * coefficient if monomial in form else factor * coefficient
    return form
