"""Models with no step, with their answers."""

import numpy as np
from light_oracles import Case, quad
from scipy import special, stats

sf, pdf = stats.norm.sf, stats.norm.pdf


def _static(draws, event, truth):
    return Case(f"{draws}\nestimate p = prob({event})", truth)


def _normals(size, event, truth):
    return _static(f"z ~ Normal(0, 1, size = {size})", event, truth)


def _one_factor(count, level, rho=0.3):
    def given(z):
        return pdf(z) * stats.binom.sf(level - 1, count, sf((2.5 - rho * z) / (1 - rho**2) ** 0.5))

    return quad(given, -5, 14)


STATIC = {
    "linear": _static("r ~ Normal(10, 1); s ~ Normal(2, 0.75)", "r < s", lambda: sf(6.4)),
    "correlated": _static("z ~ MvNormal([0, 0], [[1, 0.5], [0.5, 1]])", "z[0] + z[1] > 10", lambda: sf(10 / 3**0.5)),
    "hundred": _normals(100, "sum(z) > 60", lambda: sf(6)),
    "hundred_squares": _normals(100, "dot(z, z) > 210", lambda: stats.chi2.sf(210, 100)),
    "small_norm": _normals(6, "norm(z) < 0.05", lambda: stats.chi2.cdf(0.0025, 6)),
    "parabola": _normals(2, "z[0] > 6 - 0.2 * z[1]^2", lambda: quad(lambda y: pdf(y) * sf(6 - 0.2 * y * y), -12, 12)),
    "cup": _normals(2, "z[0] > 5 + z[1]^2", lambda: quad(lambda y: pdf(y) * sf(5 + y * y), -6, 6)),
    "product": _normals(2, "z[0] * z[1] > 15", lambda: quad(lambda x: special.k0(x) / np.pi, 15, 80)),
    "lognormals": _static("a ~ LogNormal(0, 0.3); b ~ LogNormal(0, 0.4)", "a * b > exp(3)", lambda: sf(6)),
    "uniforms": _static("u ~ Uniform(0, 1, size = 4)", "prod(u) < exp(-25)", lambda: stats.gamma.sf(25, 4)),
    "corner": _static("u ~ Uniform(0, 1, size = 5)", "sum(u) > 4.95", lambda: 0.05**5 / 120),
    "ratio": _static(
        "a ~ Gamma(3, rate = 1); b ~ Gamma(8, rate = 1)", "a / b > 20", lambda: stats.betaprime.sf(20, 3, 8)
    ),
    "normal_ratio": _static("a ~ Normal(0, 1); b ~ Normal(10, 1)", "a / b > 0.75", lambda: sf(6)),
    "largest": _normals(30, "max(z) > 6", lambda: -np.expm1(30 * np.log1p(-sf(6)))),
    "smallest": _static("x ~ Exponential(rate = 1, size = 8)", "min(x) > 3", lambda: np.exp(-24)),
    "all_small": _static("x ~ Exponential(rate = 1, size = 4)", "max(x) < 0.01", lambda: np.expm1(-0.01) ** 4),
    "exceedances": _normals(20, "sum(z > 2) >= 8", lambda: stats.binom.sf(7, 20, sf(2))),
    "defaults": _static(
        "f ~ Normal(0, 1); d ~ Binomial(1000, normal_cdf((0.3 * f - 2.5) / sqrt(0.91)))",
        "d >= 250",
        lambda: _one_factor(1000, 250),
    ),
    "series_parallel": _static(
        "x ~ Exponential(rate = 1, size = 4)",
        "min(max(x[0], x[1]), max(x[2], x[3])) < 1e-4",
        lambda: 1 - (1 - np.expm1(-1e-4) ** 2) ** 2,
    ),
    "two_of_three": _static(
        "b ~ Bernoulli(1e-5, size = 3)", "b[0] and b[1] or b[1] and b[2] or b[0] and b[2]", lambda: 3e-10
    ),
    "weibull_tail": _static("x ~ Weibull(3, 2)", "x > 6", lambda: np.exp(-27)),
    "gumbel_below": _static("x ~ Gumbel(0, 1)", "x < -3", lambda: np.exp(-np.exp(3))),
    "narrow": _static("z ~ Normal(0, 1)", "abs(z - 1) < 1e-6", lambda: 2e-6 * pdf(1)),
    "compound": _static("x ~ Compound(Geometric(0.25), Exponential(rate = 1))", "x > 80", lambda: np.exp(-20)),
    "two_scales": _static("a ~ Normal(0, 1e-9); b ~ Normal(0, 1e9)", "3e9 * a + 4e-9 * b > 30", lambda: sf(6)),
    "mixed_tails": _static(
        "a ~ Exponential(rate = 1); b ~ Normal(0, 1)", "a > 16 or b > 5.2", lambda: np.exp(-16) + sf(5.2)
    ),
}
