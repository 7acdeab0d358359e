"""A problem and its pilots, for tests that call the planner's parts directly."""

import math

import rarelang
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.sampling.engine import Engine
from rarelang.sampling.rounds import Goal
from rarelang.support.deadline import Deadline


def problem_of(text, params=None):
    """Of the model's first estimate."""
    model = rarelang.loads(text, params)._model
    return Problem(model, next(iter(model.queries.values())), Goal(0.01))


def fresh_pilots(seed=1, target="native"):
    return Pilots.of(Engine(target, 1, seed, "test", Deadline(math.inf)))
