"""Riccati steps, quadrature and cumulants of whole paths, against closed forms."""

import numpy as np
import pytest
from planners import problem_of
from scipy import stats

from rarelang.analysis.cumulants.affine_transform import Recursion
from rarelang.analysis.cumulants.path_cumulant import FiniteHorizon, LongRun
from rarelang.analysis.cumulants.polynomials import polynomial_form
from rarelang.analysis.cumulants.quadrature import quadrature
from rarelang.analysis.large_deviations.regions import EventGeometry
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import ONE, variable
from rarelang.ir.maths import maximum, sqrt

AUTOREGRESSION = "latent x = 0; walk S = 0; step { e ~ Normal(0, 1); S += x; x = 0.5 * x + e }"


def recursion_and_coordinates(model, event):
    problem = problem_of(f"{model}; estimate p = prob({event})")
    dynamics = problem.dynamics(problem.query.subject)
    return Recursion(dynamics, []), EventGeometry(dynamics, problem.query.subject).space.coordinates


def test_the_riccati_step_of_a_branching_process_is_its_offspring_cumulant():
    recursion, _ = recursion_and_coordinates("latent z = 1; step { n ~ Poisson(0.8 * z); z = n }", "z at 5 > 40")
    slopes = np.array([[-1.0], [0.3], [2.0]])
    assert recursion.next_slopes(slopes) == pytest.approx(0.8 * np.expm1(slopes))


@pytest.mark.parametrize("steps", [2, 10, 200])
def test_the_sum_of_an_autoregression_has_its_normal_cumulant(steps):
    cumulant = FiniteHorizon(*recursion_and_coordinates(AUTOREGRESSION, f"S at {steps} > 30"))
    variance = sum((2 * (1 - 0.5**lag)) ** 2 for lag in range(steps))
    theta, time = np.array([[0.7]]), np.array([float(steps)])
    assert cumulant(theta, time) == pytest.approx([0.7**2 * variance / 2])
    assert cumulant.means(theta, time, np.ones(1))[0] == pytest.approx([0.7 * variance])


def test_in_the_long_run_it_has_the_long_run_variance():
    cumulant = LongRun(*recursion_and_coordinates(AUTOREGRESSION, "S at 10 > 30"))
    assert cumulant.eigen(np.array([[0.7]]))[0] == pytest.approx([0.7**2 / (2 * (1 - 0.5) ** 2)])


def test_a_modulated_walk_follows_the_powers_of_its_tilted_kernel():
    model = "latent s = 0; walk S = 0; step { b ~ Bernoulli(0.1 + 0.6 * s); s = b; S += b }"
    parts, theta = recursion_and_coordinates(model, "S at 12 > 10"), np.array([[0.9]])
    kernel = np.array([[0.9, 0.1], [0.3, 0.7]]) * np.exp([0, 0.9])
    expected = np.log(np.linalg.matrix_power(kernel, 12)[0].sum())
    assert FiniteHorizon(*parts)(theta, np.array([12.0])) == pytest.approx([expected])
    assert LongRun(*parts).eigen(theta)[0] == pytest.approx([np.log(np.linalg.eigvals(kernel).max())])


@pytest.mark.parametrize(
    ("law", "exponent", "mean"),
    [
        ("Normal(0, 1)", lambda x: 2 * abs(x), 2 * np.exp(2) * stats.norm.cdf(2)),
        ("Normal(0, 1)", lambda x: 40 * (x > 8), 1 + np.expm1(40) * stats.norm.sf(8)),
        ("Exponential(mean = 1)", lambda x: 0.5 * maximum(x - 3, 0), 1 + np.exp(-3)),
        ("Exponential(mean = 1)", lambda x: 0.01 * x * x, np.inf),
        ("Poisson(3)", lambda x: sqrt(x), stats.poisson.pmf(np.arange(99), 3) @ np.exp(np.sqrt(np.arange(99)))),
    ],
    ids=["kink", "far step", "excess", "diverges", "count"],
)
def test_quadrature_of_an_exponential_mean(law, exponent, mean):
    problem = problem_of(f"x ~ {law}; estimate p = prob(x > 9)")
    (site,) = problem.sites
    rule = quadrature(site, exponent(site.target), problem.supports.start(site.target), 0, [])
    assert float(evaluate(rule.cumulant, {})) == pytest.approx(np.log(mean), abs=2e-3)


def test_a_product_is_multiplied_out_only_up_to_the_degree():
    x = variable("x")
    product = (2 * x + 3) * (x - 5)
    form = polynomial_form(product, lambda node: not node.known, 2)
    assert [float(form[term]) for term in (x * x, x, ONE)] == list(np.polymul([2, 3], [1, -5]))
    assert list(polynomial_form(product, lambda node: not node.known, 1)) == [product]
