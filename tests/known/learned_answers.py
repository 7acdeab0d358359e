"""Runs a model, and holds the result against its known answer."""

import math

from counting_models import COUNTING
from moving_models import MOVING
from rare_queries import QUERIES
from static_models import STATIC
from unseen_models import KINDS

import rarelang

MODELS = KINDS | MOVING | STATIC | QUERIES | COUNTING


def assert_near(got, truth):
    """The second term allows for the error of a quadrature."""
    assert got.status == "ok", got.warnings
    assert abs(got.value - truth) <= 4 * math.hypot(got.std_error, 1e-4 * truth)


def assert_solved(name, **options):
    text, compute = MODELS[name]
    got = rarelang.loads(text).run(**{"seed": 1, "rel_error": 0.04, **options})["p"]
    assert_near(got, compute())
    return got
