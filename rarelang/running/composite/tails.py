"""Shortfalls and their allocation. A first run finds the quantile, and a second works beyond it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from rarelang.errors import ModelError
from rarelang.ir.expr import constant
from rarelang.ir.maths import maximum
from rarelang.model.model import Model, Query
from rarelang.running.composite.stages import Figure, Stages, staged
from rarelang.running.composite.vectors import Columns, chosen, needs_its_own_runs, together
from rarelang.sampling.columns import Contributions

_SHARE = 0.45  # of the time, for the quantile
_BAND = 4.0  # standard errors of the quantile, over which a value is averaged to stand for that at the quantile


def quantile_of(stages: Stages, name: str, rel_error: float | None = None) -> Figure:
    """`rel_error` is that of its tail's mass. It may be rough where it counts only in its square."""
    model = staged(stages.model, name, "quantile", lambda own, query: (own, replace(query, others=(), width=0)))
    inner = stages.within("quantile", _SHARE, rel_error or max(0.3 * math.sqrt(stages.goal.rel_error or 1), 1e-3))
    return Figure.of(inner.run(model, name, is_rough=True))


def shortfall(stages: Stages, name: str, tail_error: float | None = None) -> Figure:
    """The least of t + E max(X - t, 0) / (1 - q), which is at the quantile (Rockafellar and Uryasev 2002)."""
    first, tail = quantile_of(stages, name, tail_error), 1 - stages.model.queries[name].level
    if not math.isfinite(edge := first.value):
        return first.stating(math.nan, math.nan)

    def change(model: Model, query: Query) -> tuple[Model, Query]:
        excess = maximum(query.subject - constant(edge, "quantile"), 0) / tail
        return model, replace(query, kind="expect", subject=excess, level=0.0)

    inner = stages.within("excess", 1, 0.98 * (stages.goal.rel_error or 1))
    found = Figure.of(inner.run(staged(stages.model, name, edge, change), name, offset=edge))
    # Off the quantile by d, with a tail that is off by the share s, the sum is too high by less than d s.
    slack = 2 * first.error / math.sqrt(max(first.summary.effective_hits, 1))
    both = found.stating(edge + found.value, math.hypot(found.error, slack)).beside([first])
    if tail_error is None and both.status(stages.goal) == "imprecise" and not (first.is_short or found.is_short):
        closer = 0.3 * (stages.goal.rel_error or 1) * abs(both.value) / max(slack, 1e-300)  # the quantile was too rough
        return shortfall(
            stages.within("again", 1), name, max(math.sqrt(closer / max(first.summary.effective_hits, 1)), 1e-3)
        )
    return both


def contributions(stages: Stages, name: str, places: Sequence[int] | None, count: int) -> list[Figure]:
    query, count = stages.model.queries[name], count if places is None else len(places)
    if needs_its_own_runs(stages, query):
        what = "of the long run" if query.long_run else f"by the method {stages.method}"
        raise ModelError(f"there is no contribution {what}", query.span, "ask for expect(Y given X > x)")
    first = quantile_of(stages, name)
    if not math.isfinite(first.value + first.error):
        return [first.stating(math.nan, math.nan)] * count
    edge, low = first.value, first.value - max(_BAND * first.error, 2e-12 * abs(first.value))

    def columns(model: Model, own: Query) -> Columns:
        model, own = chosen(model, own, places)
        figures, floor = (
            Contributions(1 - own.level, low, edge),
            0.1 * max(abs(edge), first.error, 1e-300) / max(count, 1),
        )
        event = own.subject >= constant(low, "threshold")
        return Columns(model, figures, own.others, event, [own.subject], width=own.width, floor=floor)

    return [each.beside([first]) for each in together(stages, name, (places, low, edge), columns, [1.0] * count)]
