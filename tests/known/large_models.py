"""Portfolios, event tables and many scores, with answers by convolution and quadrature. Each asks for `answer`."""

import numpy as np
from scipy import optimize, special, stats

Z = np.linspace(-9, 9, 361)
Z_MASS = stats.norm.pdf(Z) * (Z[1] - Z[0])

MODELS = {}


def model(text, method):
    """Registers a function that gives the truth."""
    return lambda truth: MODELS.setdefault(truth.__name__, (text, truth, method))


def pool(counts, chances, sizes):
    """The masses of the loss, for classes of like names with whole exposures."""
    masses = np.ones(1)
    for count, chance, size in zip(counts, chances, sizes, strict=True):
        own = np.zeros(count * size + 1)
        own[::size] = stats.binom.pmf(np.arange(count + 1), count, chance)
        masses = np.convolve(masses, np.trim_zeros(own, "b"))
    return masses


def vasicek(pd, rho, z):
    return special.ndtr((special.ndtri(pd) + np.sqrt(rho) * z) / np.sqrt(1 - rho))


def one_factor(counts, pds, sizes, rho):
    masses = np.zeros(np.dot(counts, sizes) + 1)
    for z, mass in zip(Z, Z_MASS, strict=True):
        own = pool(counts, vasicek(np.array(pds), rho, z), sizes)
        masses[: len(own)] += mass * own
    return masses


def compound_poisson(rates, length):
    """Panjer's recursion. `rates[j]` is that of losses of size j."""
    masses, weights = np.zeros(length), np.arange(len(rates)) * rates
    masses[0] = np.exp(-rates[1:].sum())
    for total in range(1, length):
        reach = min(total, len(rates) - 1)
        masses[total] = weights[1 : reach + 1] @ masses[total - 1 :: -1][:reach] / total
    return masses


@model(
    """z ~ Normal(0, 1); w ~ ChiSquared(8); own ~ Normal(0, 3, size = 250)
    let worth = (0.25 * z + sqrt(1 - 0.25^2) * own) / sqrt(w / 8)
    estimate answer = prob(sum(worth > 0.5 * sqrt(250)) > 62.5)""",
    "two-step",
)
def t_copula():
    w = np.geomspace(1e-4, 40, 1500)[:, None]
    chance = special.ndtr((0.25 * Z - 0.5 * 250**0.5 * np.sqrt(w / 8)) / (3 * (1 - 0.25**2) ** 0.5))
    return np.trapezoid(
        stats.binom.sf(62, 250, chance) @ Z_MASS * stats.chi2.pdf(w[:, 0], 8) * w[:, 0], np.log(w[:, 0])
    )


LIVES = "let k = range(2000); let q = [0.001, 0.004, 0.01, 0.02][k % 4]; let cover = [5, 3, 2, 1][k % 4]\n"
RATES = np.array([0.001, 0.004, 0.01, 0.02])


@model(LIVES + "dies ~ Bernoulli(q); estimate answer = prob(dot(cover, dies) > 110)", "two-step")
def lives():
    return pool([500] * 4, RATES, [5, 3, 2, 1])[111:].sum()


@model(
    LIVES
    + """pandemic ~ Bernoulli(1e-9); dies ~ Bernoulli(q * (3 if pandemic else 1))
    estimate answer = prob(dot(cover, dies) > 105)""",
    "two-step",
)
def lives_with_a_rare_regime():
    calm, bad = (pool([500] * 4, times * RATES, [5, 3, 2, 1])[106:].sum() for times in (1, 3))
    return (1 - 1e-9) * calm + 1e-9 * bad


@model(LIVES + "dies ~ Bernoulli(q); estimate answer = prob(not any(dies))", "two-step")
def nobody_dies():
    return np.prod((1 - RATES) ** 500)


@model(LIVES + "dies ~ Bernoulli(q); let L = dot(cover, dies); estimate answer = prob(L < 3 or L > 88)", "two-step")
def both_tails():
    masses = pool([500] * 4, RATES, [5, 3, 2, 1])
    return masses[:3].sum() + masses[89:].sum()


@model(
    """sector ~ Normal(0, 1, size = 2); own ~ Normal(0, 1, size = 400)
    let worth = 0.6 * sector[range(400) % 2] + 0.8 * own
    estimate answer = prob(sum(worth < normal_quantile(0.002)) > 120)""",
    "two-step",
)
def two_sectors():
    each = one_factor([200], [0.002], [1], 0.36)
    return np.convolve(each, each)[121:].sum()


LUMPY = """import finance
let k = range(303); let pd = 1e-5 if k < 3 else 0.01; let exposure = 100 if k < 3 else 1
z ~ Normal(0, 1); default ~ Bernoulli(conditional_default(pd, 0.1, z)); let L = dot(exposure, default)
"""


def lumpy_masses():
    return one_factor([3, 300], [1e-5, 0.01], [100, 1], 0.1)


@model(LUMPY + "estimate answer = prob(L > 130)", "two-step")
def lumpy():
    return lumpy_masses()[131:].sum()


@model(LUMPY + "estimate answer = expect(L given L > 70)", "two-step")
def lumpy_shortfall():
    masses = lumpy_masses()
    return masses[71:] @ np.arange(71, len(masses)) / masses[71:].sum()


@model(LUMPY + "estimate answer = expect(sum(default[:3]) given L > 70)", "two-step")
def lumpy_contribution():
    given_z = (vasicek(1e-5, 0.1, Z) * 3) @ Z_MASS
    return given_z / lumpy_masses()[71:].sum()


@model(
    """let n = 300; let pd = 0.005 + 0.01 * (range(n) % 2)
    dist Loss(z) {
      let total = 0
      for i in range(n) {
        severity ~ Gamma(2, scale = 0.25)
        own ~ Normal(0, 1)
        if 0.3 * z + sqrt(0.91) * own < normal_quantile(pd[i]) { total += severity }
      }
      return total
    }
    z ~ Normal(0, 1); L ~ Loss(z)
    estimate answer = quantile(L, 1 - 1e-6)""",
    "two-step",
)
def a_loop_with_random_severities():
    masses = one_factor([150, 150], [0.005, 0.015], [1, 1], 0.09)[1:]
    return optimize.brentq(lambda x: masses @ stats.gamma.sf(x, 2 * np.arange(1, 301), scale=0.25) - 1e-6, 1, 200)


def tail_of_uniforms(count, level):
    """Irwin and Hall's law, on a lattice of midpoints."""
    step, masses, tails = 200, np.ones(1), []
    for k in range(1, count + 1):
        masses = np.convolve(masses, np.full(step, 1 / step))
        edges = (np.arange(len(masses)) + k / 2 + 0.5) / step
        tails.append(np.clip((edges - level) * step, 0, 1) @ masses)
    return np.array(tails)


@model(
    """z ~ Normal(0, 1); share ~ Beta(1, 1, size = 120); own ~ Normal(0, 1, size = 120)
    estimate answer = prob(dot(share, 0.3 * z + sqrt(0.91) * own < normal_quantile(0.02)) > 18)""",
    "two-step",
)
def beta_recoveries():
    return one_factor([120], [0.02], [1], 0.09)[1:] @ tail_of_uniforms(120, 18)


@model(
    """z ~ Normal(0, 1); own ~ Normal(0, 1, size = 200); let worth = 0.4 * z + sqrt(0.84) * own
    let change = 4 * (worth < -2.5) + (worth < -1.5) - (worth > 2)
    estimate answer = prob(sum(change) > 330)""",
    "two-step",
)
def rating_migration():
    found = 0
    for z, mass in zip(Z[Z < -2], Z_MASS[Z < -2], strict=True):
        default, down, stays = special.ndtr((np.array([-2.5, -1.5, 2]) - 0.4 * z) / 0.84**0.5)
        one = np.polynomial.polynomial.polypow([1 - stays, stays - down, down - default, 0, 0, 0, default], 200, 200)
        found += mass * one[531:].sum()
    return found


@model(
    """z ~ Normal(0, 1); own ~ Normal(0, 1, size = 5000)
    estimate answer = quantile(max(0.5 * z + own), 1 - 1e-7)""",
    "two-step",
)
def largest_of_a_factor_model():
    return optimize.brentq(lambda x: -np.expm1(5000 * special.log_ndtr(x - 0.5 * Z)) @ Z_MASS - 1e-7, 3, 12)


@model(
    """factor ~ Normal(0, 1, size = 80); own ~ Normal(0, 1, size = 300)
    let loading = outer(0.3 + 0.2 * (range(300) % 2), ones(80)) / sqrt(80)
    let worth = loading @ factor + sqrt(1 - sum(loading^2, axis = 1)) * own
    estimate answer = prob(sum(worth > normal_quantile(0.99)) > 90)""",
    "two-step",
)
def eighty_factors():
    chances = (vasicek(0.01, np.array([0.09, 0.25]), z) for z in Z)
    return np.array([pool([150, 150], each, [1, 1])[91:].sum() for each in chances]) @ Z_MASS


ROWS = np.arange(100_000)
TABLE = "let k = range(100_000); let loss = 1 + (k * 7919) % 60; let rate = 4e-4 / loss^2 * (1 + k % 7)\n"
LOSS = 1 + ROWS * 7919 % 60
RATE_BY_LOSS = np.bincount(LOSS, 4e-4 / LOSS**2 * (1 + ROWS % 7))


@model(TABLE + "N ~ Poisson(rate); estimate answer = prob(dot(N, loss) > 250)", "tilt")
def a_count_for_each_row():
    return compound_poisson(RATE_BY_LOSS, 900)[251:].sum()


@model(TABLE + "N ~ Poisson(rate / 1e6); estimate answer = prob(max(loss * (N > 0)) > 50)", "two-step")
def largest_event():
    return -np.expm1(-RATE_BY_LOSS[51:].sum() / 1e6)


@model(
    TABLE
    + """climate ~ Gamma(20, rate = 20); N ~ Poisson(climate * rate)
    estimate answer = prob(dot(N, loss) > 250)""",
    "tilt",
)
def counts_in_a_random_climate():
    climates = np.linspace(0.2, 4, 77)
    tails = [compound_poisson(each * RATE_BY_LOSS, 900)[251:].sum() for each in climates]
    return np.trapezoid(tails * stats.gamma.pdf(climates, 20, scale=0.05), climates)


@model(
    TABLE
    + """dist Event() { e ~ Categorical(weights = rate); size ~ Gamma(loss[e] / 2, scale = 2); return size }
    S ~ Compound(Poisson(sum(rate)), Event())
    estimate answer = prob(S > 280)""",
    "tilt",
)
def gamma_losses_by_row():
    return compound_poisson(RATE_BY_LOSS, 900)[1:] @ stats.gamma.sf(280, np.arange(1, 900) / 2, scale=2)


@model(
    """let k = range(100_000); let centre = 3 * (k / 100_000)^4; let limit = 100 + 50 * (k % 3)
    dist Event() { e ~ Empirical(k); size ~ LogNormal(centre[e], 1); return ceil(min(size, limit[e])) }
    S ~ Compound(Poisson(3), Event())
    estimate answer = prob(S > 550)""",
    "tilt",
)
def limited_lognormal_losses_by_row():
    rows, sizes = np.arange(0, 100_000, 1.0).reshape(-1, 50).mean(axis=1)[:, None], np.arange(201.0)
    with np.errstate(divide="ignore"):
        above = special.ndtr(3 * (rows / 1e5) ** 4 - np.log(sizes)).mean(axis=0)
    above *= np.mean([sizes < limit for limit in (100, 150, 200)], axis=0)
    return compound_poisson(3 * np.append(0, -np.diff(above)), 1500)[551:].sum()


def alike(size):
    return f"x ~ MvNormal(zeros({size}), 0.4 * ones({size}, {size}) + 0.6 * eye({size}))\n"


def within(low, high):
    return special.ndtr((0.4**0.5 * Z - low) / 0.6**0.5) - special.ndtr((0.4**0.5 * Z - high) / 0.6**0.5)


@model(alike(300) + "estimate answer = prob(any(abs(x) > 6.5))", "half-spaces")
def largest_score():
    return -np.expm1(300 * np.log1p(-within(6.5, np.inf) - within(6.5, np.inf)[::-1])) @ Z_MASS


@model(alike(100) + "estimate answer = prob(min(x) > 1.5)", "half-spaces")
def least_score():
    return within(1.5, np.inf) ** 100 @ Z_MASS


@model(alike(30) + "estimate answer = prob(all(1 < x < 2))", "half-spaces")
def a_box():
    return within(1, 2) ** 30 @ Z_MASS


@model("x ~ Normal(0, 1, size = 200); estimate answer = prob(all(cumsum(x) > 0))", "half-spaces")
def a_walk_that_stays_up():
    return special.comb(400, 200) / 4.0**200  # Sparre Andersen


@model(alike(100) + "estimate answer = expect(max(x) given max(x) > 6)", "half-spaces")
def overshoot_of_the_largest():
    levels = np.linspace(6, 9, 601)
    tails = np.array([-np.expm1(100 * np.log1p(-within(level, np.inf))) @ Z_MASS for level in levels])
    return 6 + np.trapezoid(tails, levels) / tails[0]


@model(
    """let weight = 1 + range(2000) % 2
    walk S = 0
    step { fails ~ Bernoulli(0.001 * weight); S += dot(weight, fails) }
    estimate answer = prob(S at 5 > 70)""",
    "tilt",
)
def a_plate_in_each_step():
    return pool([5000, 5000], [0.001, 0.002], [1, 2])[71:].sum()


@model(
    """latent alive = ones(1000)
    step { fails ~ Bernoulli(0.002, size = 1000); alive *= 1 - fails }
    estimate answer = prob(sum(1 - alive) at 10 > 42)""",
    None,
)
def a_vector_of_state():
    return stats.binom.sf(42, 1000, 1 - 0.998**10)


@model("x ~ Exponential(mean = 1, size = 500); estimate answer = prob(sort(x)[495] > 8)", None)
def an_order_statistic():
    return stats.binom.sf(4, 500, np.exp(-8))
