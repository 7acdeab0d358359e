"""Derivatives in many params from one set of paths, by their scores and by the change of the value itself."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.analysis.rewrites.scores import Nudge, with_scores
from rarelang.analysis.structure.lattices import Lattices
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import ANY
from rarelang.ir.expr import TRUE, ZERO, Expr, constant, number, select
from rarelang.model.model import Model, Query
from rarelang.queries.means.support import support_of
from rarelang.running.composite.stages import Figure, Stages, staged
from rarelang.running.composite.tails import quantile_of
from rarelang.running.composite.vectors import Columns, together
from rarelang.sampling.columns import Ratios

_OF_THE_GOAL = 0.6  # for the mass of the tail beyond a quantile
_WITH_THE_EDGE = 0.5  # an allowance: the share by which a slope moves when that mass does
_BAND = 0.12  # of the distance over which a tail falls by e. Wider has less variance, and its fourth power is the bias
# Second and third differences of the logs of four masses, and what each may be if the slope is to be within 1%.
_BENDS = ((np.array([1, -1, -1, 1]), 0.06), (np.array([-1, 3, -3, 1]), 0.04))


class Moved(NamedTuple):
    """The model with one param moved by `step`. `unit` is about the size of the derivative, beside the others."""

    model: Model
    step: float
    unit: float


def _gap(event: Expr) -> Expr:
    if event.op not in ("lt", "le"):
        raise NotApplicable
    return event.args[1] - event.args[0]


def _density_at_0(gap: Expr, width: float) -> Expr:
    """A kernel of the fourth order, made of two boxes."""
    return (8 * number(abs(gap) <= constant(width, "band")) - number(abs(gap) <= constant(2 * width, "band"))) / (
        12 * width
    )


class Slopes:
    """Of one query, whose kind may be `shortfall`."""

    def __init__(self, stages: Stages, name: str, kind: str) -> None:
        self._stages, self._name, self._kind = stages, name, kind
        self._edge, self._width, self._doubt, self._rests_on = 0.0, 0.0, 0.0, list[Figure]()
        self._query = query = stages.model.queries[name]
        self._lattices, self._is_even = Lattices(stages.model, query), False
        self._sign = 1 if query.level >= 0.5 or kind != "quantile" else -1

    def _change(self, query: Query, nudge: Nudge) -> Expr:
        """Of the value; or of a probability, that of the distance from its threshold."""
        if query.kind != "prob" or nudge.change(query.subject, nudge.query.subject) is ZERO:
            return nudge.smooth_change(query.subject, nudge.query.subject)
        return nudge.smooth_change(_gap(query.subject), _gap(nudge.query.subject))

    def serves(self, moved: Moved) -> bool:
        try:
            nudge = Nudge(self._stages.model, moved.model, self._name, moved.step)
            with_scores(self._stages.model, [nudge])
            self._change(self._query, nudge)
        except NotApplicable:
            return False
        return self._kind != "quantile" or self._lattices.is_smooth(self._query.subject)

    def _find_edge(self, moved: Sequence[Moved]) -> None:
        """Where the tail starts, and the band about that over which its density is taken."""
        stages, query = self._stages, self._query
        if query.kind == "quantile":
            found = quantile_of(stages, self._name, _OF_THE_GOAL * (stages.goal.rel_error or 0.01))
            self._doubt = _WITH_THE_EDGE / math.sqrt(max(found.summary.effective_hits, 1))
            self._edge, scale = found.value, found.error * math.sqrt(found.summary.effective_hits)
        elif query.kind == "prob" and any(self._moves_its_edge(each) for each in moved):

            def median(model: Model, own: Query) -> tuple[Model, Query]:
                """Of the excess, which may have no mean."""
                given = own.given & own.subject
                return model, replace(
                    own, kind="quantile", level=0.5, subject=_gap(own.subject), given=given, causes=()
                )

            found = Figure.of(
                stages.within("excess", 0.3, 0.1).run(staged(stages.model, self._name, "excess", median), self._name)
            )
            scale = found.value
        else:
            return
        self._width, self._rests_on = _BAND * scale, [found]
        if not (math.isfinite(self._edge) and (0 < scale < math.inf or self._kind == "shortfall")):
            raise NotApplicable
        self._is_even = self._width > 0 and self._has_even_density()
        if not self._is_even and self._kind != "shortfall":
            raise NotApplicable

    def _gap_in(self, query: Query) -> Expr:
        """How far beyond the edge a path lies."""
        if query.kind != "quantile":
            return _gap(query.subject)
        return self._sign * (query.subject - constant(self._edge, "quantile"))

    def _has_even_density(self) -> bool:
        """Whether the masses in the band's quarters lie on a gentle curve, with no atom, cap or splice among them."""

        def columns(model: Model, query: Query) -> Columns:
            gap, edges = self._gap_in(query), [constant(k * self._width, "band") for k in range(-2, 3)]
            own = [number((gap > low) & (gap <= high)) for low, high in itertools.pairwise(edges)]
            return Columns(model, Ratios(), own, (gap > edges[0]) & (gap <= edges[-1]))

        goal = (self._stages.goal.rel_error or 0.01) * (4 if self._kind == "shortfall" else 1.2)
        inner = self._stages.within("band", 0.4, min(goal, 0.1))
        found = together(inner, self._name, ("band", self._edge, self._width), columns, [1.0] * 4, is_joint=True)
        if not all(each.is_sound and each.summary.value > 0 for each in found):
            return False
        logs, errors = np.array([[each.summary.log_value, each.summary.rel_error] for each in found]).T
        return all(abs(x @ logs) < max(most, 2.5 * math.hypot(*(x * errors))) for x, most in _BENDS)

    def _moves_its_edge(self, moved: Moved) -> bool:
        return self._change(self._query, Nudge(self._stages.model, moved.model, self._name, moved.step)) is not ZERO

    def _columns(self, model: Model, query: Query, others: Sequence[tuple[Model, float]]) -> Columns:
        nudges = [Nudge(model, other, self._name, step) for other, step in others]
        (scored, scores), changes = with_scores(model, nudges), [self._change(query, each) for each in nudges]
        value, at_edge, divisor = number(query.subject), constant(1), None
        event = support_of(query.subject)
        gap = self._gap_in(query) if query.kind == "quantile" or self._width else ZERO
        if self._kind == "shortfall":
            event, is_smooth = gap > 0, self._lattices.is_smooth(self._query.subject) and self._is_even
            value = select(event, gap, 0)
            divisor = number(event) if is_smooth else None
            if not is_smooth:  # the atom at the quantile counts in part, and would have to move with the value
                if any(each is not ZERO for each in changes):
                    raise NotApplicable
                value = value / (1 - query.level)
        elif self._width:
            event, at_edge = gap >= constant(-2 * self._width, "threshold"), _density_at_0(gap, self._width)
            value, divisor = self._sign * number(gap > 0), at_edge if query.kind == "quantile" else None
        own = [
            select(event, value * score + at_edge * change, 0) for score, change in zip(scores, changes, strict=True)
        ]
        has_baseline = (event is TRUE or not query.given.known) and any(each is not ZERO for each in scores)
        common = [select(event, each, 0) for each in [value] * has_baseline + ([] if divisor is None else [divisor])]
        return Columns(
            scored,
            Ratios(has_baseline, divisor is not None),
            own,
            event,
            common,
            scores * has_baseline,
            floor=1e-12 * (divisor is not None),
        )

    def figures(self, moved: Sequence[Moved], *, is_joint: bool) -> list[Figure]:
        self._find_edge(moved)
        whole = self._stages.model

        def columns(model: Model, query: Query) -> Columns:
            others = [x.model if model is whole else x.model.written_out and x.model.written_out() for x in moved]
            if any(each is None for each in others):
                raise NotApplicable
            return self._columns(model, query, [(x, each.step) for x, each in zip(others, moved, strict=True) if x])

        tag = (self._edge, self._width, [each.model.content for each in moved])
        stages = self._stages.within("slopes", 1, 0.95 * (self._stages.goal.rel_error or 0.01))
        found = together(stages, self._name, tag, columns, [each.unit for each in moved], is_joint=is_joint)
        return [x._replace(summary=x.summary.widened(self._doubt, ANY)).beside(self._rests_on) for x in found]
