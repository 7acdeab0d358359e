"""A steered draw, weighed by its likelihood ratio, has the plain law."""

import numpy as np
import pytest
from plain_runs import assert_mean, paths
from scipy import stats
from scipy_laws import ORDINARY, ordinary

from rarelang.ir.expr import constant, variable
from rarelang.kernel.moves import Cells, Reweigh, SquareTilt, Tabulated, Tilt
from rarelang.laws.base import ExponentialFamily, Invertible


def steered(law, move, target):
    drawn = paths(f"x ~ {law}\nestimate x = expect(x)", target, 60_000, lambda site: move)
    return drawn["value"], np.exp(drawn["log_weight"])


def assert_gives_back(reference, x, weights):
    assert weights.std() > 0.05, "the move did nothing"
    assert_mean(weights, 1)
    for point in reference.ppf([0.05, 0.3, 0.6, 0.95]):
        assert_mean(weights * (x <= point), reference.cdf(point))


@pytest.mark.parametrize("law", ordinary(ExponentialFamily))
@pytest.mark.parametrize("strength", [-0.25, 0.4])
def test_tilt(law, strength, target):
    reference = ORDINARY[law]
    x, weights = steered(law, Tilt(constant(strength / reference.std())), target)
    assert (x.mean() - reference.mean()) * strength > 0
    assert_gives_back(reference, x, weights)


@pytest.mark.parametrize("theta", [4, 9, np.inf, np.nan])
def test_a_tilt_outside_the_domain_is_no_tilt(theta, target):
    x, weights = steered("Exponential(rate = 4)", Tilt(constant(theta)), target)
    assert np.all(weights == 1)
    assert_mean(x, 0.25)


@pytest.mark.parametrize(
    ("law", "value"), [("Normal(2, 0)", 2), ("Uniform(2, 2)", 2), ("Bernoulli(1)", 1), ("Poisson(0)", 0)]
)
def test_a_tilt_leaves_a_degenerate_law_alone(law, value, target):
    x, weights = steered(law, Tilt(constant(1.5)), target)
    assert np.all(x == value)
    assert np.allclose(weights, 1)


def test_square_tilt(target):
    assert_gives_back(stats.norm(1, 2), *steered("Normal(1, 2)", SquareTilt(constant(0.2), constant(0.05)), target))


def test_reweigh(target):
    move = Reweigh(0, tuple(map(constant, (0, 9, 1, -1))))
    reference = stats.rv_discrete(values=(range(4), [0.2, 0, 0.3, 0.5]))
    assert_gives_back(reference, *steered("Categorical([0.2, 0, 0.3, 0.5])", move, target))


@pytest.mark.parametrize("law", ordinary(Invertible))
def test_cells_of_a_continuous_law(law, target):
    cells = Cells(np.array([-np.inf, -1, 0, 2, 6, np.inf]))
    move = Tabulated(np.log([[0.1, 0.2, 0.2, 0.2, 0.3]]), (constant(0),), variable("cell"), cells)
    drawn = paths(f"x ~ {law}\nestimate x = expect(x)", target, 10_000, lambda site: move)
    x, weights = drawn["value"], np.exp(drawn["log_weight"])
    assert_gives_back(ORDINARY[law], x, weights)
    assert_mean(weights * (x > ORDINARY[law].isf(1e-4)), 1e-4)


def test_every_site_of_a_compound_sum_is_weighed(target):
    x, weights = steered("Compound(Poisson(2), Bernoulli(0.4))", Tilt(constant(0.3)), target)
    assert_gives_back(stats.poisson(0.8), x, weights)


def test_only_the_branch_taken_is_weighed(target):
    text = """
        walk S = 0
        step { b ~ Bernoulli(0.5); if b { x ~ Poisson(2); S += x } }
        estimate S = expect(S at 3)
    """
    drawn = paths(text, target, 60_000, lambda site: Tilt(constant(0.2)))
    assert_mean(np.exp(drawn["log_weight"]) * drawn["value"], 3)
