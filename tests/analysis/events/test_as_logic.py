"""Arithmetic that is logic, and the sides that it shows."""

import itertools

import numpy as np
import pytest
from planners import problem_of

from rarelang.analysis.events.as_logic import as_logic
from rarelang.ir.evaluate import Function

DRAWS = "x ~ Normal(0, 1); y ~ Normal(0, 1); z ~ Normal(0, 1)\n"
SIDES = {
    "max(x, y, z) > 1": 3,
    "min(x, y) > 1": 0,
    "not min(x, y) >= -1": 2,
    "(x > 1) + (y > 1) * (z > 1) >= 1": 4,
    "(x > 1) + (y > 1) < 0.5": 2,
    "(x > 1) + (y > 1) >= 2": 2,
    "(5 if x > 1 else y) > 1": 2,
    "(y if x > 1 else 0) > 1": 1,
    "x > 1 and (y > 1 or z < -1)": 2,
}


@pytest.mark.parametrize("event", SIDES)
def test_the_condition_is_the_same(event):
    problem = problem_of(f"{DRAWS}estimate p = prob({event})")
    subject, points = problem.query.subject, np.array(list(itertools.product([-2, -1, 0, 1, 2], repeat=3)), dtype=float)
    as_written, opened = Function([site.target for site in problem.sites], [subject, as_logic(subject)])(*points.T)
    assert 0 < np.sum(as_written) < len(points)
    assert np.array_equal(as_written, opened)


@pytest.mark.parametrize("event", SIDES)
def test_its_sides_are_found(event):
    assert len(problem_of(f"{DRAWS}estimate p = prob({event})").sides.conditions) == SIDES[event]


def test_a_stop_that_must_come_has_the_sides_of_its_condition():
    text = """walk S = 0; latent k = 0
    step { z ~ Normal(0, 1); k ~ Bernoulli(1e-9); S += z }
    stop end = first(S > 30 or k == 1 or time > 100)
    estimate p = prob(end <= 20)"""
    assert len(problem_of(text).sides.conditions) == 2
