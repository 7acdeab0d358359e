"""Fits to weighted paths, against the optima of exponential families. Fine grids stand in for samples."""

import numpy as np
import pytest
from planners import problem_of
from scipy import optimize, stats

from rarelang.ir.expr import ONE, variable
from rarelang.methods.duo.family import SiteFeatures, family_for
from rarelang.methods.duo.fit import Draws, effective_sample_size, fit


def coefficients(law, values, log_weights, *, by_variance=False, state=None):
    """Of a constant tilt, and then of the state if there is one. Each path is one draw."""
    problem = problem_of(f"x ~ {law}; estimate p = prob(x > 3)")
    known = {} if state is None else {variable("state"): state}
    features = SiteFeatures(
        family_for(problem.sites[0], problem.supports.start), False, ((ONE,),), (ONE,), tuple(known)
    )
    draws = Draws(np.arange(len(values)), np.ones(len(values)), values[:, None], known)
    return fit([[features]], [[draws]], log_weights, by_variance=by_variance)[0].coefficients


def test_the_effective_sample_size():
    assert effective_sample_size(np.log([1, 2, 3]) - 5000) == pytest.approx(36 / 14)


def test_cross_entropy_shifts_a_normal_law_to_the_mean_of_its_tail():
    x = np.arange(3.0005, 9, 0.001)
    mean = stats.norm.pdf(3) / stats.norm.sf(3)
    assert coefficients("Normal(0, 1)", x, stats.norm.logpdf(x)) == pytest.approx([mean], rel=1e-4)


def test_cross_entropy_tilts_a_poisson_law_to_the_mean_of_its_tail():
    k = np.arange(12.0, 60)
    mean = 2 * stats.poisson.sf(10, 2) / stats.poisson.sf(11, 2)
    assert coefficients("Poisson(2)", k, stats.poisson.logpmf(k, 2)) == pytest.approx([np.log(mean / 2)], abs=0.01)


def test_the_fit_by_variance_finds_the_least_second_moment():
    x = np.arange(1.0005, 9, 0.001)
    best = optimize.minimize_scalar(lambda theta: theta**2 + stats.norm.logsf(1 + theta)).x
    assert coefficients("Normal(0, 1)", x, stats.norm.logpdf(x), by_variance=True) == pytest.approx([best], abs=0.01)


def test_a_tilt_that_depends_on_the_state_is_the_regression_on_it():
    state = np.linspace(-1, 3, 5000)
    found = coefficients("Normal(0, 1)", 2 + 0.5 * state, np.zeros(5000), state=state)
    assert found == pytest.approx([2.5, 0.5 * state.std()], rel=1e-3)
