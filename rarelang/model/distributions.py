"""Calls of built-in distributions, turned into scalar sites."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import INF, ONE, ZERO, Expr, Table, constant
from rarelang.ir.maths import floor, pick, total
from rarelang.laws import SCALAR_LAWS
from rarelang.laws.base import NON_NEGATIVE, REAL, Constraint, Law
from rarelang.laws.categorical import Categorical, Position, TabledCategorical
from rarelang.model import tensors
from rarelang.model.arguments import Given, as_tensor, bind
from rarelang.model.context import COST_OF_A_DRAW, Context, numeric
from rarelang.model.functions import SUM_TOLERANCE, cholesky, shape_from
from rarelang.model.long_vectors import LongVector, numbers_of
from rarelang.model.tensors import Tensor, describe, element_name, scalar, tensor

_SEARCH_A_TABLE_FROM = 17
_MOST_POSITIONS = 30_000  # that the analysis sums over. More are put in order, so that it can integrate over cells.


@dataclass(frozen=True)
class Distribution:
    """What stands to the right of `~`. `draw(context, name)` adds the sites of one fresh draw."""

    draw: Callable[[Context, str], Tensor]
    primitive: tuple[Law, Callable[[Context], list[Tensor]]] | None = None  # its law, and its checked arguments


def sized(distribution: Distribution, size: Given | None) -> Distribution:
    if size is None:
        return distribution
    shape = shape_from([size.tensor], size.span)

    def draw(context: Context, name: str) -> Tensor:
        context.work.foresee(COST_OF_A_DRAW * math.prod(shape), size.span)
        drawn = np.stack([distribution.draw(context, element_name(name, index)) for index in np.ndindex(shape)])
        tensors.require_size(shape + drawn.shape[1:], size.span)
        return drawn.reshape(shape + drawn.shape[1:])

    return Distribution(draw)


def of_law(law: Law, arguments: Callable[[Context], list[Tensor]], span: Span) -> Distribution:
    """Independent draws, one for each element of the arguments."""

    def checked(context: Context) -> list[Tensor]:
        args = arguments(context)
        for scalars in dict.fromkeys(zip(*(arg.flat for arg in args), strict=True)):
            for relation in law.relations(*scalars):
                context.require(relation.holds, f"in {law.name}, {relation.message}", relation.values, span)
        return args

    def draw(context: Context, name: str) -> Tensor:
        args = checked(context)
        shape = args[0].shape if args else ()
        context.work.foresee(COST_OF_A_DRAW * math.prod(shape), span)
        items = [
            context.draw(element_name(name, index), law, [arg.item(index) for arg in args], span)
            for index in np.ndindex(shape)
        ]
        return tensor(items, shape)

    return Distribution(draw, (law, checked))


def constrain(context: Context, value: Tensor, constraint: Constraint, what: str, span: Span) -> None:
    for item in dict.fromkeys(value.flat):
        context.require(constraint.holds(item), f"{what} must be {constraint.wording}, but is {{}}", [item], span)


def scalar_law(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    law = SCALAR_LAWS[name]
    others = [spelling.name for spelling in law.spellings.values()]
    bound = bind(name, list(law.parameters), arguments, span, optional=[*law.defaults, *law.spellings, *others, "size"])
    for parameter, spelling in law.spellings.items():
        _require_one_spelling(name, parameter, spelling.name, bound, span)
    size = bound.pop("size", None)
    spread = tensors.broadcast([numeric(given.tensor) for given in bound.values()], span)
    if size is not None:
        shape = shape_from([size.tensor], size.span)
        if spread[0].shape != shape[len(shape) - spread[0].ndim :]:
            raise ModelError(f"size asks for {describe(shape)}, but an argument is {describe(spread[0].shape)}", span)
        spread = [np.broadcast_to(value, shape) for value in spread]
    values = dict(zip(bound, spread, strict=True))

    def checked(context: Context) -> list[Tensor]:
        args = []
        for parameter, constraint in law.parameters.items():
            spelling = law.spellings.get(parameter)
            if spelling is not None and spelling.name in values:
                value, where = values[spelling.name], bound[spelling.name].span
                constrain(context, value, spelling.constraint, f"the {spelling.name} of {name}", where)
                args.append(tensors.elementwise(spelling.convert, [value], span))
            elif parameter in values:
                constrain(context, values[parameter], constraint, f"the {parameter} of {name}", bound[parameter].span)
                args.append(values[parameter])
            else:
                args.append(tensors.literal(np.full(spread[0].shape, law.defaults[parameter])))
        return args

    return of_law(law, checked, span)


def _require_one_spelling(name: str, parameter: str, other: str, bound: dict[str, Given], span: Span) -> None:
    given = bound.get(parameter)
    if given is not None and given.keyword is None and other not in bound:
        start = given.span.column - span.column
        if given.span.line != span.line:
            raise ModelError(
                f"this could be a {other} or a {parameter}", given.span, f"write {other} = or {parameter} ="
            )
        first, second = (f"{span.text[:start]}{keyword} = {span.text[start:]}" for keyword in (other, parameter))
        raise ModelError(f"{span.text} could be a {other} or a {parameter}", span, f"write {first} or {second}")
    if (given is None) == (other not in bound):
        raise ModelError(f"{name} takes either {other} or {parameter}, and needs one", span)


def _vector(given: Given, what: str) -> Tensor:
    if given.tensor.ndim != 1:
        hint = "pick a row, as in T[x]" if given.tensor.ndim == 2 else ""
        raise ModelError(f"{what} must be a vector, not {describe(given.tensor.shape)}", given.span, hint)
    return numeric(given.tensor)


def multivariate_normal(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["mean", "cov"], arguments, span, optional=["size"])
    mean, cov = _vector(bound["mean"], "the mean of MvNormal"), bound["cov"].tensor
    if cov.shape != (len(mean), len(mean)):
        raise ModelError(f"the mean is {describe(mean.shape)}, but cov is {describe(cov.shape)}", bound["cov"].span)

    def draw(context: Context, name: str) -> Tensor:
        constrain(context, mean, REAL, "the mean of MvNormal", bound["mean"].span)
        root = cholesky(context, bound["cov"].span, cov)
        normal = SCALAR_LAWS["Normal"]
        shocks = tensor(context.draw(f"{name}_shock[{i}]", normal, (ZERO, ONE), span) for i in range(len(mean)))
        return context.work.named(name, mean + tensors.matrix_product(root, shocks, span))

    return sized(Distribution(draw), bound.get("size"))


def draw_outcome(
    context: Context, name: str, given: Given, what: str, *, must_sum_to_one: bool, hint: str = ""
) -> Expr:
    """One of 0, 1, ..., with the chances in `given`."""
    weights = _vector(given, what)
    row = _table_row(weights) if len(weights) >= _SEARCH_A_TABLE_FROM else None
    law: Law
    if row is None:
        law, args = Categorical(), tuple(weights)
        least, whole = weights, total(weights)
    else:
        table, args = row
        law = TabledCategorical(table)
        least = scalar(Table("least_weight", table.values.min(axis=-1))[args])
        with np.errstate(all="ignore"):
            whole = Table("total_weight", table.values.sum(axis=-1))[args]
    constrain(context, least, NON_NEGATIVE, f"each of {what}", given.span)
    if must_sum_to_one:
        message = f"{what} must sum to 1, but sum to {{}}, which is off by {{}}"
        context.require(abs(whole - 1) <= SUM_TOLERANCE, message, [whole, whole - 1], given.span, hint)
    else:
        context.require(whole > 0, f"{what} are all 0", [], given.span)
        context.require(whole < INF, f"{what} are too large to add up", [], given.span, "scale them down")
    return context.draw(name, law, args, given.span)


def _table_row(weights: Tensor) -> tuple[Table, tuple[Expr, ...]] | None:
    """The table and the indices of which `weights` is a whole row."""
    values = tensors.known_values(weights)
    if values is not None:
        return Table("weights", values[None]), (ZERO,)
    first = weights[0]
    if first.op == "lookup" and first.data.values.shape[-1] == len(weights):
        row = first.args[:-1]
        if all(weight is first.data[(*row, k)] for k, weight in enumerate(weights)):
            return first.data, row
    return None


def categorical(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["probs"], arguments, span, optional=["probs", "weights", "size"])
    if ("probs" in bound) == ("weights" in bound):
        raise ModelError("Categorical takes either probs or weights, and needs one", span)
    keyword = "probs" if "probs" in bound else "weights"

    def draw(context: Context, name: str) -> Tensor:
        what, hint = f"the {keyword} of Categorical", "to have them scaled, write Categorical(weights = ...)"
        return scalar(draw_outcome(context, name, bound[keyword], what, must_sum_to_one=keyword == "probs", hint=hint))

    return sized(Distribution(draw), bound.get("size"))


def empirical(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["values"], arguments, span, optional=["size"])
    given = bound["values"]
    values = given.value if isinstance(given.value, LongVector) else _vector(given, "the values of Empirical")
    known, size = numbers_of(values), values.shape[0]

    def by_position(context: Context, name: str) -> Tensor:
        unsure = as_tensor(values, given.span) if known is None else tensors.literal(known[~np.isfinite(known)][:1])
        constrain(context, unsure, REAL, "each value of Empirical", given.span)
        position = context.draw(f"{name}_position", Position(), [constant(size)], span)
        value = pick(position, list(unsure)) if known is None else context.work.table(known)[position]
        return context.work.named(name, scalar(value))

    if known is None or size <= _MOST_POSITIONS:
        return sized(Distribution(by_position), bound.get("size"))
    table = (values if isinstance(values, LongVector) else LongVector(Table("table", known))).in_order

    def by_quantile(context: Context, name: str) -> Tensor:
        constrain(context, tensors.literal(table.values[[0, -1]]), REAL, "each value of Empirical", given.span)
        share = context.draw(f"{name}_share", SCALAR_LAWS["Uniform"], [ZERO, ONE], span)
        return context.work.named(name, scalar(table[floor(share * size)]))

    return sized(Distribution(by_quantile), bound.get("size"))
