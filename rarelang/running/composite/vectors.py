"""Several figures from one set of paths. The plan is that of the mean of their sizes, so scouts search for them all."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.diagnostics.concerns import Concern, concerns_about
from rarelang.ir.expr import TRUE, Expr, constant, select, variable
from rarelang.ir.maths import total
from rarelang.methods.selection.registry import EXACT, named
from rarelang.model.long_arrays import LONG
from rarelang.model.model import Fetch, Model, Query
from rarelang.running.composite.stages import Figure, Stages, staged
from rarelang.sampling.columns import Figures, Ratios
from rarelang.sampling.summary import Summary

_UNLIKE = 10.0  # times, between the sizes of two figures, from which a way to the smaller could hide behind the larger
_FIRST_SHARE = 0.45  # of the time
_JOINT = Concern(
    "budget", "the errors of a long vector are held to the goal together; name an element with --only for more", False
)


class Columns(NamedTuple):
    """Of one form of a model. All but `more` are 0 outside the event."""

    model: Model
    figures: Figures
    own: Sequence[Expr]  # or the sum of the sizes of an array, and the array
    event: Expr = TRUE
    common: Sequence[Expr] = ()
    more: Sequence[Expr] = ()  # a second term of each figure
    width: int = 0
    floor: Expr | float = 0.0  # which the value has throughout the event, as a share of the usual size


def chosen(model: Model, query: Query, places: Sequence[int] | None) -> tuple[Model, Query]:
    """With only those of the query's elements."""
    if places is None:
        return model, query
    if not query.width:
        return model, replace(query, others=tuple(query.others[each] for each in places))
    fetched = tuple(Fetch(variable("element"), query.others[-1], constant(each), query.width) for each in places)
    return replace(model, start=model.start + fetched), replace(query, others=tuple(x.target for x in fetched), width=0)


def together(
    stages: Stages,
    name: str,
    tag: object,
    columns: Callable[[Model, Query], Columns],
    units: Sequence[float],
    *,
    is_joint: bool = False,
) -> list[Figure]:
    """`units` are guesses at the sizes of the figures. If it `is_joint`, the goal is for the largest in those units."""
    is_long, is_one = len(units) >= LONG, len(units) == 1

    def run(inner: Stages, sizes: Sequence[float], *, is_joint: bool) -> list[Figure]:
        def change(model: Model, query: Query) -> tuple[Model, Query]:
            made = columns(model, query)
            parts = (
                made.own[:1]
                if made.width
                else [abs(x) / constant(size, "size") for x, size in zip(made.own, sizes, strict=True)]
            )
            subject, others = select(made.event, total(parts) + made.floor, 0), (*made.common, *made.own, *made.more)
            own = {"others": others, "width": made.width, "figures": made.figures, "causes": ()}
            return made.model, replace(query, kind="expect", subject=subject, level=0.0, **own)  # type: ignore[arg-type]

        model = staged(stages.model, name, (tag, tuple(sizes)), change)
        found = inner.run(model, name, units=tuple(units) if is_joint else ())
        whole, own = Figure.of(found), model.queries[name]
        terms = own.others[own.figures.leading :][: len(units)] if not own.width else [own.subject] * len(units)
        return [_element(whole, place, term) for place, term in enumerate(terms)]

    first = run(stages.within("together", 1 if is_one else _FIRST_SHARE), units, is_joint=not is_one)
    logs = np.array([each.summary.log_size for each in first]) - np.log(units)
    seen = logs[np.isfinite(logs)]
    is_alike = len(seen) == sum(x.summary.error != 0 for x in first) and np.ptp(seen if len(seen) else 0) < math.log(
        _UNLIKE
    )
    is_met = is_joint or is_long or all(each.status(stages.goal) == "ok" for each in first)
    if not (is_one or not len(seen) or (is_alike and is_met) or stages.model.queries[name].width == len(units)):
        sizes = np.exp(np.maximum(np.where(np.isfinite(logs), logs, seen.min()) - seen.max(), -600)) * units
        first = run(stages.within("in their sizes", 1), sizes.tolist(), is_joint=is_joint or is_long)
    return [each.flagged(_JOINT) if is_long and not each.is_short else each for each in first]


def _element(whole: Figure, place: int, term: Expr) -> Figure:
    if term.value == 0 or whole.summary.error == whole.summary.value == 0:
        return whole.stating(0.0, 0.0)._replace(concerns=whole.concerns * (term.value != 0))
    if not whole.summary.elements:
        return whole._replace(summary=Summary(samples=whole.summary.samples))
    own = whole.summary.elements[place]
    names = {each.name for each in whole.concerns}
    doubts = concerns_about(own, "expect", "name it alone with --only", is_bounded=False)
    return whole._replace(summary=own, source=whole.lead).flagged(*(x for x in doubts if x.name not in names))


def one_by_one(stages: Stages, name: str, places: Sequence[int]) -> list[Figure]:
    """Each as a mean of its own."""

    def alone(place: int) -> Figure:
        def change(model: Model, query: Query) -> tuple[Model, Query]:
            model, query = chosen(model, query, [place])
            return model, replace(query, subject=query.others[0], others=())

        inner = stages.within(f"element {place}", 1 / len(places))
        return Figure.of(inner.run(staged(stages.model, name, place, change), name))

    return list(map(alone, places))


def needs_its_own_runs(stages: Stages, query: Query) -> bool:
    """Cycles, splitting and `exact` give one figure at a time."""
    row = named(stages.method)
    return bool(query.long_run) or stages.method == EXACT or (row is not None and not row.gives_paths)


def means(stages: Stages, name: str, places: Sequence[int] | None, count: int) -> list[Figure]:
    listed = range(count) if places is None else places
    if len(listed) == 1 or needs_its_own_runs(stages, stages.model.queries[name]):
        return one_by_one(stages, name, listed)

    def columns(model: Model, query: Query) -> Columns:
        model, query = chosen(model, query, places)
        return Columns(model, Ratios(), query.others, width=query.width)

    found = together(stages, name, places, columns, [1.0] * len(listed))
    poor = [place for place, each in zip(listed, found, strict=True) if not each.is_sound]
    again = (
        dict(zip(poor, one_by_one(stages, name, poor), strict=True))
        if len(listed) < LONG and not stages.is_late
        else {}
    )
    return [again.get(place, each) for place, each in zip(listed, found, strict=True)]
