"""Calls of built-in distributions, turned into scalar sites."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import INF, ONE, ZERO, Expr, Table, constant
from rarelang.ir.graph import variables
from rarelang.ir.maths import minimum, pick
from rarelang.laws import SCALAR_LAWS
from rarelang.laws.base import NON_NEGATIVE, REAL, Constraint, Law
from rarelang.laws.categorical import Categorical, Position, TabledCategorical
from rarelang.model import tensors
from rarelang.model.arguments import Given, bind
from rarelang.model.broadcasting import check_each, common_shape, mapped, stacked, stays_long
from rarelang.model.context import COST_OF_A_DRAW, Context, numeric
from rarelang.model.functions import shape_from
from rarelang.model.long_arrays import (
    AXES,
    LARGEST_DRAW,
    KnownArray,
    LongArray,
    Value,
    as_numbers,
    element_at,
    is_long,
    is_value,
    numbers_of,
    of_numbers,
    require_room,
    written_out,
)
from rarelang.model.matrices import SUM_TOLERANCE, cholesky
from rarelang.model.plates import drawn_in_a_plate, stays_a_plate
from rarelang.model.reductions import matrix_product, rearranged, reduced
from rarelang.model.storage import kept
from rarelang.model.tensors import Tensor, describe, element_name, scalar, tensor
from rarelang.support.records import record

_SEARCH_A_TABLE_FROM = 17


@record
class Elements:
    """A long array of independent draws, whose arguments are `values`."""

    shape: tuple[int, ...]
    values: Sequence[Value]
    at: Callable[[Sequence[Expr]], Distribution]  # the law at some indices
    written_out: Callable[[], Distribution]


@record
class Distribution:
    """What stands to the right of `~`. `draw(context, name)` adds the sites of one fresh draw."""

    draw: Callable[[Context, str], Value]
    primitive: tuple[Law, Callable[[Context], list[Tensor]]] | None = None  # its law, and its checked arguments
    elements: Elements | None = None  # of a long array


def sized(distribution: Distribution, size: Given | None) -> Distribution:
    if size is None:
        return distribution
    shape = shape_from([size.array], size.span)

    def draw(context: Context, name: str) -> Value:
        if stays_a_plate(context, shape):
            return drawn_in_a_plate(
                context, name, shape, lambda inner, own, _: distribution.draw(inner, own), size.span
            )
        context.work.foresee(COST_OF_A_DRAW * math.prod(shape), size.span)
        drawn = [distribution.draw(context, element_name(name, index)) for index in np.ndindex(shape)]
        require_room(shape + drawn[0].shape, size.span, LARGEST_DRAW)
        whole = stacked(context, drawn, size.span)
        return whole if len(shape) == 1 else written_out(whole, size.span).reshape(shape + drawn[0].shape)

    return Distribution(draw)


def by_element(each: Elements, span: Span) -> Distribution:
    require_room(each.shape, span, LARGEST_DRAW)

    def draw(context: Context, name: str) -> Value:
        if not stays_long(context, each.values):
            context.work.foresee(COST_OF_A_DRAW * math.prod(each.shape), span)
            return each.written_out().draw(context, name)
        return drawn_in_a_plate(context, name, each.shape, lambda inner, own, at: each.at(at).draw(inner, own), span)

    return Distribution(draw, elements=each)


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


def constrain(context: Context, value: Value, constraint: Constraint, what: str, span: Span) -> None:
    message = f"{what} must be {constraint.wording}, but is {{}}"
    check_each(context, lambda item: context.require(constraint.holds(item), message, [item], span), [value], span)


def scalar_law(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    law = SCALAR_LAWS[name]
    others = [spelling.name for spelling in law.spellings.values()]
    bound = bind(name, list(law.parameters), arguments, span, optional=[*law.defaults, *law.spellings, *others, "size"])
    for parameter, spelling in law.spellings.items():
        _require_one_spelling(name, parameter, spelling.name, bound, span)
    size = bound.pop("size", None)
    arrays = [given.array for given in bound.values()]
    shape = own = common_shape(arrays, span)
    if size is not None:
        shape = shape_from([size.array], size.span)
        if own != shape[len(shape) - len(own) :]:
            raise ModelError(f"size asks for {describe(shape)}, but an argument is {describe(own)}", span)
    if not is_long(shape):
        return _of_tensors(law, name, bound, shape, span)

    def at(place: Sequence[Expr]) -> Distribution:
        scalars = {key: replace(each, value=scalar(element_at(each.array, place, span))) for key, each in bound.items()}
        return _of_tensors(law, name, scalars, (), span)

    return by_element(Elements(shape, arrays, at, lambda: _of_tensors(law, name, bound, shape, span)), span)


def _of_tensors(law: Law, name: str, bound: dict[str, Given], shape: tuple[int, ...], span: Span) -> Distribution:
    values = {key: np.broadcast_to(numeric(given.tensor), shape) for key, given in bound.items()}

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
                args.append(tensors.literal(np.full(shape, law.defaults[parameter])))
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


def vector_in(given: Given, what: str) -> Value:
    if given.array.ndim != 1:
        hint = "pick a row, as in T[x]" if given.array.ndim == 2 else ""
        raise ModelError(f"{what} must be a vector, not {describe(given.array.shape)}", given.span, hint)
    return as_numbers(given.array)


def standard(context: Context, law: str, name: str, span: Span, **arguments: Value | float) -> Value:
    """A draw of a built-in law, for those that are made of others."""
    given = [Given(key, each if is_value(each) else of_numbers(each), span) for key, each in arguments.items()]
    return scalar_law(law, given, span).draw(context, name)


def multivariate_normal(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["mean", "cov"], arguments, span, optional=["size"])
    mean, cov = vector_in(bound["mean"], "the mean of MvNormal"), bound["cov"].array
    if cov.shape != (mean.size, mean.size):
        raise ModelError(f"the mean is {describe(mean.shape)}, but cov is {describe(cov.shape)}", bound["cov"].span)

    def draw(context: Context, name: str) -> Value:
        constrain(context, mean, REAL, "the mean of MvNormal", bound["mean"].span)
        root = cholesky(context, bound["cov"].span, cov)
        shocks = standard(context, "Normal", f"{name}_shock", span, mean=0, sd=1, size=mean.size)
        scores = mapped(context, Expr.__add__, [mean, matrix_product(context, root, shocks, span)], span)
        return context.work.named(name, kept(context, scores, span))

    return sized(Distribution(draw), bound.get("size"))


def draw_outcome(
    context: Context, name: str, given: Given, what: str, *, must_sum_to_one: bool, hint: str = ""
) -> Expr:
    """One of 0, 1, ..., with the chances in `given`."""
    weights = vector_in(given, what)
    row = _table_row(weights) if weights.size >= _SEARCH_A_TABLE_FROM else None
    law: Law | None = None
    least = weights
    if row is None:
        whole = element_at(reduced(context, "sum", weights, None, given.span), [], given.span)
        if isinstance(weights, np.ndarray):
            law, args = Categorical(), tuple(weights)
    else:
        table, args = row
        law = TabledCategorical(table)
        if not isinstance(weights, KnownArray):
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
    return (
        _by_running_sum(context, name, weights, whole, given.span)
        if law is None
        else context.draw(name, law, args, given.span)
    )


def _by_running_sum(context: Context, name: str, weights: Value, whole: Expr, span: Span) -> Expr:
    """For a long vector of weights that depend on draws."""
    level = context.draw(f"{name}_share", SCALAR_LAWS["Uniform"], [ZERO, ONE], span) * whole
    passed = mapped(context, lambda below: below <= level, [rearranged(context, "cumsum", weights, 0, span)], span)
    return minimum(element_at(reduced(context, "sum", passed, None, span), [], span), weights.size - 1)


def _table_row(weights: Value) -> tuple[Table, tuple[Expr, ...]] | None:
    """The table and the indices of which `weights` is a whole row."""
    values = numbers_of(weights)
    if values is not None:
        return Table("weights", values[None]), (ZERO,)
    if isinstance(weights, LongArray):
        *row, last = (entry := weights.element).args or (ZERO,)
        is_row = entry.op == "lookup" and last is AXES[0] and AXES[0] not in variables(*row)
        return (entry.data, tuple(row)) if is_row and entry.data.values.shape[-1] == weights.size else None
    first = weights[0]
    if first.op == "lookup" and first.data.values.shape[-1] == len(weights):
        indices = first.args[:-1]
        if all(weight is first.data[(*indices, k)] for k, weight in enumerate(weights)):
            return first.data, indices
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
    values = vector_in(given, "the values of Empirical")

    def draw(context: Context, name: str) -> Value:
        constrain(context, values, REAL, "each value of Empirical", given.span)
        position = context.draw(f"{name}_position", Position(), [constant(values.size)], span)
        if isinstance(values, LongArray):
            return context.work.named(name, scalar(element_at(values, [position], span)))
        table = context.work.table_of(values)
        return context.work.named(name, scalar(pick(position, list(values)) if table is None else table[position]))

    return sized(Distribution(draw), bound.get("size"))
