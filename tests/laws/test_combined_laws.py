"""Laws that are made of others, or of a table."""

import numpy as np
import pytest
from plain_runs import assert_follows, assert_mean, draws, paths
from scipy import special, stats


def table(values, weights):
    """The distribution function of a law on a few values."""
    sums = np.concatenate([[0], np.cumsum(weights) / np.sum(weights)])
    return lambda x: sums[np.searchsorted(values, x, side="right")]


def between(reference, low, high):
    return lambda x: (reference.sf(low) - reference.sf(x)) / (reference.sf(low) - reference.sf(high))


def poisson_between(mean, low, high):
    counts = np.arange(low, high + 1)
    return table(counts, special.softmax(stats.poisson(mean).logpmf(counts)))


CONTINUOUS = {
    "Mixture([0.3, 0.7], [Normal(-2, 1), Exponential(mean = 2)])": lambda x: (
        0.3 * stats.norm(-2).cdf(x) + 0.7 * stats.expon(scale=2).cdf(x)
    ),
    "Compound(Geometric(0.2), Exponential(mean = 1))": stats.expon(scale=5).cdf,
    "Compound(3, Gamma(0.5, scale = 2))": stats.chi2(3).cdf,
    "Truncated(Normal(0, 1), -1, 2)": stats.truncnorm(-1, 2).cdf,
    "Truncated(Normal(0, 1), 50, inf)": stats.truncnorm(50, np.inf).cdf,
    "Truncated(Normal(0, 1), high = -50)": stats.truncnorm(-np.inf, -50).cdf,
    "Truncated(Pareto(1.5, 1), 0, 10)": stats.truncpareto(1.5, 10).cdf,
    "Truncated(Gamma(2, scale = 1), 100, 101)": between(stats.gamma(2), 100, 101),
    "Truncated(Truncated(Normal(0, 1), 0, 3), 1, 5)": stats.truncnorm(1, 3).cdf,
    "Truncated(Compound(2, Exponential(mean = 1)), 1, 3)": between(stats.gamma(2), 1, 3),
}

DISCRETE = {
    "Categorical([0.2, 0, 0.5, 0.3])": table(range(4), [0.2, 0, 0.5, 0.3]),
    "Categorical(weights = [1, 3])": table(range(2), [1, 3]),
    "Empirical([5, -1, 5, 2])": table([-1, 2, 5], [1, 1, 2]),
    "Mixture([1, 3], [0, Poisson(4)])": lambda k: 0.25 * (k >= 0) + 0.75 * stats.poisson(4).cdf(k),
    "Compound(Poisson(2), Compound(1, Bernoulli(0.25)))": stats.poisson(0.5).cdf,
    "Truncated(Poisson(3), 0.5, 6)": poisson_between(3, 1, 6),
    "Truncated(Poisson(3), 300, inf)": poisson_between(3, 300, 400),
    "Truncated(Poisson(1e6), 0, 5e5)": poisson_between(1e6, 499_900, 500_000),
    "Truncated(Poisson(1e6), 1, inf)": stats.poisson(1e6).cdf,
    "Truncated(Geometric(1e-6), 5, inf)": stats.geom(1e-6, loc=4).cdf,
    "Truncated(Categorical([0.2, 0.3, 0.5]), 1, 2)": table([1, 2], [3, 5]),
}


@pytest.mark.parametrize("law", CONTINUOUS)
def test_continuous(law, target):
    assert_follows(draws(law, target, 20_000), CONTINUOUS[law])


@pytest.mark.parametrize("law", DISCRETE)
def test_discrete(law, target):
    assert_follows(draws(law, target, 20_000), DISCRETE[law], is_discrete=True)


def test_a_large_categorical(target):
    weights = np.arange(1000) % 7 * (np.arange(1000) < 990)
    sample = draws(f"Categorical(weights = {weights.tolist()})", target).astype(int)
    assert weights[sample].all()
    assert_follows(sample, table(range(1000), weights), is_discrete=True)


def test_a_large_chain_draws_from_the_row_of_its_state(target):
    kernel = np.random.default_rng(0).dirichlet(np.full(30, 0.05), 30)
    text = f"let T = {kernel.tolist()}\nlatent x = 4\nstep {{ x ~ Categorical(T[x]) }}\nestimate x = expect(x at 2)"
    assert_follows(paths(text, target, 40_000)["value"], table(range(30), kernel[4] @ kernel), is_discrete=True)


@pytest.mark.parametrize(("size", "rank"), [(3, 3), (3, 1), (9, 9), (9, 4)])
def test_every_projection_of_a_normal_vector_is_normal(size, rank, target):
    rng = np.random.default_rng(0)
    root, mean, direction = rng.normal(size=(size, rank)), rng.normal(size=size), rng.normal(size=size)
    text = f"x ~ MvNormal({mean.tolist()}, {(root @ root.T).tolist()})\nestimate x = expect(x @ {direction.tolist()})"
    reference = stats.norm(mean @ direction, np.linalg.norm(direction @ root))
    assert_follows(paths(text, target, 40_000)["value"], reference.cdf)


def test_a_covariance_that_is_drawn(target):
    text = "r ~ Empirical([0.2, 1])\nx ~ MvNormal([0, 0], [[1, r], [r, 1]])\nestimate x = expect(x[0] * x[1] * r)"
    assert_mean(paths(text, target, 40_000)["value"], 0.52)
