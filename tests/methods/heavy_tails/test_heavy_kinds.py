"""Each kind of heavy-tailed model against a value computed another way."""

import math

import numpy as np
import pytest
from convolutions import compound_tail, ruin_ever, ruin_within, sum_tail
from heavy_models import assert_agrees, surplus, walk
from scipy import integrate, special, stats

import rarelang


def lognormal_ladder(x):
    return stats.norm.sf(np.log(x) - 1) - x * stats.norm.sf(np.log(x)) / math.exp(0.5)


def normal_plus_pareto(level, sd, alpha):
    def density(x):
        return alpha * x ** (-alpha - 1) * stats.norm.sf(level - x, scale=sd)

    pieces = [(1, 10), (10, level - 8 * sd), (level - 8 * sd, level + 8 * sd)]
    return sum(integrate.quad(density, *ends, epsabs=0)[0] for ends in pieces) + (level + 8 * sd) ** -alpha


def levy_ruin_by_time(capital, premium, years):
    """Seal's formula, for claims whose sums are again Lévy laws."""
    counts = np.arange(1, 80)

    def beyond(x, t):
        return stats.poisson.pmf(counts, t) @ special.erf(counts / np.sqrt(2 * x))

    def density(x, t):
        return stats.poisson.pmf(counts, t) @ stats.levy.pdf(x, scale=counts**2)

    def survival_from_zero(t):
        return 1 - integrate.quad(beyond, 0, premium * t, args=(t,))[0] / (premium * t)

    def crossing(t):
        return survival_from_zero(years - t) * density(capital + premium * t, t)

    return beyond(capital + premium * years, years) + premium * integrate.quad(crossing, 0, years, epsrel=1e-5)[0]


LOGNORMAL, WEIBULL = stats.lognorm(1), stats.weibull_min(0.5)
LEVY = "dist Levy() { support [0, inf]; density(x) = exp(-1 / (2 * x)) / sqrt(2 * pi * x^3) }\n"

KINDS = {
    "lognormal sum": (walk("x ~ LogNormal(0, 1)", "x", "S at 10 > 400"), lambda: sum_tail([(LOGNORMAL, 10)], 400)),
    "Weibull sum": (walk("x ~ Weibull(0.5, 1)", "x", "S at 10 > 500"), lambda: sum_tail([(WEIBULL, 10)], 500)),
    "Weibull, the bulk helps": (
        walk("x ~ Weibull(0.5, 1)", "x", "S at 100 > 800"),
        lambda: sum_tail([(WEIBULL, 100)], 800, 8000),
    ),
    "Weibull, nearly light": (
        walk("x ~ Weibull(0.8, 1)", "x", "S at 20 > 90"),
        lambda: sum_tail([(stats.weibull_min(0.8), 20)], 90),
    ),
    "lognormal, bulk alone": (
        walk("x ~ LogNormal(0, 0.4)", "x", "S at 100 > 137"),
        lambda: sum_tail([(stats.lognorm(0.4), 100)], 137),
    ),
    "Lomax, bulk and jump alike": (
        walk("x ~ Lomax(8, 7)", "x", "S at 100 > 175"),
        lambda: sum_tail([(stats.lomax(8, scale=7), 100)], 175),
    ),
    "two-sided Cauchy": (walk("x ~ Cauchy(0, 1)", "x", "abs(S at 20) > 1e8"), lambda: 2 * stats.cauchy.sf(1e8, 0, 20)),
    "two unequal sides": (
        walk("x ~ Cauchy(1, 2)", "x", "S at 5 > 3e5 or S at 5 < -1e6"),
        lambda: stats.cauchy.sf(3e5, 5, 10) + stats.cauchy.cdf(-1e6, 5, 10),
    ),
    "lower tail": (walk("x ~ Pareto(2, 1)", "-3 * x", "S at 5 < -3000"), lambda: sum_tail([(stats.lomax(2), 5)], 995)),
    "static vector": (
        "x ~ Lomax([2, 2.5, 3], 1)\nestimate p = prob(dot([1, 8, 40], x) > 3000)",
        lambda: sum_tail([(stats.lomax(2), 1), (stats.lomax(2.5, scale=8), 1), (stats.lomax(3, scale=40), 1)], 3000),
    ),
    "compound Poisson": (
        "total ~ Compound(Poisson(5), LogNormal(0, 1))\nestimate p = prob(total > 300)",
        lambda: compound_tail(stats.poisson.pmf(np.arange(50), 5), LOGNORMAL, 300),
    ),
    "compound, seldom any claim": (
        "total ~ Compound(Poisson(1e-5), Lomax(2, 1))\nestimate p = prob(total > 300)",
        lambda: compound_tail(stats.poisson.pmf(np.arange(5), 1e-5), stats.lomax(2), 300),
    ),
    "compound in each step": (
        walk("x ~ Compound(Poisson(0.5), Lomax(3, 2))", "x", "S at 12 > 400"),
        lambda: compound_tail(stats.poisson.pmf(np.arange(50), 6), stats.lomax(3, scale=2), 400),
    ),
    "light and heavy": (
        "z ~ Normal(0, 10, size = 4)\nx ~ Pareto(3, 1)\nestimate p = prob(sum(z) + x > 500)",
        lambda: normal_plus_pareto(500, 20, 3),
    ),
    "a seldom catastrophe beside light claims": (
        walk("x ~ Mixture([1 - 1e-6, 1e-6], [Exponential(mean = 1), Lomax(2, 10)])", "x", "S at 10 > 45"),
        lambda: stats.gamma.sf(45, 10) + 1e-5 * sum_tail([(stats.gamma(9), 1), (stats.lomax(2, scale=10), 1)], 45),
    ),
    "light claims outweigh the heavy one": (
        "a ~ Exponential(mean = 10)\nb ~ Lomax(6, 1)\nestimate p = prob(a + b > 200)",
        lambda: sum_tail([(stats.expon(scale=10), 1), (stats.lomax(6), 1)], 200),
    ),
    "ruin by a deadline": (
        "walk S = 0\nstep { x ~ Lomax(3, 2); S += x - 2 }\nstop t = first(S > 300)\nestimate p = prob(t <= 50)",
        lambda: ruin_within(stats.lomax(3, scale=2), 2, 300, 50),
    ),
    "ruin before a clock runs out": (
        LEVY + surplus("Levy()", 3, 1e12, "ruin < expiry"),
        lambda: levy_ruin_by_time(1e12, 3, 10),
    ),
    "ruin ever, Lomax": (surplus("Lomax(3, 2)", 1.25, 2000), lambda: ruin_ever(stats.lomax(2, scale=2).sf, 0.8, 2000)),
    "ruin ever, infinite variance": (
        surplus("Lomax(1.5, 0.5)", 2, 3000),
        lambda: ruin_ever(stats.lomax(0.5, scale=0.5).sf, 0.5, 3000),
    ),
    "ruin ever, lognormal": (
        surplus("LogNormal(0, 1)", 2, 300),
        lambda: ruin_ever(lognormal_ladder, math.exp(0.5) / 2, 300),
    ),
}


ALSO_BY_BIG_JUMP = [
    "Weibull, the bulk helps",
    "two unequal sides",
    "static vector",
    "compound, seldom any claim",
    "a seldom catastrophe beside light claims",
    "ruin by a deadline",
    "ruin ever, Lomax",
]


@pytest.mark.parametrize("kind", KINDS)
def test_auto_agrees_with_an_independent_value(kind):
    text, truth = KINDS[kind]
    assert_agrees(text, truth())


@pytest.mark.parametrize("kind", ALSO_BY_BIG_JUMP)
def test_big_jump_agrees_with_an_independent_value(kind):
    text, truth = KINDS[kind]
    assert_agrees(text, truth(), method="big-jump")


def test_a_mean_that_grows_with_the_jump_has_even_terms():
    """The truth is one integral over the first draw."""
    law = stats.pareto(2.2)

    def beyond(part):
        inner = integrate.quad(lambda x: part(x) * law.pdf(x) * law.sf(1000 - x), 1, 999, points=[30, 970], epsabs=0)
        return inner[0] + integrate.quad(lambda x: part(x) * law.pdf(x), 999, np.inf, epsabs=0)[0]

    text = "x ~ Pareto(2.2, 1); y ~ Pareto(2.2, 1); estimate m = expect(x given x + y > 1000)"
    result = rarelang.loads(text).run(seed=1, method="big-jump", samples=100_000)["m"]
    assert result.status == "ok", result.warnings
    assert abs(result.value - beyond(lambda x: x) / beyond(lambda x: 1)) < 4 * result.std_error
    assert result.rel_error < 0.006
