"""Means that rest on values too large for plain paths to see."""

import math

import pytest
from plain_runs import assert_close
from scipy import special, stats

import rarelang

Z = "z ~ Normal(0, 1)\n"
SKEWED = {
    "lognormal": (Z, "exp(10 * z)", math.exp(50)),
    "negative": (Z, "3 - exp(4 * z)", 3 - math.exp(8)),
    "both signs": (Z, "exp(4 * z) - 0.5 * exp(-4 * z)", 0.5 * math.exp(8)),
    "a high moment": (Z, "z^20", special.factorial2(19)),
    "given rare": (Z, "exp(7 * z) given z > 3", math.exp(24.5) * stats.norm.cdf(4) / stats.norm.sf(3)),
    "a far call": (
        Z,
        "max(exp(8 * z) - exp(28), 0)",
        math.exp(32) * stats.norm.cdf(4.5) - math.exp(28) * stats.norm.sf(3.5),
    ),
    "a heavy law": ("x ~ Weibull(0.15, 1)\n", "x", math.gamma(1 + 1 / 0.15)),
    "a gambler's wealth": (
        "latent W = 1\nstep { wins ~ Bernoulli(0.5); W *= (1.5 if wins else 0.6) }\n",
        "W at 200",
        1.05**200,
    ),
    "a line that dies out": ("latent N = 1\nstep { N ~ Binomial(2 * N, 0.25) }\n", "N at 30", 0.5**30),
}


def mean_of(prelude, value, seed=1, **options):
    return rarelang.loads(f"{prelude}estimate m = expect({value})").run(seed=seed, **options)["m"]


@pytest.mark.parametrize("name", SKEWED)
def test_auto_gets_the_known_answer(name):
    prelude, value, truth = SKEWED[name]
    assert_close(mean_of(prelude, value, rel_error=0.02), truth)


def test_a_mild_skew_stays_on_plain_paths():
    result = mean_of(Z, "exp(z)")
    assert result.method == "naive"
    assert_close(result, math.exp(0.5))


def test_a_skew_on_the_edge_of_what_plain_paths_serve():
    results = [mean_of(Z, "exp(1.7 * z)", seed) for seed in range(10)]
    for each in results:
        assert_close(each, math.exp(1.7**2 / 2))


def test_a_mean_that_grows_without_end_is_not_trusted():
    result = mean_of("n ~ Geometric(0.5)\n", "2^n", samples=50_000)
    assert result.status == "unreliable"
    assert any(warning.startswith("missed-region") for warning in result.warnings)
