"""Plain draws against SciPy."""

import numpy as np
import pytest
from plain_runs import assert_follows, draws, paths
from scipy import stats
from scipy_laws import EXTREME, ORDINARY, is_discrete

from rarelang.laws import SCALAR_LAWS

LAWS = ORDINARY | EXTREME


def test_every_law_is_in_the_table():
    assert {law.partition("(")[0] for law in ORDINARY} == set(SCALAR_LAWS)


@pytest.mark.parametrize("law", LAWS)
def test_draws_follow_the_law(law, target):
    assert_follows(draws(law, target), LAWS[law].cdf, is_discrete=is_discrete(LAWS[law]))


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ("Gamma(a, scale = 1)", stats.gamma),
        ("Poisson(a)", stats.poisson),
        ("Binomial(100, a / 100)", lambda a: stats.binom(100, a / 100)),
        ("Beta(a, 2)", lambda a: stats.beta(a, 2)),
    ],
    ids=["Gamma", "Poisson", "Binomial", "Beta"],
)
def test_neighbouring_paths_may_need_different_samplers(law, reference, target):
    text = f"a ~ Empirical([0.3, 4, 40, 97])\nx ~ {law}\nestimate x = expect(x)\nestimate a = expect(a)"
    drawn = paths(text, target, 40_000, extras=["a"])
    given = reference(drawn["a"])
    assert_follows(drawn["value"], given.cdf, is_discrete=is_discrete(given))


DEGENERATE = {
    "Normal(2, 0)": 2,
    "Uniform(2, 2)": 2,
    "Exponential(mean = 0)": 0,
    "Gamma(0, scale = 1)": 0,
    "Gamma(2, scale = 0)": 0,
    "ChiSquared(0)": 0,
    "NoncentralChiSquared(0, 0)": 0,
    "Laplace(2, 0)": 2,
    "Gumbel(2, 0)": 2,
    "Bernoulli(0)": 0,
    "Bernoulli(1)": 1,
    "Binomial(0, 0.5)": 0,
    "Binomial(50, 0)": 0,
    "Binomial(50, 1)": 50,
    "Poisson(0)": 0,
    "Geometric(1)": 1,
    "NegativeBinomial(3, 1)": 0,
    "NegativeBinomial(0, 0.5)": 0,
    "Lomax(2, 0)": 0,
    "LogNormal(0, 0)": 1,
    "Weibull(2, 0)": 0,
    "StudentT(3, 2, 0)": 2,
    "Cauchy(2, 0)": 2,
    "Categorical([0, 1, 0])": 1,
    "Categorical([1])": 0,
    "Empirical([7])": 7,
    "Mixture([0, 1], [Cauchy(0, 1), Normal(2, 0)])": 2,
    "Compound(Poisson(0), Normal(5, 1))": 0,
    "Truncated(Poisson(3), 2, 2)": 2,
}


@pytest.mark.parametrize("law", DEGENERATE)
def test_a_degenerate_law_gives_its_one_value(law, target):
    assert np.all(draws(law, target, 500) == DEGENERATE[law])
