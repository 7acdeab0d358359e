"""The distributions, a family per file. `SCALAR_LAWS` holds those that a model calls with plain numbers."""

from rarelang.laws.base import Law
from rarelang.laws.bounded import Beta, Uniform
from rarelang.laws.counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from rarelang.laws.gamma import ChiSquared, Exponential, Gamma, NoncentralChiSquared
from rarelang.laws.heavy import Cauchy, Lomax, Pareto, StudentT, Weibull
from rarelang.laws.location import Gumbel, Laplace
from rarelang.laws.normal import InverseGaussian, LogNormal, Normal

SCALAR_LAWS: dict[str, Law] = {
    law.__name__: law()
    for law in (
        *(Normal, Uniform, Exponential, Gamma, ChiSquared, NoncentralChiSquared),
        *(Laplace, InverseGaussian, Beta, Gumbel),
        *(Bernoulli, Binomial, Poisson, Geometric, NegativeBinomial),
        *(Pareto, Lomax, LogNormal, Weibull, StudentT, Cauchy),
    )
}
