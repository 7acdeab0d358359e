"""Conditionals, means and quantiles that rest on a rare event, each with an answer in closed form."""

import numpy as np
from scipy import optimize, stats
from unseen_models import panels

WALK = "walk S = 0\nstep { z ~ Normal(0, 1); S += z }\n"
PAIR = "x ~ Normal(0, 1); e ~ Normal(0, 1); let y = 0.6 * x + 0.8 * e\n"
SPECIES = "latent a = 1\nstep { e ~ LogNormal(0, 0.1); a = a^0.8 * e }\n"
SPREAD = 0.1 * np.sqrt((1 - 0.64**20) / 0.36)  # of log(a) at 20
COINS = "walk x = 0\nstep { up ~ Bernoulli(P); x += up }\n"


def y_above(level):
    """Given x > 5."""
    x, w = panels(5, 12, 30)
    return (stats.norm.pdf(x) * stats.norm.sf(level, 0.6 * x, 0.8)) @ w / stats.norm.sf(5)


def call(spread, strike):
    d = np.log(strike) / spread
    return np.exp(spread**2 / 2) * stats.norm.sf(d - spread) - strike * stats.norm.sf(d)


def mean_beyond(level):
    return stats.norm.pdf(level) / stats.norm.sf(level)


QUERIES = {
    "common given rare": (PAIR + "estimate p = prob(y > 3 given x > 5)", lambda: y_above(3)),
    "rare given rare": (PAIR + "estimate p = prob(y > 7.5 given x > 5)", lambda: y_above(7.5)),
    "nearly sure given rare": (PAIR + "estimate p = prob(y > 0 given x > 5)", lambda: y_above(0)),
    "further given far": (
        WALK + "estimate p = prob(S at 16 > 30 given S at 16 > 22)",
        lambda: stats.norm.sf(7.5) / stats.norm.sf(5.5),
    ),
    "midpoint given the end": (WALK + "estimate p = expect(S at 8 given S at 16 > 24)", lambda: 2 * mean_beyond(6)),
    "future given a passage": (
        WALK + "stop up = first(S > 20)\nestimate p = expect((S at 30 - S at 10)^2 given up <= 10)",
        lambda: 20,
    ),
    "steep mean given rare": (
        PAIR + "estimate p = expect(exp(5 * e) given x > 5)",
        lambda: np.exp(12.5),
    ),
    "expected shortfall": (
        SPECIES + "estimate p = expect(a at 20 given a at 20 > 2.6)",
        lambda: 2.6 + call(SPREAD, 2.6) / stats.norm.sf(np.log(2.6) / SPREAD),
    ),
    "heavy shortfall": ("x ~ Pareto(3.5, 1)\nestimate p = expect(x given x > 500)", lambda: 700),
    "far call": (SPECIES + "estimate p = expect(max(a at 20 - 3, 0))", lambda: call(SPREAD, 3)),
    "far strangle": (
        WALK + "estimate p = expect(max(S at 16 - 24, 0) + 1e4 * max(-30 - S at 16, 0))",
        lambda: 4 * stats.norm.sf(6) * (mean_beyond(6) - 6) + 4e4 * stats.norm.sf(7.5) * (mean_beyond(7.5) - 7.5),
    ),
    "large prize for the rarer way": (
        PAIR + "estimate p = expect((x > 4) + 1e8 * (e > 7))",
        lambda: stats.norm.sf(4) + 1e8 * stats.norm.sf(7),
    ),
    "fee and a disaster": (
        PAIR + "estimate p = expect(1 + 0.1 * e + 1e9 * (x > 6))",
        lambda: 1 + 1e9 * stats.norm.sf(6),
    ),
    "upper 1e-6": (PAIR + "estimate p = quantile(y, 1 - 1e-6)", lambda: stats.norm.isf(1e-6)),
    "lower 1e-12": (SPECIES + "estimate p = quantile(a at 20, 1e-12)", lambda: np.exp(SPREAD * stats.norm.ppf(1e-12))),
    "upper 1e-12": (WALK + "estimate p = quantile(S at 16, 1 - 1e-12)", lambda: 4 * stats.norm.isf(1e-12)),
    "near a bound": (
        "x ~ Gamma(2, rate = 1, size = 2)\nestimate p = quantile(sum(x), 1e-12)",
        lambda: stats.gamma.ppf(1e-12, 4),
    ),
    "heavy quantile": ("x ~ StudentT(3)\nestimate p = quantile(x, 1e-12)", lambda: stats.t.ppf(1e-12, 3)),
    "largest of ten": (
        "x ~ LogNormal(0, 1, size = 10)\nestimate p = quantile(max(x), 1 - 1e-9)",
        lambda: stats.lognorm.isf(1e-10, 1),
    ),
    "lattice upper": (
        COINS.replace("P", "0.1") + "estimate p = quantile(x at 100, 1 - 1e-9)",
        lambda: stats.binom.isf(1e-9, 100, 0.1),
    ),
    "lattice at its end": (COINS.replace("P", "0.5") + "estimate p = quantile(x at 20, 1e-12)", lambda: 0),
    "mostly zero": (
        "x ~ Bernoulli(1e-4, size = 8)\nestimate p = quantile(sum(x), 1 - 1e-12)",
        lambda: stats.binom.isf(1e-12, 8, 1e-4),
    ),
    "early stop": (
        COINS.replace("P", "0.2") + "stop full = first(x >= 30)\nestimate p = quantile(full, 1e-9)",
        lambda: 30 + stats.nbinom.ppf(1e-9, 30, 0.2),
    ),
    "late stop": (
        COINS.replace("P", "0.5") + "stop full = first(x >= 5)\nestimate p = quantile(full, 1 - 1e-9)",
        lambda: 5 + stats.nbinom.isf(1e-9, 5, 0.5),
    ),
    "CoVaR": (
        PAIR + "estimate p = quantile(y given x > 5, 1 - 1e-4)",
        lambda: optimize.brentq(lambda level: y_above(level) - 1e-4, 3, 10),
    ),
    "CoVaR against the condition": (
        PAIR + "estimate p = quantile(y given x > 5, 1e-6)",
        lambda: optimize.brentq(lambda level: y_above(level) - 1 + 1e-6, -3, 3),
    ),
    "median given rare": (
        WALK + "estimate p = quantile(S at 16 given S at 16 > 24, 0.5)",
        lambda: 4 * stats.norm.isf(stats.norm.sf(6) / 2),
    ),
}
