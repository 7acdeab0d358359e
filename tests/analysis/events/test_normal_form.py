"""The normal form and the margins of an event, against its truth table as NumPy computes it."""

import numpy as np
import pytest
from planners import problem_of

from rarelang.analysis.events.margins import EventMargins
from rarelang.analysis.events.normal_form import NormalForm, as_condition
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import evaluate
from rarelang.ir.maths import every, some

EVENTS = {  # with the number of conjunctions, and the truth
    "not (x > 1 and y < 0)": (2, lambda x, y: ~((x > 1) & (y < 0))),
    "(x > 1 or y > 1) and (x < 2 or y < -1)": (4, lambda x, y: ((x > 1) | (y > 1)) & ((x < 2) | (y < -1))),
    "max(x, y) > 1": (2, lambda x, y: np.maximum(x, y) > 1),
    "min(x, y) > -1": (1, lambda x, y: np.minimum(x, y) > -1),
    "abs(x) + abs(y) > 2": (4, lambda x, y: abs(x) + abs(y) > 2),
    "abs(x) + abs(y) < 2": (1, lambda x, y: abs(x) + abs(y) < 2),
    "(x - y)^2 > 3": (2, lambda x, y: (x - y) ** 2 > 3),
    "x^3 < -2": (1, lambda x, y: x**3 < -2),
    "3 - exp(x + y) > 1": (1, lambda x, y: 3 - np.exp(x + y) > 1),
    "0.5^x > 3": (1, lambda x, y: 0.5**x > 3),
    "x / y > 2": (2, lambda x, y: x / y > 2),
    "floor(x) > 1": (1, lambda x, y: np.floor(x) > 1),
    "ceil(x) <= -1": (1, lambda x, y: np.ceil(x) <= -1),
    "(x if y > 0 else 2 * y - x) > 1": (2, lambda x, y: np.where(y > 0, x, 2 * y - x) > 1),
}
POINTS = np.random.default_rng(0).normal(0, 2, (2, 2000))


def problem_on(event, law="Normal(0, 2)"):
    return problem_of(f"x ~ {law}; y ~ {law}; estimate p = prob({event})")


def union_of(problem, holds=True):
    supports = problem.supports
    form = NormalForm(problem.model.clock, supports.start, supports.whole, lambda test: False, lambda node: True)
    return form.union(problem.query.subject, holds)


def at(problem, root, points):
    return evaluate(root, {site.target: values for site, values in zip(problem.sites, points, strict=True)})


def as_one(union):
    return some(every(map(as_condition, atoms)) for atoms in union)


@pytest.mark.parametrize("event", EVENTS)
def test_the_union_holds_just_where_the_event_does(event):
    problem, (count, truth) = problem_on(event), EVENTS[event]
    assert len(union_of(problem)) == count
    assert np.array_equal(at(problem, as_one(union_of(problem)), POINTS), truth(*POINTS))
    assert np.array_equal(at(problem, as_one(union_of(problem, False)), POINTS), ~truth(*POINTS))


@pytest.mark.parametrize("event", EVENTS)
def test_the_margin_is_negative_just_outside_the_event(event):
    problem = problem_on(event)
    margins = EventMargins(problem.dynamics(problem.query.subject), problem.query.subject)
    assert np.array_equal(at(problem, margins.now(), POINTS) >= 0, EVENTS[event][1](*POINTS))


def test_a_bound_on_whole_numbers_moves_to_the_first_point_inside():
    problem, counts = problem_on("2 * x + 4 * y > 8", "Poisson(1)"), np.indices((8, 8)).reshape(2, -1)
    ((inequality,),) = union_of(problem)
    gaps = at(problem, inequality.gap, 1.0 * counts)
    assert np.array_equal(gaps >= 0, [2, 4] @ counts > 8)
    assert gaps[gaps >= 0].min() == 0


def test_a_union_of_too_many_regions_is_refused():
    with pytest.raises(NotApplicable, match="more than 600 regions"):
        union_of(problem_on(" and ".join(f"(x > {k} or y > {k})" for k in range(10))))
