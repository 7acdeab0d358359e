"""The built-in functions."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import ZERO, Expr, apply, select
from rarelang.ir.maths import equal, sqrt
from rarelang.model import matrices, networks, reductions
from rarelang.model.arguments import Given
from rarelang.model.broadcasting import mapped
from rarelang.model.context import Context, as_size
from rarelang.model.long_arrays import (
    AXES,
    LongArray,
    Value,
    element_at,
    numbers_of,
    of_element,
    of_numbers,
    require_room,
)
from rarelang.model.reductions import reduced
from rarelang.model.tensors import describe, scalar, tensor

Function = Callable[..., Value]
"""Takes the context, the span of the call, and the arguments. Some also take an `axis`."""


def _each(function: Callable[[Expr], Expr]) -> Function:
    return lambda context, span, x: mapped(context, function, [x], span)


def _fold(fold: str) -> Function:
    return lambda context, span, x, *, axis=None: reduced(context, fold, x, axis, span)


def _extreme(op: str) -> Function:
    def extreme(context: Context, span: Span, first: Value, *others: Value, axis: int | None = None) -> Value:
        if not others:
            return reduced(context, op, first, axis, span)
        if axis is not None:
            raise ModelError(f"with an axis, {op} takes one array", span)
        return mapped(
            context, lambda *items: functools.reduce(functools.partial(apply, op), items), [first, *others], span
        )

    return extreme


def _ordering(name: str) -> Function:
    def ordering(context: Context, span: Span, x: Value, *, axis: int | None = None) -> Value:
        x = reductions.flattened(x, span) if not x.ndim or (name == "cumsum" and axis is None) else x
        return reductions.rearranged(context, name, x, x.ndim - 1 if axis is None else axis, span)

    return ordering


def _filled(value: float) -> Function:
    def filled(context: Context, span: Span, size: Value, *more: Value) -> Value:
        return of_numbers(np.full(shape_from([size, *more], span), value))

    return filled


def shape_from(sizes: Sequence[Value], span: Span) -> tuple[int, ...]:
    if any(isinstance(size, LongArray) for size in sizes):
        raise ModelError("a size is one number for each axis", span)
    shape = tuple(as_size(scalar(item), span, "a size") for size in sizes for item in size.flat)  # type: ignore[union-attr]
    if min(shape) < 1:
        raise ModelError(f"a size must be at least 1, but is {min(shape)}", span)
    require_room(shape, span)
    return shape


def _outer(context: Context, span: Span, left: Value, right: Value) -> Value:
    if left.ndim != 1 or right.ndim != 1:
        raise ModelError(f"outer takes two vectors, not {describe(left.shape)} and {describe(right.shape)}", span)
    if isinstance(left, np.ndarray):
        column: Value = left[:, None]
    else:
        known = numbers_of(left)
        column = (
            LongArray((left.size, 1), element_at(left, [AXES[1]], span))
            if known is None
            else of_numbers(known[:, None])
        )
    return mapped(context, functools.partial(apply, "mul"), [column, right], span)


def _eye(context: Context, span: Span, size: Value) -> Value:
    return of_numbers(np.eye(shape_from([size, size], span)[0]))


def _diag(context: Context, span: Span, value: Value) -> Value:
    if value.ndim not in (1, 2):
        raise ModelError(f"diag takes a vector or a matrix, not {describe(value.shape)}", span)
    size = min(value.shape)
    require_room((size, size)[: 3 - value.ndim], span)
    if isinstance(value, np.ndarray):
        items = (value[i] if i == j else ZERO for i in range(size) for j in range(size))
        return np.diagonal(value).copy() if value.ndim == 2 else tensor(items, (size, size))
    if (known := numbers_of(value)) is not None:
        return of_numbers(np.diag(known))
    own = element_at(value, [AXES[0]] * 2, span)
    return of_element([size], own) if value.ndim == 2 else LongArray((size, size), select(equal(*AXES[:2]), own, 0))


def _mean(context: Context, span: Span, value: Value, *, axis: int | None = None) -> Value:
    count = value.size if axis is None else value.shape[axis]
    return mapped(context, lambda whole: whole / count, [reduced(context, "sum", value, axis, span)], span)


def _sd(context: Context, span: Span, value: Value) -> Value:
    if value.size < 2:
        raise ModelError("sd needs at least two values", span)
    if (values := numbers_of(value)) is not None:
        with np.errstate(all="ignore"):
            return of_numbers(np.std(values, ddof=1))
    squares = mapped(context, lambda item, centre: (item - centre) ** 2, [value, _mean(context, span, value)], span)
    return mapped(
        context, lambda whole: sqrt(whole / (value.size - 1)), [reduced(context, "sum", squares, None, span)], span
    )


def _norm(context: Context, span: Span, value: Value) -> Value:
    squares = mapped(context, lambda item: item * item, [value], span)
    return mapped(context, sqrt, [reduced(context, "sum", squares, None, span)], span)


def _range(context: Context, span: Span, end: Value, *more: Value) -> Value:
    ends = [as_size(each, span, "each argument of range") for each in (end, *more)]
    if len(ends) > 3 or ends[2:] == [0] or max(map(abs, ends)) > 2**53 or not range(*ends):
        raise ModelError("this range has no values", span, "write range(k), range(a, b) or range(a, b, stride)")
    require_room([len(range(*ends))], span)
    return of_numbers(np.arange(*ends))


def _round(context: Context, span: Span, x: Value, *digits: Value) -> Value:
    """A half goes to the even neighbour."""
    places = [as_size(each, span, "the digits of round") for each in digits] or [0]
    if len(places) > 1 or abs(places[0]) > 300:
        raise ModelError("round takes a value, and at most one number of digits, from -300 to 300", span)
    scale, (up, down) = 10.0 ** abs(places[0]), ("mul", "div")[:: 1 if places[0] >= 0 else -1]
    return mapped(context, lambda item: apply(down, apply("rint", apply(up, item, scale)), scale), [x], span)


def _sign(x: Expr) -> Expr:
    return select(x > 0, 1, select(x < 0, -1, abs(x)))


_OPERATIONS = {
    **{
        op: op for op in ("abs", "sqrt", "exp", "log", "log10", "log1p", "expm1", "sin", "cos", "tanh", "floor", "ceil")
    },
    "normal_cdf": "ndtr",
    "normal_quantile": "ndtri",
    "log_gamma": "gammaln",
}
FUNCTIONS: dict[str, Function] = {
    **{name: _each(functools.partial(apply, op)) for name, op in _OPERATIONS.items()},
    "sign": _each(_sign),
    "round": _round,
    "atan2": lambda context, span, y, x: mapped(context, functools.partial(apply, "arctan2"), [y, x], span),
    "min": _extreme("min"),
    "max": _extreme("max"),
    "sum": _fold("sum"),
    "prod": _fold("prod"),
    "mean": _mean,
    "sd": _sd,
    "norm": _norm,
    "any": lambda context, span, x, *, axis=None: reductions.truth(context, x, axis, span, of_all=False),
    "all": lambda context, span, x, *, axis=None: reductions.truth(context, x, axis, span, of_all=True),
    "argmin": lambda context, span, x, *, axis=None: reductions.position_of_extreme(context, "min", x, axis, span),
    "argmax": lambda context, span, x, *, axis=None: reductions.position_of_extreme(context, "max", x, axis, span),
    **{name: _ordering(name) for name in ("sort", "argsort", "cumsum")},
    "transpose": lambda context, span, x: reductions.transposed(x, span),
    "range": _range,
    "len": lambda context, span, x: of_numbers(x.shape[0] if x.ndim else 1),
    "dot": lambda context, span, left, right: reductions.matrix_product(context, left, right, span),
    "outer": _outer,
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "eye": _eye,
    "diag": _diag,
    "cholesky": matrices.cholesky,
    "stationary": matrices.stationary,
    "links_join": networks.joined,
}
OF_LAWS = ("cdf", "survival", "inverse_cdf")
NAMES = (*FUNCTIONS, *OF_LAWS, "data")


def _axis(given: Given, value: Value) -> int:
    axis = as_size(given.value, given.span, "an axis")
    if not -value.ndim <= axis < value.ndim:
        hint = "axis = 0 runs down the columns of a matrix, and axis = 1 along its rows"
        raise ModelError(f"{describe(value.shape)} has no axis {axis}", given.span, hint)
    return axis % value.ndim


def call(name: str, context: Context, span: Span, arguments: Sequence[Given]) -> Value:
    parameters = dict(inspect.signature(FUNCTIONS[name]).parameters)
    takes_axis, named = parameters.pop("axis", None), [each for each in arguments if each.keyword is not None]
    for place, each in enumerate(named):
        if not takes_axis:
            raise ModelError(f"the arguments of {name} have no names", each.span)
        if each.keyword != "axis" or place:
            raise ModelError(f"of the arguments of {name}, only one axis has a name", each.span)
    values = [each.array for each in arguments if each.keyword is None]
    takes_more = list(parameters.values())[-1].kind is inspect.Parameter.VAR_POSITIONAL
    least = len(parameters) - 2 - takes_more
    if len(values) < least or (len(values) > least and not takes_more):
        wanted = f"{'at least ' * takes_more}{least} argument{'s' * (least != 1)}"
        hint = f"an axis goes by its name, as in {name}(M, axis = 1)" if takes_axis and len(values) == 2 else ""
        raise ModelError(f"{name} takes {wanted}, but has {len(values)}", span, hint)
    return FUNCTIONS[name](context, span, *values, **({"axis": _axis(named[0], values[0])} if named else {}))
