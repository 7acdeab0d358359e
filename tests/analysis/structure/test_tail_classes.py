"""The tail classes that `explain` shows, and when it calls a plan proved."""

import pytest
from heavy_models import BURR, walk

import rarelang


def power(index):
    return f"regularly varying with index {index}"


@pytest.mark.parametrize(
    ("draws", "increment", "left", "right"),
    [
        ("x ~ StudentT(3)", "x", power(3), power(3)),
        ("x ~ StudentT(5)", "x^2", "bounded", power(2.5)),
        ("x ~ Pareto(2, 1); z ~ Normal(0, 1)", "z - 3 * x", power(2), "light"),
        ("x ~ Pareto(4, 1); z ~ Laplace(0, 1)", "x * z", power(4), power(4)),
        ("x ~ Exponential(rate = 1); y ~ Exponential(rate = 1)", "x * y", "bounded", "subexponential"),
        ("z ~ Normal(0, 1)", "exp(z)", "bounded", "subexponential"),
        ("x ~ Exponential(rate = 3)", "exp(x)", "bounded", power(3)),
        ("x ~ Lomax(2, 1)", "min(x, 50)", "bounded", "bounded"),
        ("x ~ Mixture([0.9, 0.1], [Weibull(0.5, 1), Lomax(3, 1)])", "x", "bounded", power(3)),
        ("x ~ Compound(Poisson(2), Lomax(3, 1))", "x", "bounded", power(3)),
        ("r ~ Bernoulli(0.5); x ~ Pareto([3, 4][r], 1)", "x", "bounded", power(3)),
        ("x ~ Burr(2, 1.5)", "x", "bounded", power(3)),
    ],
)
def test_class_of_an_increment(draws, increment, left, right):
    estimator = rarelang.loads(BURR + walk(draws, increment, "S at 3 > 4")).compile(method="naive")
    assert estimator.explain().to_dict()["tails"] == [{"of": "increment of S", "left": left, "right": right}]


@pytest.mark.parametrize(
    ("draws", "basis"),
    [
        ("x ~ Pareto(2, 1)", "proved"),
        ("x ~ Burr(2, 1.5)", "searched numerically"),  # its index is read from a table
        ("k ~ Uniform(2, 4); x ~ Lomax(k, 1)", None),  # ever fewer values of k matter, so the error grows
        ("x ~ LogNormal(0, 1)", None),
    ],
)
def test_only_what_the_theorem_covers_is_proved(draws, basis):
    estimator = rarelang.loads(BURR + walk(draws, "x", "S at 10 > 3000")).compile(method="conditional")
    assert estimator.explain().to_dict()["verdict"]["basis"] == basis
