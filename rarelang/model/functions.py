"""The built-in functions."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import ZERO, Array, Expr, apply
from rarelang.ir.maths import dot, is_finite, some, sqrt, total
from rarelang.model import tensors
from rarelang.model.arguments import Given
from rarelang.model.context import Context, as_size, numeric
from rarelang.model.long_vectors import LongVector, computed
from rarelang.model.tensors import Tensor, describe, elementwise, literal, scalar, tensor
from rarelang.support.numbers import format_number

Function = Callable[..., Tensor]
"""Takes the context, the span of the call, and the arguments."""

SUM_TOLERANCE = 1e-9
_FOLD_SUMS_FROM = 500
_FACTORISE_BY_FORMULA_UP_TO = 6


def _each(op: str) -> Function:
    return lambda context, span, x: elementwise(functools.partial(apply, op), [x], span)


def _extreme(op: str) -> Function:
    def extreme(context: Context, span: Span, first: Tensor, *others: Tensor) -> Tensor:
        def fold(*items: Expr) -> Expr:
            return functools.reduce(functools.partial(apply, op), items)

        return elementwise(fold, [first, *others], span) if others else scalar(fold(*first.flat))

    return extreme


def _filled(value: float) -> Function:
    def filled(context: Context, span: Span, size: Tensor, *more: Tensor) -> Tensor:
        return literal(np.full(shape_from([size, *more], span), value))

    return filled


def shape_from(sizes: list[Tensor], span: Span) -> tuple[int, ...]:
    shape = tuple(as_size(scalar(item), span, "a size") for size in sizes for item in size.flat)
    if min(shape) < 1:
        raise ModelError(f"a size must be at least 1, but is {min(shape)}", span)
    tensors.require_size(shape, span)
    return shape


def _dot(context: Context, span: Span, left: Tensor, right: Tensor) -> Tensor:
    return tensors.matrix_product(left, right, span)


def _outer(context: Context, span: Span, left: Tensor, right: Tensor) -> Tensor:
    if left.ndim != 1 or right.ndim != 1:
        raise ModelError(f"outer takes two vectors, not {describe(left.shape)} and {describe(right.shape)}", span)
    return elementwise(functools.partial(apply, "mul"), [left[:, None], right], span)


def _eye(context: Context, span: Span, size: Tensor) -> Tensor:
    return literal(np.eye(shape_from([size, size], span)[0]))


def _diag(context: Context, span: Span, value: Tensor) -> Tensor:
    if value.ndim == 2:
        return np.diagonal(value).copy()
    if value.ndim != 1:
        raise ModelError(f"diag takes a vector or a matrix, not {describe(value.shape)}", span)
    size = len(value)
    tensors.require_size((size, size), span)
    return tensor((value[i] if i == j else ZERO for i in range(size) for j in range(size)), (size, size))


def _require_square(matrix: Tensor, what: str, span: Span) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"{what} must be a square matrix, but is {describe(matrix.shape)}", span)


def cholesky(context: Context, span: Span, matrix: Tensor) -> Tensor:
    _require_square(matrix, "a covariance", span)
    matrix = numeric(matrix)
    for item in dict.fromkeys(matrix.flat):
        context.require(is_finite(item), "a covariance must be finite, but holds {}", [item], span)
    for i, j in zip(*np.triu_indices(len(matrix), 1), strict=True):
        upper, lower = matrix[i, j], matrix[j, i]
        if upper is not lower:
            symmetric = (upper - lower) ** 2 <= 1e-18 * abs(matrix[i, i] * matrix[j, j])
            message = f"a covariance must be symmetric, but [{i}, {j}] is {{}} and [{j}, {i}] is {{}}"
            context.require(symmetric, message, [upper, lower], span)
    values = tensors.known_values(matrix)
    if values is not None and len(matrix) > _FACTORISE_BY_FORMULA_UP_TO:
        root = _numeric_root(values)
        if root is None:
            raise ModelError("a covariance must be positive semidefinite, and this one is not", span)
        return literal(root)
    context.work.spend(len(matrix) ** 3, span)
    factor, faults = tensors.semidefinite_root(matrix)
    context.require(~some(faults), "a covariance must be positive semidefinite, and this one is not", [], span)
    return factor


def _numeric_root(matrix: Array) -> Array | None:
    root = np.zeros_like(matrix)
    with np.errstate(all="ignore"):
        for j in range(len(matrix)):
            rest = matrix[j:, j] - root[j:, :j] @ root[j, :j]
            if rest[0] > 1e-13 * matrix[j, j]:
                root[j:, j] = rest / np.sqrt(rest[0])
        scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        return root if np.all(np.abs(root @ root.T - matrix) <= 1e-6 * scale) else None


def _stationary(context: Context, span: Span, matrix: Tensor) -> Tensor:
    _require_square(matrix, "a transition matrix", span)
    kernel = tensors.known_values(matrix)
    if kernel is None:
        raise ModelError("stationary needs a matrix that is known before any draw", span)
    for row, chances in enumerate(kernel):
        if not chances.min() >= 0:
            raise ModelError(f"row {row} of the transition matrix holds {format_number(chances.min())}", span)
        if abs(chances.sum() - 1) > SUM_TOLERANCE:
            raise ModelError(f"row {row} of the transition matrix sums to {chances.sum():.12g}, not 1", span)
    reaches = (kernel > 0) | np.eye(len(kernel), dtype=bool)
    for _ in range(len(kernel).bit_length()):
        reaches = reaches.astype(float) @ reaches > 0
    recurrent = reaches.all(axis=0)
    if not recurrent.any():
        raise ModelError("this chain has more than one stationary law", span, "give the initial law itself")
    law = np.zeros(len(kernel))
    law[recurrent] = _irreducible_stationary(kernel[np.ix_(recurrent, recurrent)])
    return literal(law)


def _irreducible_stationary(kernel: Array) -> Array:
    """State reduction after Grassmann, Taksar and Heyman. It never subtracts, so tiny probabilities stay accurate."""
    for last in range(len(kernel) - 1, 0, -1):
        kernel[:last, last] /= kernel[last, :last].sum()
        kernel[:last, :last] += np.outer(kernel[:last, last], kernel[last, :last])
    law = np.ones(len(kernel))
    for state in range(1, len(kernel)):
        law[state] = law[:state] @ kernel[:state, state]
    return law / law.sum()


def _sum(context: Context, span: Span, value: Tensor) -> Tensor:
    values = tensors.known_values(value) if value.size >= _FOLD_SUMS_FROM else None
    with np.errstate(all="ignore"):
        return scalar(total(value.flat)) if values is None else literal(np.cumsum(values)[-1])  # in the same order


def _mean(context: Context, span: Span, value: Tensor) -> Tensor:
    return scalar(_sum(context, span, value).item() / value.size)


def _sd(context: Context, span: Span, value: Tensor) -> Tensor:
    if value.size < 2:
        raise ModelError("sd needs at least two values", span)
    if (values := tensors.known_values(value)) is not None:
        with np.errstate(all="ignore"):
            return literal(np.std(values, ddof=1))
    centre = _mean(context, span, value).item()
    return scalar(sqrt(total((item - centre) ** 2 for item in numeric(value).flat) / (value.size - 1)))


def _range(context: Context, span: Span, end: Tensor, *more: Tensor) -> Tensor:
    ends = [as_size(each, span, "each argument of range") for each in (end, *more)]
    if len(ends) > 3 or ends[2:] == [0] or max(map(abs, ends)) > 2**53 or not range(*ends):
        raise ModelError("this range has no values", span, "write range(k), range(a, b) or range(a, b, stride)")
    tensors.require_size([len(range(*ends))], span)
    return literal(range(*ends))


_OPERATIONS = {
    **{op: op for op in ("abs", "sqrt", "exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "floor", "ceil")},
    "normal_cdf": "ndtr",
    "normal_quantile": "ndtri",
    "log_gamma": "gammaln",
}
_OF_A_LONG_VECTOR: dict[str, Callable[[Array], Any]] = {
    "len": len,
    "sum": lambda values: np.cumsum(values)[-1],  # in the order of a written sum
    "mean": lambda values: np.cumsum(values)[-1] / len(values),
    "sd": lambda values: np.std(values, ddof=1),
    "min": np.min,
    "max": np.max,
}
FUNCTIONS: dict[str, Function] = {
    **{name: _each(op) for name, op in _OPERATIONS.items()},
    "min": _extreme("min"),
    "max": _extreme("max"),
    "sum": _sum,
    "mean": _mean,
    "sd": _sd,
    "range": _range,
    "prod": lambda context, span, x: scalar(functools.reduce(functools.partial(apply, "mul"), numeric(x).flat)),
    "norm": lambda context, span, x: scalar(sqrt(dot(x.flat, x.flat))),
    "len": lambda context, span, x: literal(len(x) if x.ndim else 1),
    "dot": _dot,
    "outer": _outer,
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "eye": _eye,
    "diag": _diag,
    "cholesky": cholesky,
    "stationary": _stationary,
}
NAMES = (*FUNCTIONS, "data")


def _on_long_vectors(name: str, context: Context, span: Span, values: Sequence[Any]) -> Tensor | LongVector | None:
    first = values[0]
    if name in _OF_A_LONG_VECTOR and len(values) == 1 and isinstance(first, LongVector):
        context.work.spend(0 if name == "len" else first.cost, span)
        with np.errstate(all="ignore"):
            return literal(_OF_A_LONG_VECTOR[name](first.values))
    if name in _OPERATIONS or (name in ("min", "max") and len(values) == 2):
        return computed(_OPERATIONS.get(name, name), values)
    return None


def call(name: str, context: Context, span: Span, arguments: Sequence[Given]) -> Tensor | LongVector:
    parameters = list(inspect.signature(FUNCTIONS[name]).parameters.values())[2:]
    takes_more = parameters[-1].kind is inspect.Parameter.VAR_POSITIONAL
    least = len(parameters) - takes_more
    if len(arguments) < least or (len(arguments) > least and not takes_more):
        wanted = f"{least} argument" if least == 1 else f"{least} arguments"
        raise ModelError(f"{name} takes {'at least ' if takes_more else ''}{wanted}, but has {len(arguments)}", span)
    found = _on_long_vectors(name, context, span, [given.value for given in arguments])
    return FUNCTIONS[name](context, span, *(given.tensor for given in arguments)) if found is None else found
