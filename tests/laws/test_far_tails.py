"""log_tail, log_cdf and quantile against SciPy."""

import math

import numpy as np
import pytest
from scipy_laws import ORDINARY, ordinary, site_of

from rarelang.ir.expr import constant
from rarelang.laws.base import Invertible


def call(law, function, *arguments):
    site = site_of(law)
    return float(getattr(site.law, function)(*map(constant, arguments), *site.args))


def points(reference):
    """Points at known depths, but none so near a finite end that rounding has moved it."""
    deepest = 1e-20 if reference.dist.name == "beta" else 1e-100  # SciPy's beta gives up further out
    for chance in (0.4, 1e-3, 1e-9, deepest):
        for point, is_upper in ((reference.ppf(chance), False), (reference.isf(chance), True)):
            if all(abs(point - end) > 1e-6 * abs(end) for end in reference.support() if np.isfinite(end)):
                yield point, chance, is_upper


@pytest.mark.parametrize("law", ordinary(Invertible))
def test_log_probabilities(law):
    for point, chance, is_upper in points(ORDINARY[law]):
        near, far = ("log_tail", "log_cdf") if is_upper else ("log_cdf", "log_tail")
        assert call(law, near, point) == pytest.approx(math.log(chance), rel=1e-8)
        assert call(law, far, point) == pytest.approx(math.log1p(-chance), rel=1e-6, abs=1e-15)


@pytest.mark.parametrize("law", ordinary(Invertible))
def test_quantile(law):
    for point, chance, is_upper in points(ORDINARY[law]):
        logs = [math.log(chance), math.log1p(-chance)]
        assert call(law, "quantile", *(logs[::-1] if is_upper else logs)) == pytest.approx(point, rel=1e-8, abs=0)


@pytest.mark.parametrize("law", ordinary(Invertible))
def test_beyond_the_support(law):
    low, high = ORDINARY[law].support()
    assert [call(law, "log_tail", point) for point in (low - 1, high + 1)] == [0, -math.inf]
    assert [call(law, "log_cdf", point) for point in (low - 1, high + 1)] == [-math.inf, 0]


@pytest.mark.parametrize(
    ("law", "point", "log_tail"),
    [
        ("Normal(1, 2)", 201, ORDINARY["Normal(1, 2)"].logsf(201)),
        ("LogNormal(1, 0.5)", 1e30, ORDINARY["LogNormal(1, 0.5)"].logsf(1e30)),
        ("Exponential(rate = 4)", 1e4, -4e4),
        ("Laplace(1, 2)", 4001, -2000 - math.log(2)),
        ("Gumbel(1, 2)", 4001, -2000),
        ("Weibull(0.7, 2)", 2e10, -1e7),
        ("Pareto(1.5, 2)", 2e300, -450 * math.log(10)),
        ("StudentT(2)", 1e200, -400 * math.log(10) - math.log(2)),
    ],
)
def test_a_tail_below_the_smallest_double(law, point, log_tail):
    assert call(law, "log_tail", point) == pytest.approx(log_tail, rel=1e-10)
    assert call(law, "quantile", 0, log_tail) == pytest.approx(point, rel=1e-8)
