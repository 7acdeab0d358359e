"""Scalar expressions as a graph in which equal expressions are one object.

Only rewrites that IEEE arithmetic allows are made here, apart from the `*` operator, which drops a literal zero.
A model's own products go through `apply`, which does not.
"""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rarelang.ir.externs import Extern
from rarelang.ir.operations import BOOLEAN, implementation
from rarelang.support.budget import PYTHON_STEP, spend
from rarelang.support.lazy import lazy
from rarelang.support.records import entity

Array: TypeAlias = NDArray[Any]
Number: TypeAlias = "Expr | float"


class Param(str):
    """The name of a scalar param, which a constant carries so that it can be a symbol as well as a number."""


@entity
class Table:
    """Numbers that reach a kernel as data.

    If they depend on scalar params, `formulas` say how: one for each entry, or one for all in terms of `indices`.
    """

    name: str
    values: Array
    formulas: tuple[Expr, ...] = ()
    indices: tuple[Expr, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.name, self.values)  # a kernel that is stored or sent needs only the numbers

    def __getitem__(self, indices: Number | tuple[Number, ...]) -> Expr:
        """The entry at `indices`. An index out of range reads the nearest entry, so that no read is unsafe."""
        given = indices if isinstance(indices, tuple) else (indices,)
        args = tuple(ZERO if size == 1 else number(i) for i, size in zip(given, self.values.shape, strict=True))
        return interned("lookup", args, self)

    @lazy
    def ends(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    @lazy
    def is_whole(self) -> bool:
        return bool(np.all(self.values == np.floor(self.values)))

    def read(self, *indices: Any) -> Array:
        sizes = self.values.shape
        if all(type(i) is float and 0 <= i < size for i, size in zip(indices, sizes, strict=True)):
            return self.values[tuple(map(int, indices))]
        safe = (np.fmin(np.fmax(i, 0), size - 1).astype(np.intp) for i, size in zip(indices, sizes, strict=True))
        return self.values[tuple(safe)]


class Expr:
    """A node. `value` is set where it is known before any draw; `rank` orders it by the latest draw that it reads."""

    __slots__ = ("__weakref__", "args", "data", "is_bool", "is_parametric", "op", "rank", "value")
    __array_priority__ = 100

    def __init__(self, op: str, args: tuple[Expr, ...], data: Any, value: float | None, is_bool: bool) -> None:
        self.op, self.args, self.data, self.value, self.is_bool = op, args, data, value, is_bool
        self.rank: int = max([arg.rank for arg in args], default=0)
        self.is_parametric: bool = value is not None and (  # known, and from a scalar param
            isinstance(data, Param) or (op == "lookup" and bool(data.formulas)) or any(x.is_parametric for x in args)
        )

    @property
    def known(self) -> bool:
        return self.value is not None

    def __float__(self) -> float:
        if self.value is None:
            raise TypeError("the value is not known before sampling")
        return self.value

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value before sampling")

    def __repr__(self) -> str:
        if self.op in ("var", "const"):
            return str(self.data or self.value)
        return f"{self.op}({', '.join(f'{arg.op}(...)' if arg.args else repr(arg) for arg in self.args)})"

    def __add__(self, other: Number) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: Number) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Number) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Number) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Number) -> Expr:
        return ZERO if self is ZERO or number(other) is ZERO else apply("mul", self, other)

    def __rmul__(self, other: Number) -> Expr:
        return number(other) * self

    def __truediv__(self, other: Number) -> Expr:
        return ZERO if self is ZERO else apply("div", self, other)

    def __rtruediv__(self, other: Number) -> Expr:
        return number(other) / self

    def __pow__(self, other: Number) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Number) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Number) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Number) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Number) -> Expr:
        return apply("le", other, self)

    def __and__(self, other: Expr) -> Expr:
        return _connect("and", self, other, FALSE)

    def __or__(self, other: Expr) -> Expr:
        return _connect("or", self, other, TRUE)

    def __invert__(self) -> Expr:
        if self.known:
            return FALSE if self.value else TRUE
        return self.args[0] if self.op == "not" else interned("not", (self,), None)


_NODES: weakref.WeakValueDictionary[Any, Expr] = weakref.WeakValueDictionary()
_RANKS = itertools.count(1)

ON_FOLDING: ContextVar[Callable[[Expr, Expr], Expr] | None] = ContextVar("on folding", default=None)
"""Decides what a comparison of params becomes, given it as an open test and as its outcome. See `ir.params`."""

TRUE = Expr("const", (), None, 1.0, True)
FALSE = Expr("const", (), None, 0.0, True)


def constant(value: float, name: str | None = None) -> Expr:
    """A literal, or with `name` a parameter, which formulas show by that name."""
    value = float(value)
    key = (value.hex(), name, type(name))
    node = _NODES.get(key)
    if node is None:
        node = _NODES[key] = Expr("const", (), name, value, False)
    return node


ZERO, ONE, INF = constant(0), constant(1), constant(math.inf)


def variable(name: str, *, is_bool: bool = False) -> Expr:
    return Expr("var", (), name, None, is_bool)


def outcome(name: str) -> Expr:
    """A variable for the result of a draw. It outranks every draw before it."""
    node = variable(name)
    node.rank = next(_RANKS)
    return node


def number(value: Number) -> Expr:
    """`value` as a numeric expression; a condition counts as 0 or 1."""
    if not isinstance(value, Expr):
        return constant(value)
    if not value.is_bool:
        return value
    return constant(float(value)) if value.known else interned("number", (value,), None)


def select(condition: Expr, chosen: Number, otherwise: Number) -> Expr:
    if isinstance(chosen, Expr) and isinstance(otherwise, Expr) and chosen.is_bool and otherwise.is_bool:
        return chosen if chosen is otherwise else (condition & chosen) | (~condition & otherwise)
    first, second = number(chosen), number(otherwise)
    if condition.known:
        return first if condition.value else second
    if condition.op == "not":
        condition, first, second = condition.args[0], second, first
    if first.op == "select" and first.args[0] is condition:
        first = first.args[1]
    if second.op == "select" and second.args[0] is condition:
        second = second.args[2]
    return first if first is second else interned("select", (condition, first, second), None)


def apply(op: str, *operands: Number) -> Expr:
    """A numeric operation or a comparison."""
    args = tuple(map(number, operands))
    first, last = args[0], args[-1]
    if (op in ("add", "sub") and last is ZERO) or (op in ("mul", "div", "pow") and last is ONE):
        return first
    if (op == "add" and first is ZERO) or (op == "mul" and first is ONE):
        return last
    if op == "sub" and first is ZERO:
        return -last
    if op == "neg" and (first is ZERO or first.op == "neg"):
        return first.args[0] if first.args else ZERO
    if op == "ne" and last is ZERO and first.op == "number":
        return first.args[0]
    return interned(op, args, None)


def integral(log_terms: Expr, index: Expr, size: int, in_logs: bool = True) -> Expr:
    """log Σ exp(log_terms) as `index` runs from 0 to `size` - 1, or without `in_logs` their plain sum.

    It serves the analysis; no target runs it.
    """
    return interned("integral", (log_terms,), (index, size, in_logs))


def folded(fold: str, item: Expr, index: Expr, size: int, count: Number | None = None) -> Expr:
    """One of `ir.folds` over the items, as `index` runs up to `count`, which is at most `size`.

    This and `element` stand only while a model is checked. They end up as statements.
    """
    return interned("fold", (item, number(size if count is None else count)), (index, size, fold))


def element(array: Expr, position: Number, size: int) -> Expr:
    """Of an array that a path keeps."""
    return interned("element", (array, number(position)), size)


def rebuild(node: Expr, args: tuple[Expr, ...]) -> Expr:
    """The operation of `node` on other arguments."""
    match node.op:
        case "select":
            return select(*args)
        case "and":
            return args[0] & args[1]
        case "or":
            return args[0] | args[1]
        case "not":
            return ~args[0]
        case "number":
            return number(args[0])
        case "lookup":
            return node.data[args]
        case "integral" | "fold" | "element":
            return interned(node.op, args, node.data)
    return apply(node.op, *args)


def _connect(op: str, left: Expr, right: Expr, absorbing: Expr) -> Expr:
    for one, other in ((left, right), (right, left)):
        if one.known:
            return absorbing if one.value == absorbing.value else other
        if one.op == "not" and one.args[0] is other:
            return absorbing
    return left if left is right else interned(op, (left, right), None)


def interned(op: str, args: tuple[Expr, ...], data: Any) -> Expr:
    spend(4 * PYTHON_STEP)
    key = (op, data, *map(id, args))
    node = _NODES.get(key)
    if node is not None:
        return node
    value = None
    if op not in ("integral", "fold") and not isinstance(op, Extern) and all(arg.value is not None for arg in args):
        with np.errstate(all="ignore"):
            value = float((data.read if op == "lookup" else implementation(op))(*(arg.value for arg in args)))
        if op in BOOLEAN:
            decided = TRUE if value else FALSE
            if (decide := ON_FOLDING.get()) is None or not any(arg.is_parametric for arg in args):
                return decided
            return decide(_NODES.setdefault(("open", *key), Expr(op, args, data, None, True)), decided)
        if op != "lookup" and all(arg.op == "const" and arg.data is None for arg in args):
            return constant(value)
    node = _NODES[key] = Expr(op, args, data, value, op in BOOLEAN)
    return node
