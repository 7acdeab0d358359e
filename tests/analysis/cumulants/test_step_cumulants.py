"""The cumulant of a step against quadrature, both as it is computed and as `explain` prints it."""

import math

import numpy as np
import pytest
from light_oracles import quad, walk
from scipy import special, stats

import rarelang

exp = np.exp


def over(law, gain=lambda x: x, **options):
    """E exp(θ gain(X)), as a function of θ."""
    low, high = law.ppf(1e-40), law.isf(1e-40)
    return lambda theta: quad(lambda x: exp(law.logpdf(x) + theta * gain(x)), low, high, **options)


def summed(law, gain=lambda k: k):
    counts = np.arange(200)
    return lambda theta: exp(law.logpmf(counts) + theta * gain(counts)).sum()


def compound(theta):
    return stats.poisson.pmf(range(60), 2) @ over(stats.gamma(2))(theta) ** np.arange(60)


# Each is the step, a level for the sum of 10 steps, and the moment generating function.
CLOSED = {
    "linear": (
        "a ~ Normal(1, 2); b ~ Exponential(rate = 3); S += a / 2 - 4 * b + 1",
        20,
        lambda t: exp(t) * over(stats.norm(1, 2))(t / 2) * over(stats.expon(scale=1 / 3))(-4 * t),
    ),
    "uniform": ("x ~ Uniform(-1, 2); S += x", 15, over(stats.uniform(-1, 3))),
    "gumbel": ("x ~ Gumbel(1, 2); S += x", 60, over(stats.gumbel_r(1, 2))),
    "inverse_gaussian": ("x ~ InverseGaussian(1, 2); S += x", 20, over(stats.invgauss(0.5, scale=2))),
    "negative_binomial": ("x ~ NegativeBinomial(3, 0.6); S += x", 50, summed(stats.nbinom(3, 0.6))),
    "branch": (
        "b ~ Bernoulli(0.3); if b { x ~ Normal(2, 1); S += x } else { y ~ Poisson(1); S -= y }",
        20,
        lambda t: 0.3 * over(stats.norm(2, 1))(t) + 0.7 * summed(stats.poisson(1))(-t),
    ),
    "mixture": (
        "x ~ Mixture([0.8, 0.2], [Laplace(0, 1), Normal(3, 1)]); S += x",
        30,
        lambda t: 0.8 * over(stats.laplace(), points=[0])(t) + 0.2 * over(stats.norm(3, 1))(t),
    ),
    "compound": ("x ~ Compound(Poisson(2), Gamma(2, rate = 1)); S += x", 100, compound),
    "square": ("x ~ Normal(1, 0.5); S += (x - 2)^2", 30, over(stats.norm(1, 0.5), lambda x: (x - 2) ** 2)),
    "product": (
        "x ~ Normal(0, 1); y ~ Normal(0, 1); S += x * y",
        12,
        lambda t: quad(lambda x: 2 * np.cosh(t * x) * special.k0(x) / math.pi, 0, 200, points=[1]),
    ),
}
NUMERICAL = {
    "clipped": ("x ~ Normal(0, 1); S += min(x, 0.5)", 4, over(stats.norm(), lambda x: min(x, 0.5), points=[0.5])),
    "beta": ("x ~ Beta(2, 3); S += x", 7, over(stats.beta(2, 3))),
    "root": ("x ~ Gamma(2, rate = 1); S += sqrt(x)", 22, over(stats.gamma(2), math.sqrt)),
    "capped_count": (
        "x ~ Poisson(3); S += min(x, 4)^2",
        150,
        summed(stats.poisson(3), lambda k: np.minimum(k, 4) ** 2),
    ),
    "larger": ("x ~ Exponential(rate = 1, size = 2); S += max(x)", 35, lambda t: 2 / (1 - t) / (2 - t)),
}


def derived(step, level):
    facts = rarelang.loads(walk(step, f"S at 10 >= {level}")).compile(method="tilt").explain().to_dict()
    limit = facts["points"][0]["limit"]
    return limit["theta"][0], limit["psi"], facts["cumulant"][0]


@pytest.mark.parametrize("name", CLOSED)
def test_a_closed_form_and_its_printed_formula(name):
    step, level, mgf = CLOSED[name]
    theta, psi, line = derived(step, level)
    assert psi == pytest.approx(math.log(mgf(theta)), rel=1e-6)
    functions = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt, "loggamma": math.lgamma}
    for share in (0.5, 1):
        printed = eval(line.removeprefix("ψ = ").replace("^", "**"), functions | {"θ": share * theta})
        assert printed == pytest.approx(math.log(mgf(share * theta)), abs=1e-4)


@pytest.mark.parametrize("name", NUMERICAL)
def test_a_cumulant_by_quadrature(name):
    step, level, mgf = NUMERICAL[name]
    theta, psi, _ = derived(step, level)
    tolerance = 0.02 if name == "larger" else 0.005  # two draws in one term get coarser cells
    assert psi == pytest.approx(math.log(mgf(theta)), abs=tolerance)


@pytest.mark.parametrize("name", ["linear", "compound", "clipped"])
def test_the_tilt_is_the_saddle_point(name):
    step, level, mgf = (CLOSED | NUMERICAL)[name]
    theta, _, _ = derived(step, level)
    slope = math.log(mgf(1.001 * theta) / mgf(0.999 * theta)) / (0.002 * theta)
    assert slope == pytest.approx(level / 10, rel=2e-3)
