"""Each law's cumulant, its domain, and its masses."""

import math

import numpy as np
import pytest
from scipy import integrate, special
from scipy_laws import ORDINARY, is_discrete, ordinary, site_of

from rarelang.ir.expr import constant
from rarelang.laws.base import Discrete, ExponentialFamily


def cumulant(reference, theta):
    low, high = reference.support()
    if is_discrete(reference):
        counts = np.arange(low, min(high, 2000) + 1)
        return special.logsumexp(reference.logpmf(counts) + theta * counts)
    middle, reach = reference.median(), 150 * reference.std()
    edges = np.clip([middle - reach, middle, middle + reach], low, high)

    def integrand(x):
        return math.exp(reference.logpdf(x) + theta * x)

    return math.log(sum(integrate.quad(integrand, *ends, epsabs=1e-12)[0] for ends in (edges[:2], edges[1:])))


@pytest.mark.parametrize("law", ordinary(ExponentialFamily))
@pytest.mark.parametrize("strength", [-0.8, -1e-3, 0.4])
def test_cumulant(law, strength):
    site, theta = site_of(law), strength / ORDINARY[law].std()
    truth = pytest.approx(cumulant(ORDINARY[law], theta), rel=1e-7)
    assert float(site.law.in_domain(constant(theta), *site.args))
    assert float(site.law.cumulant(constant(theta), *site.args)) == truth
    assert float(site.law.textbook_cumulant(constant(theta), *site.args)) == truth


@pytest.mark.parametrize("law", ordinary(ExponentialFamily))
def test_the_cumulant_is_0_at_0(law):
    site = site_of(law)
    assert float(site.law.cumulant(constant(0), *site.args)) == 0


@pytest.mark.parametrize(
    ("law", "edge"),
    [
        ("Exponential(rate = 4)", 4),
        ("Gamma(2.5, scale = 3)", 1 / 3),
        ("ChiSquared(3)", 0.5),
        ("NoncentralChiSquared(3, 2)", 0.5),
        ("Laplace(1, 2)", 0.5),
        ("Laplace(1, 2)", -0.5),
        ("InverseGaussian(2, 5)", 5 / 8),
        ("Gumbel(1, 2)", 0.5),
        ("Geometric(0.3)", -math.log(0.7)),
        ("NegativeBinomial(2.5, 0.4)", -math.log(0.6)),
    ],
)
def test_the_domain_ends_at_the_rate_of_the_tail(law, edge):
    site = site_of(law)
    assert [float(site.law.in_domain(constant(edge * share), *site.args)) for share in (0.999, 1.001)] == [1, 0]


@pytest.mark.parametrize(
    ("law", "theta", "truth"),
    [
        ("Uniform(-1, 3)", 1e4, 3e4 - math.log(4e4)),
        ("Uniform(-1, 3)", -1e4, 1e4 - math.log(4e4)),
        ("Bernoulli(0.3)", 1e4, 1e4 + math.log(0.3)),
        ("Binomial(12, 0.3)", -1e4, 12 * math.log(0.7)),
    ],
)
def test_a_steep_tilt_does_not_overflow(law, theta, truth):
    site = site_of(law)
    assert float(site.law.cumulant(constant(theta), *site.args)) == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize("law", ordinary(Discrete))
def test_log_mass(law):
    site, (low, high) = site_of(law), ORDINARY[law].support()
    for count in np.clip([0, 1, 2, 7, 500], low, high):
        assert float(site.law.log_mass(constant(count), *site.args)) == pytest.approx(ORDINARY[law].logpmf(count))
