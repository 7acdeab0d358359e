"""Models with no step, each with an answer in closed form or by quadrature."""

import numpy as np
from scipy import special, stats
from unseen_models import panels

PAIR = "x ~ Normal(0, 1); y ~ Normal(0, 1)\n"


def over_normal(chance_given):
    z, w = panels(-12, 12, 240)
    return float((chance_given(z) * stats.norm.pdf(z)) @ w)


def four_branches():
    """Turned by 45 degrees, it is |u| > 5.5 + 0.2 v² or |v| > 5.6."""
    v, w = panels(-5.6, 5.6, 40)
    return 2 * stats.norm.sf(5.6) + 2 * (stats.norm.sf(5.5 + 0.2 * v * v) * stats.norm.pdf(v)) @ w


def bridges():
    """Two bridges in parallel. A bridge is its own dual."""
    q = 1e-3
    return (2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5) ** 2


def weighted_votes():
    mass = np.ones(1)
    for i in range(20):
        chance = 1e-3 * (1 + i / 4)
        mass = np.convolve(mass, [1 - chance, *[0] * (i % 3), chance])
    return mass[13:].sum()


def storm_damage():
    counts = np.arange(1, 120)
    return over_normal(lambda z: stats.poisson.pmf(counts, 3) @ stats.gamma.sf(70 * np.exp(-0.2 * z), counts[:, None]))


def truncated_load():
    strength, w = panels(6, 14, 40)
    return (stats.truncnorm.pdf(strength, -4, 4, 10) * stats.lognorm.sf(strength, 0.35)) @ w


STATIC = {
    "four branches": (
        PAIR
        + """let u = (x + y) / sqrt(2); let v = (x - y) / sqrt(2)
        estimate p = prob(min(5.5 + 0.2 * v^2 - u, 5.5 + 0.2 * v^2 + u, 5.6 - v, 5.6 + v) < 0)""",
        four_branches,
    ),
    "misleading slope": (
        PAIR + "estimate p = prob(x / 7 + exp(8 * (-y - 5.5)) > 1)",
        lambda: over_normal(lambda y: stats.norm.sf(7 * (1 - np.exp(8 * (-y - 5.5))))),
    ),
    "thin curved strip": (
        PAIR + "estimate p = prob(abs(x - 5 - sin(y)) < 0.001)",
        lambda: over_normal(lambda y: stats.norm.sf(4.999 + np.sin(y)) - stats.norm.sf(5.001 + np.sin(y))),
    ),
    "wavy front": (
        PAIR + "estimate p = prob(x > 6.5 + cos(4 * y))",
        lambda: over_normal(lambda y: stats.norm.sf(6.5 + np.cos(4 * y))),
    ),
    "two islands": (
        PAIR + "estimate p = prob(exp(-(x - 4)^2 - (y - 4)^2) + exp(-(x + 5.6)^2 - y^2) > exp(-0.09))",
        lambda: stats.ncx2.cdf(0.09, 2, 32) + stats.ncx2.cdf(0.09, 2, 5.6**2),
    ),
    "flat until it fails": (
        PAIR + "estimate p = prob(max(x - 3, 0) * max(y - 3, 0) > 1)",
        lambda: over_normal(lambda x: (x > 3) * stats.norm.sf(3 + 1 / np.maximum(x - 3, 1e-9))),
    ),
    "product of 120 uniforms": (
        "u ~ Uniform(0, 1, size = 120)\nestimate p = prob(prod(u)^(1 / 120) < 0.2)",
        lambda: stats.gamma.sf(-120 * np.log(0.2), 120),
    ),
    "parallel system": (
        "load ~ LogNormal(0, 0.3); part ~ Gamma(20, scale = 0.35, size = 5)\nestimate p = prob(max(part) < load)",
        lambda: over_normal(lambda z: special.gammainc(20, np.exp(0.3 * z) / 0.35) ** 5),
    ),
    "two bridges": (
        """
        fn bridge(u) = max(u[0] * u[3], u[1] * u[4], u[0] * u[2] * u[4], u[1] * u[2] * u[3])
        a ~ Bernoulli(0.999, size = 5); b ~ Bernoulli(0.999, size = 5)
        estimate p = prob(bridge(a) + bridge(b) < 1)""",
        bridges,
    ),
    "weighted votes": (
        f"""
        lost ~ Bernoulli({[1e-3 * (1 + i / 4) for i in range(20)]})
        estimate p = prob(sqrt(dot(lost, {[1 + i % 3 for i in range(20)]})) > 3.5)""",
        weighted_votes,
    ),
    "storm damage": (
        """
        prices ~ LogNormal(0, 0.2); damage ~ Compound(Poisson(3), Exponential(mean = 1))
        estimate p = prob(prices * damage > 70)""",
        storm_damage,
    ),
    "truncated strength": (
        "strength ~ Truncated(Normal(10, 1), 6, 14); load ~ LogNormal(0, 0.35)\nestimate p = prob(load / strength > 1)",
        truncated_load,
    ),
    "misleading slope in a rare regime": (
        PAIR
        + """storm ~ Bernoulli(1e-5); e ~ Mixture([0.7, 0.3], [Normal(0, 1), Normal(0, 1)])
        estimate p = prob((x + e) / 10 + exp(8 * (-y - 6.5 + 3.5 * storm)) > 1)""",
        lambda: sum(
            chance * over_normal(lambda y, at=at: stats.norm.sf(10 * (1 - np.exp(8 * (-y - at))) / np.sqrt(2)))
            for chance, at in [(1 - 1e-5, 6.5), (1e-5, 3)]
        ),
    ),
    "mixture times a factor": (
        """
        factor ~ LogNormal(0, 0.1); e ~ Mixture([0.9999, 0.0001], [Normal(0, 1), Normal(0, 2)])
        estimate p = prob(factor * e > 7.5)""",
        lambda: over_normal(
            lambda z: 0.9999 * stats.norm.sf(7.5 * np.exp(-0.1 * z)) + 1e-4 * stats.norm.sf(3.75 * np.exp(-0.1 * z))
        ),
    ),
}
