"""Each built-in law as a model spells it, beside the same law in SciPy."""

import math
from pathlib import Path

from scipy import stats

from rarelang.model.declarations import elaborate
from rarelang.model.model import Draw
from rarelang.syntax.source import Source

# One for each law, with no argument at a value that would hide a mistake.
ORDINARY = {
    "Normal(1, 2)": stats.norm(1, 2),
    "Uniform(-1, 3)": stats.uniform(-1, 4),
    "Exponential(rate = 4)": stats.expon(scale=0.25),
    "Gamma(2.5, scale = 3)": stats.gamma(2.5, scale=3),
    "ChiSquared(3)": stats.chi2(3),
    "NoncentralChiSquared(3, 2)": stats.ncx2(3, 2),
    "Laplace(1, 2)": stats.laplace(1, 2),
    "InverseGaussian(2, 5)": stats.invgauss(2 / 5, scale=5),
    "Beta(2, 5)": stats.beta(2, 5),
    "Gumbel(1, 2)": stats.gumbel_r(1, 2),
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "Binomial(12, 0.3)": stats.binom(12, 0.3),
    "Poisson(3)": stats.poisson(3),
    "Geometric(0.3)": stats.geom(0.3),
    "NegativeBinomial(2.5, 0.4)": stats.nbinom(2.5, 0.4),
    "Pareto(1.5, 2)": stats.pareto(1.5, scale=2),
    "Lomax(1.5, 2)": stats.lomax(1.5, scale=2),
    "LogNormal(1, 0.5)": stats.lognorm(0.5, scale=math.e),
    "Weibull(0.7, 2)": stats.weibull_min(0.7, scale=2),
    "StudentT(3, 1, 2)": stats.t(3, 1, 2),
    "Cauchy(1, 2)": stats.cauchy(1, 2),
}

# Other spellings, and both sides of each switch between samplers.
EXTREME = {
    "Normal(sd = 1e-150, mean = 0)": stats.norm(0, 1e-150),
    "Exponential(mean = 1e100)": stats.expon(scale=1e100),
    **{f"Gamma({shape}, rate = 2)": stats.gamma(shape, scale=0.5) for shape in (0.03, 0.999, 1, 1e4, 1e10)},
    "NoncentralChiSquared(0.5, 30)": stats.ncx2(0.5, 30),
    "NoncentralChiSquared(1, 1e4)": stats.ncx2(1, 1e4),
    "InverseGaussian(100, 0.01)": stats.invgauss(1e4, scale=0.01),
    "Beta(0.05, 0.6)": stats.beta(0.05, 0.6),
    "Beta(1e4, 3)": stats.beta(1e4, 3),
    "StudentT(0.5)": stats.t(0.5),
    "StudentT(1e6)": stats.t(1e6),
    **{f"Poisson({mean})": stats.poisson(mean) for mean in (0.02, 9.99, 10, 47.5, 1e5, 1e10)},
    **{
        f"Binomial({n}, {p})": stats.binom(n, p)
        for n, p in ((1, 0.5), (19, 0.5), (20, 0.5), (30, 0.9), (500, 0.8), (10**9, 2e-9), (10**9, 0.3))
    },
    "Geometric(1e-9)": stats.geom(1e-9),
    "NegativeBinomial(0.1, 0.01)": stats.nbinom(0.1, 0.01),
    "NegativeBinomial(1000, 0.9)": stats.nbinom(1000, 0.9),
}


def is_discrete(reference):
    return isinstance(reference.dist, stats.rv_discrete)


def site_of(law):
    model = elaborate(Source("<model>", f"x ~ {law}\nestimate x = expect(x)"), {}, Path())
    return next(each for each in model.start if isinstance(each, Draw))


def ordinary(kind):
    """Those whose law is of a class."""
    return [law for law in ORDINARY if isinstance(site_of(law).law, kind)]
