"""The form of a model that a query is planned on: with its plates, or written out as scalars.

Every method can read scalars, but planning then takes time in proportion to their number, or worse.
"""

from __future__ import annotations

import contextlib
import math

from rarelang.analysis.rewrites.passes import rewritten
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr, constant
from rarelang.ir.statements import flatten
from rarelang.kernel.build import build_kernel
from rarelang.kernel.policy import PLAIN
from rarelang.kernel.program import Kernel
from rarelang.methods.selection.registry import AUTO, named
from rarelang.model.model import Model, Plate, Query
from rarelang.planning.problem import Problem
from rarelang.support import budget

_SMALL = 4500  # operations of time 0 and of a step, up to which scalars are quick enough: about 200 draws

Settled = tuple[Problem, bool]
"""A problem as the methods take it, and whether it tested for a single point."""


def settled(asked: Problem, method: str = AUTO) -> Settled:
    own = _rewritten(asked)
    if asked.model.written_out is None or not _prefers_scalars(own[0], method, asked.kernel(PLAIN)):
        return own
    return in_scalars(asked) or own


def in_scalars(asked: Problem) -> Settled | None:
    """None if it has no other form, or if that is beyond the limits."""
    model = asked.model.written_out() if asked.model.written_out else None
    if model is None:
        return None
    return _rewritten(asked.once("scalars", lambda: asked.on(model, model.queries[asked.query.name])))


def to_be_shown(model: Model, query: Query, most_draws: float) -> tuple[Model, Query]:
    """Written out if it has no more draws than about that many, so that each element can be watched."""
    if model.written_out is not None:
        kernel = build_kernel(model, query, PLAIN)
        if kernel.start.size + kernel.step.size <= most_draws * _SMALL / 200 and (scalars := model.written_out()):
            return scalars, scalars.queries[query.name]
    return model, query


def _rewritten(asked: Problem) -> Settled:
    def find() -> Settled:
        model, query, had_single_point = rewritten(asked.model, asked.query)
        return asked if model is asked.model and query is asked.query else asked.on(model, query), had_single_point

    return asked.once("settled", find)


def _prefers_scalars(problem: Problem, method: str, kernel: Kernel) -> bool:
    """`kernel` is that of the model as it was written."""
    row = named(method)
    if row is not None and not row.takes(problem.model):
        return True
    if problem.model.components:
        return False
    if kernel.start.size + kernel.step.size > _SMALL or (row is not None and not row.steers):
        return False
    plates = [each for each in flatten(problem.model.start + problem.model.step) if isinstance(each, Plate)]
    if row is None and any("sort" in fold for each in plates for fold in each.folds):
        return False  # written out, a sort has so many kinks that every search is slow
    with budget.uncounted():
        return not _has_a_method_for_plates(problem, method)


def _has_a_method_for_plates(problem: Problem, method: str) -> bool:
    from rarelang.methods.half_spaces.geometry import half_spaces_of

    if method == AUTO and _has_heavy_plates(problem):
        return False  # best left to the methods for heavy tails
    event = _event_like_the_query(problem)
    for name, test in (("two-step", _tilt_the_plates), ("half-spaces", half_spaces_of)):
        with contextlib.suppress(NotApplicable):
            if method in (AUTO, name):
                test(problem, event)
                return True
    return method == "two-step"


def _tilt_the_plates(problem: Problem, event: Expr) -> None:
    """Raises `NotApplicable` where `two-step` would."""
    from rarelang.methods.two_step.aims import aims_of
    from rarelang.methods.two_step.sums import Sums

    for aim in (aim for options in aims_of(problem, event) for aim in options if aim.terms):
        Sums(aim, problem.supports.start)


def _event_like_the_query(problem: Problem) -> Expr:
    """It has the form of those that the query will aim at. A quantile's threshold is not known yet, so any will do."""
    from rarelang.queries.means.support import support_of

    query = problem.query
    if query.kind != "quantile":
        return query.given & support_of(query.subject)
    low, high = problem.supports.at_end(query.subject)
    inside = constant(next(filter(math.isfinite, ((low + high) / 2, low + 1, high - 1, 1))))
    return query.given & (query.subject >= inside if query.level > 0.5 else query.subject <= inside)


def _has_heavy_plates(problem: Problem) -> bool:
    repeated = {var for each in problem.model.start for inner in flatten(each.body) for var in inner.writes()}
    return any(problem.tails(site.target).size.is_heavy for site in problem.sites if site.target in repeated)
