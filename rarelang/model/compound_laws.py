"""Distributions made of others: Mixture, Compound and Truncated. And the table of all built-in ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.bounds import is_whole
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import FALSE, INF, ZERO, Array, Expr, Table, number, outcome, variable
from rarelang.ir.maths import equal, pick
from rarelang.laws import SCALAR_LAWS
from rarelang.laws.base import Discrete, Invertible
from rarelang.laws.categorical import TabledCategorical
from rarelang.laws.truncated import Truncated
from rarelang.model import copulas, distributions, tensors, vector_laws
from rarelang.model.arguments import Given, bind
from rarelang.model.broadcasting import mapped
from rarelang.model.context import Context, as_scalar, numeric
from rarelang.model.distributions import Distribution, sized
from rarelang.model.long_arrays import Value, written_out
from rarelang.model.model import CompoundSum, Rejection
from rarelang.model.tensors import Tensor, describe, element_name, scalar, tensor

MOST_ITEMS = 1e8
_MOST_TABLED_OUTCOMES = 1 << 18
_NEGLIGIBLE = 745  # a mass this far below the largest, in logs, underflows


def _distribution(given: Given, what: str) -> Distribution:
    if not isinstance(given.value, Distribution):
        raise ModelError(f"{what} must be a distribution, such as Normal(0, 1)", given.span)
    return given.value


def mixture(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["weights", "components"], arguments, span, optional=["size"])
    weights, components = bound["weights"], bound["components"].value
    if not isinstance(components, list):
        raise ModelError("the components must be a list of distributions", bound["components"].span)
    if weights.array.shape != (len(components),):
        raise ModelError(
            f"there are {len(components)} components, but the weights are {describe(weights.array.shape)}", span
        )

    def draw(context: Context, name: str) -> Value:
        what = "the weights of Mixture"
        which = distributions.draw_outcome(context, f"{name}_component", weights, what, must_sum_to_one=False)
        options = []
        for position, component in enumerate(components):
            with context.code.under(equal(which, position)):
                options.append(component.draw(context, f"{name}_{position}"))
        return context.work.named(name, mapped(context, lambda *items: pick(which, items), options, span))

    return sized(Distribution(draw), bound.get("size"))


def compound(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["count", "item"], arguments, span, optional=["size"])
    how_many, item = bound["count"], _distribution(bound["item"], "the item of Compound")

    def draw(context: Context, name: str) -> Tensor:
        is_random = isinstance(how_many.value, Distribution)
        counted = how_many.value.draw(context, f"{name}_count") if is_random else how_many.value
        count = number(as_scalar(counted, how_many.span, "one count"))
        message = "the count of Compound must be a whole number from 0 to 1e8, but is {}"
        context.require_whole(count, 0, MOST_ITEMS, message, how_many.span)
        inner = context.inside()
        items = numeric(written_out(item.draw(inner, f"{name}_item"), span))
        targets = tensor((outcome(element_name(name, index)) for index in np.ndindex(items.shape)), items.shape)
        statement = CompoundSum(
            tuple(targets.flat), inner.code.block, tuple(items.flat), count, context.code.guard, span
        )
        context.code.statements.append(statement)
        for target, value in zip(targets.flat, items.flat, strict=True):
            if is_whole(value, context.work.whole):
                context.work.whole.add(target)
        return targets

    return sized(Distribution(draw), bound.get("size"))


def truncated(name: str, arguments: Sequence[Given], span: Span) -> Distribution:
    bound = bind(name, ["dist", "low", "high"], arguments, span, optional=["low", "high", "size"])
    base = _distribution(bound["dist"], "the first argument of Truncated")
    low, high = (
        number(as_scalar(bound[end].value, bound[end].span)) if end in bound else default
        for end, default in (("low", -INF), ("high", INF))
    )

    if (each := base.elements) is not None:

        def of(law: Distribution) -> Distribution:
            others = [replace(given, keyword=end) for end, given in bound.items() if end in ("low", "high")]
            return truncated(name, [replace(bound["dist"], keyword="dist", value=law), *others], span)

        cut = replace(each, at=lambda place: of(each.at(place)), written_out=lambda: of(each.written_out()))
        return sized(distributions.by_element(cut, span), bound.get("size"))

    def check_ends(context: Context) -> None:
        context.require(low <= high, "in Truncated, low is {}, and high is {}", [low, high], span)

    if base.primitive is not None and isinstance(law := base.primitive[0], Invertible):
        base_arguments = base.primitive[1]

        def ends_and_arguments(context: Context) -> list[Tensor]:
            check_ends(context)
            return tensors.broadcast([scalar(low), scalar(high), *base_arguments(context)], span)

        return sized(distributions.of_law(Truncated(law), ends_and_arguments, span), bound.get("size"))

    def draw(context: Context, name: str) -> Tensor:
        check_ends(context)
        tabled = _tabled_count(context, name, base, low, high, span)
        return scalar(_by_rejection(context, name, base, low, high, span) if tabled is None else tabled)

    return sized(Distribution(draw), bound.get("size"))


def _tabled_count(context: Context, name: str, base: Distribution, low: Expr, high: Expr, span: Span) -> Expr | None:
    """A truncated count with known arguments, drawn from a table of its masses."""
    if base.primitive is None or not isinstance(law := base.primitive[0], Discrete):
        return None
    spread = base.primitive[1](context)
    args = [as_scalar(arg, span, "one law") for arg in spread]
    if not all(value.known for value in (low, high, *args)):
        return None
    least, greatest = (float(end) for end in law.support(*args))
    first, last = np.ceil(max(least, float(low))), np.floor(min(greatest, float(high)))
    count = variable("count")
    formula = law.log_mass(count, *args)

    def log_mass(counts: Array) -> Array:
        return np.broadcast_to(evaluate(formula, {count: counts}), counts.shape)

    counts = _counts_that_matter(log_mass, first, min(last, 2.0**53))
    if counts is None:
        return None
    log_masses = log_mass(counts)
    if not log_masses.max(initial=-np.inf) > -np.inf:
        context.require(FALSE, "the law has no mass between the two ends", [], span)
        return ZERO
    masses = np.exp(log_masses - log_masses.max())
    skipped, kept = np.flatnonzero(masses)[0], np.trim_zeros(masses)
    return float(counts[skipped]) + context.draw(name, TabledCategorical(Table(name, kept[None])), [ZERO], span)


def _counts_that_matter(log_mass: Callable[[Array], Array], first: float, last: float) -> Array | None:
    """Narrows a wide range of a law with one mode to where its mass lies. None if that is still too wide."""
    while last - first >= _MOST_TABLED_OUTCOMES:
        grid = np.round(np.linspace(first, last, 1025))
        heights = log_mass(grid)
        (inside,) = np.nonzero(heights > heights.max() - _NEGLIGIBLE)
        if not len(inside):  # the largest is so far from 1 that the margin was rounded away
            inside = np.array([heights.argmax()])
        ends = grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, len(grid) - 1)]
        if ends == (first, last):
            return None
        first, last = ends
    return np.arange(first, last + 1) if first <= last else np.zeros(0)


def _by_rejection(context: Context, name: str, base: Distribution, low: Expr, high: Expr, span: Span) -> Expr:
    inner = context.inside()
    item = number(as_scalar(base.draw(inner, f"{name}_trial"), span, "a distribution of one number"))
    inner.require_defined(item, span)
    target = outcome(name)
    accepted = (item >= low) & (item <= high)
    context.code.statements.append(Rejection((target,), inner.code.block, (item,), accepted, context.code.guard, span))
    return target


DISTRIBUTIONS: dict[str, Callable[[str, Sequence[Given], Span], Distribution]] = {
    **dict.fromkeys(SCALAR_LAWS, distributions.scalar_law),
    "MvNormal": distributions.multivariate_normal,
    "Dirichlet": vector_laws.dirichlet,
    "Multinomial": vector_laws.multinomial,
    "Categorical": distributions.categorical,
    "Empirical": distributions.empirical,
    "Mixture": mixture,
    "Compound": compound,
    "Truncated": truncated,
    "Joint": copulas.joint,
    "GaussianCopula": copulas.gaussian,
    "TCopula": copulas.student,
    "ClaytonCopula": copulas.clayton,
    "GumbelCopula": copulas.gumbel,
    "Flipped": copulas.flipped,
}
