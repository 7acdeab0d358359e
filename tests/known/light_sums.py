"""Sums at fixed times, with their answers."""

import numpy as np
from light_oracles import Case, chain_sum_masses, quad, sum_masses, tail_by_inversion, walk
from scipy import special, stats

sf, log, exp = stats.norm.sf, np.log, np.exp
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(200)


def _mgf(z, gain, density, low, high):
    x = low + (high - low) * (_NODES + 1) / 2
    return (high - low) / 2 * np.sum(_WEIGHTS * density(x) * exp(z * gain(x)))


def _iid(law, count, level, truth):
    return Case(walk(f"x ~ {law}; S += x", f"S at {count} > {level}"), truth)


def _by_mgf(step, count, level, mgf, edge):
    return Case(
        walk(step, f"S at {count} > {level}"), lambda: tail_by_inversion(lambda z: count * log(mgf(z)), level, edge)
    )


def _law_by_mgf(law, *rest):
    return _by_mgf(f"x ~ {law}; S += x", *rest)


LAWS = {
    "exponential": _iid("Exponential(rate = 2)", 30, 40, lambda: stats.gamma.sf(80, 30)),
    "gamma": _iid("Gamma(0.3, scale = 2)", 20, 70, lambda: stats.gamma.sf(35, 6)),
    "chi_squared": _iid("ChiSquared(3)", 10, 110, lambda: stats.chi2.sf(110, 30)),
    "noncentral": _iid("NoncentralChiSquared(2, 3)", 10, 150, lambda: stats.ncx2.sf(150, 20, 30)),
    "inverse_gaussian": _iid("InverseGaussian(1, 2)", 10, 35, lambda: stats.invgauss.sf(35, 0.05, scale=200)),
    "bernoulli": _iid("Bernoulli(0.1)", 100, 35, lambda: stats.binom.sf(35, 100, 0.1)),
    "binomial": _iid("Binomial(40, 0.2)", 10, 140, lambda: stats.binom.sf(140, 400, 0.2)),
    "poisson": _iid("Poisson(0.5)", 40, 60, lambda: stats.poisson.sf(60, 20)),
    "geometric": _iid("Geometric(0.4)", 20, 130, lambda: stats.nbinom.sf(110, 20, 0.4)),
    "negative_binomial": _iid("NegativeBinomial(3, 0.6)", 10, 80, lambda: stats.nbinom.sf(80, 30, 0.6)),
    "empirical": _iid(
        "Empirical([0, 1, 1, 5])", 30, 120, lambda: sum_masses([0.25, 0.5, 0, 0, 0, 0.25], 30)[121:].sum()
    ),
    "uniform": _law_by_mgf("Uniform(0, 1)", 30, 24, lambda z: np.expm1(z) / z, 30),
    "laplace": _law_by_mgf("Laplace(0, 1)", 20, 50, lambda z: 1 / (1 - z * z), 1),
    "gumbel": _law_by_mgf("Gumbel(0, 1)", 20, 60, lambda z: special.gamma(1 - z), 1),
    "beta": _law_by_mgf("Beta(2, 3)", 20, 14, lambda z: _mgf(z, lambda x: x, stats.beta(2, 3).pdf, 0, 1), 30),
    "weibull": _law_by_mgf("Weibull(2, 1)", 20, 32, lambda z: _mgf(z, lambda x: x, stats.weibull_min(2).pdf, 0, 12), 6),
    "truncated": _law_by_mgf(
        "Truncated(Normal(0, 1), -1, 2)", 20, 25, lambda z: _mgf(z, lambda x: x, stats.truncnorm(-1, 2).pdf, -1, 2), 9
    ),
    "mixture": _law_by_mgf(
        "Mixture([0.9, 0.1], [Normal(0, 1), Exponential(mean = 2)])",
        30,
        70,
        lambda z: 0.9 * exp(z * z / 2) + 0.1 / (1 - 2 * z),
        0.5,
    ),
    "compound": _law_by_mgf(
        "Compound(Poisson(2), Gamma(2, rate = 1))", 10, 150, lambda z: exp(2 / (1 - z) ** 2 - 2), 0.6
    ),
    "lognormal_below": Case(
        walk("x ~ LogNormal(0, 1); S += x", "S at 2 < 0.03"),
        lambda: quad(lambda x: stats.lognorm.pdf(x, 1) * stats.lognorm.cdf(0.03 - x, 1), 0, 0.03),
    ),
    "gamma_below": Case(walk("x ~ Gamma(2, rate = 1); S += x", "S at 5 < 0.01"), lambda: stats.gamma.cdf(0.01, 10)),
}

LATTICES = {
    "not_strict": Case(walk("x ~ Bernoulli(0.001); S += x", "S at 50 >= 4"), lambda: stats.binom.sf(3, 50, 0.001)),
    "strict": Case(walk("x ~ Bernoulli(1e-6); S += x", "S at 50 > 0"), lambda: stats.binom.sf(0, 50, 1e-6)),
    "edge": Case(walk("x ~ Binomial(3, 0.4); S += x", "S at 20 >= 60"), lambda: 0.4**60),
    "none": Case(walk("x ~ Poisson(2); S += x", "S at 20 == 0"), lambda: exp(-40)),
    "one_point": Case(walk("x ~ Poisson(1); S += x", "S at 20 == 60"), lambda: stats.poisson.pmf(60, 20)),
    "halves": Case(walk("x ~ Bernoulli(1e-6); S += 0.5 * x", "S at 50 > 0.5"), lambda: stats.binom.sf(1, 50, 1e-6)),
    "tenths": Case(walk("x ~ Bernoulli(1e-6); S += 0.3 * x", "S at 50 > 0.31"), lambda: stats.binom.sf(1, 50, 1e-6)),
    "signs": Case(walk("x ~ Bernoulli(0.5); S += 2 * x - 1", "S at 60 > 58"), lambda: 0.5**60),
    "rare_jump": Case(
        walk("j ~ Bernoulli(1e-7); x ~ Normal(0, 1); S += x + 100 * j", "S at 20 > 60"),
        lambda: sum(stats.binom.pmf(k, 20, 1e-7) * sf((60 - 100 * k) / 20**0.5) for k in range(5)),
    ),
    "jump_or_drift": Case(
        walk("j ~ Bernoulli(1e-9); x ~ Normal(0, 1); S += x + 100 * j", "S at 20 > 25"),
        lambda: sum(stats.binom.pmf(k, 20, 1e-9) * sf((25 - 100 * k) / 20**0.5) for k in range(5)),
    ),
}


def _clipped(z):
    return sf(1) * 2 * np.cosh(z) + _mgf(z, lambda x: x, stats.norm.pdf, -1, 1)


NONLINEAR = {
    "branch": _by_mgf(
        "u ~ Uniform(0, 1); if u < 0.3 { a ~ Exponential(rate = 1); S += a } else { b ~ Normal(-1, 1); S += b }",
        30,
        30,
        lambda z: 0.3 / (1 - z) + 0.7 * exp(z * z / 2 - z),
        1,
    ),
    "square": Case(walk("x ~ Normal(1, 1); S += x^2", "S at 20 > 140"), lambda: stats.ncx2.sf(140, 20, 20)),
    "product": _by_mgf("x ~ Normal(0, 1); y ~ Normal(0, 1); S += x * y", 20, 35, lambda z: (1 - z * z) ** -0.5, 1),
    "scaled": _by_mgf(
        "v ~ Exponential(mean = 2); x ~ Normal(0, 1); S += sqrt(v) * x", 20, 50, lambda z: 1 / (1 - z * z), 1
    ),
    "clipped": _by_mgf("x ~ Normal(0, 1); S += max(min(x, 1), -1)", 40, 25, _clipped, 8),
    "excess": _by_mgf("x ~ Exponential(rate = 1); S += max(x - 1, 0)", 50, 70, lambda z: 1 + z / (1 - z) / np.e, 1),
    "log_uniform": Case(walk("u ~ Uniform(0, 1); S -= log(u)", "S at 10 > 45"), lambda: stats.gamma.sf(45, 10)),
    "indicator": Case(walk("x ~ Normal(0, 1); S += x > 2", "S at 50 >= 12"), lambda: stats.binom.sf(11, 50, sf(2))),
    "larger_of_two": _by_mgf(
        "x ~ Exponential(rate = 1, size = 2); S += max(x)", 20, 75, lambda z: 2 / (1 - z) / (2 - z), 1
    ),
    "by_time": Case(
        walk("x ~ Normal(0, sqrt(time)); S += x * 0.9^time", "S at 30 > 28"),
        lambda: sf(28 / sum(t * 0.81**t for t in range(1, 31)) ** 0.5),
    ),
    "seasons": Case(
        walk("x ~ Poisson(1 + sin(time)); S += x", "S at 24 > 65"),
        lambda: stats.poisson.sf(65, 24 + np.sin(np.arange(1, 25)).sum()),
    ),
    "random_drift": Case(
        walk("x ~ Normal(m, 1); S += x", "S at 25 > 80", "m ~ Normal(0, 0.5)"), lambda: sf(80 / (625 / 4 + 25) ** 0.5)
    ),
    "random_rate": Case(
        walk("x ~ Poisson(r); S += x", "S at 10 > 250", "r ~ Gamma(3, rate = 1)"),
        lambda: stats.nbinom.sf(250, 3, 1 / 11),
    ),
    "random_chance": Case(
        walk("x ~ Bernoulli(q); S += x", "S at 60 > 50", "q ~ Beta(2, 20)"), lambda: stats.betabinom.sf(50, 60, 2, 20)
    ),
    "random_variance": Case(
        walk("x ~ Normal(0, sqrt(v)); S += x", "S at 16 > 60", "v ~ Exponential(mean = 2)"), lambda: 0.5 * exp(-15)
    ),
    "scenarios": Case(
        walk(
            "x ~ Normal(m[k], 1); S += x",
            "S at 25 > 30",
            "let m = [0, 0.5, 2]; k ~ Categorical([0.999, 0.000999999, 1e-9])",
        ),
        lambda: 0.999 * sf(6) + 0.000999999 * sf(3.5) + 1e-9 * sf(-4),
    ),
    "huge_units": _iid("Normal(1e12, 1e11)", 25, 2.8e13, lambda: sf(6)),
    "tiny_units": _iid("Exponential(mean = 1e-15)", 30, 8e-14, lambda: stats.gamma.sf(80, 30)),
    "far_origin": _iid("Normal(1e6, 0.01)", 25, 25000000.3, lambda: sf(6)),
}


def _chain(transitions, count, level, start=0):
    size = len(transitions)
    before = f"let T = {np.asarray(transitions).tolist()}\nlatent x = {start}"
    return Case(
        walk("x ~ Categorical(T[x]); S += x", f"S at {count} >= {level}", before),
        lambda: chain_sum_masses(transitions, range(size), start, count)[level:].sum(),
    )


def _on_off(step):
    return Case(
        walk(f"{step}; S += on", "S at 80 >= 70", "latent on = 0"),
        lambda: chain_sum_masses([[0.9, 0.1], [0.3, 0.7]], [0, 1], 0, 80)[70:].sum(),
    )


def _birth_death(size, up):
    transitions = up * np.eye(size, k=1) + (1 - up) * np.eye(size, k=-1)
    transitions[0, 0], transitions[-1, -1] = 1 - up, up
    return transitions


CHAINS = {
    "by_bernoulli": _on_off("on ~ Bernoulli(0.7 if on else 0.1)"),
    "by_uniform": _on_off("u ~ Uniform(0, 1); on = 1 if u < 0.1 + 0.6 * on else 0"),
    "by_branches": _on_off("u ~ Uniform(0, 1); if on == 1 { if u < 0.3 { on = 0 } } else if u < 0.1 { on = 1 }"),
    "periodic": _chain([[0, 0.9, 0, 0.1], [0.8, 0, 0.2, 0], [0, 0.6, 0, 0.4], [0.7, 0, 0.3, 0]], 40, 85),
    "sticky": _chain([[1 - 1e-6, 1e-6], [1e-3, 1 - 1e-3]], 100, 50),
    "absorbing": _chain([[1, 0, 0], [0.2, 0.5, 0.3], [0.3, 0.4, 0.3]], 60, 70, 1),
    "dying": Case(
        walk("b ~ Bernoulli(0.7); alive = alive * b; S += alive", "S at 100 >= 50", "latent alive = 1"), lambda: 0.7**50
    ),
    "thirty_states": _chain(_birth_death(30, 0.3), 60, 900),
    "reflected": Case(
        walk("b ~ Bernoulli(0.3); x = min(max(x + 2 * b - 1, 0), 9); S += x", "S at 50 >= 330", "latent x = 0"),
        lambda: chain_sum_masses(_birth_death(10, 0.3), range(10), 0, 50)[330:].sum(),
    ),
    "state_at_end": Case(
        "latent x = 0\nstep { b ~ Bernoulli(0.1); x = min(max(x + 2 * b - 1, 0), 9) }\nestimate p = prob(x at 40 == 9)",
        lambda: np.linalg.matrix_power(_birth_death(10, 0.1), 40)[0, 9],
    ),
}


def _both(first, second, rho):
    """P(X > first, Y > second) for standard normals."""
    return quad(lambda x: stats.norm.pdf(x) * sf((second - rho * x) / (1 - rho**2) ** 0.5), first, first + 12)


def _normal(event, truth):
    return Case(walk("x ~ Normal(0, 1); S += x", event), truth)


def _plane(event, truth, size=2):
    step = f"step {{ x ~ Normal(0, 1, size = {size}); S += x }}"
    return Case(f"walk S = zeros({size})\n{step}\nestimate p = prob(({event}) at 25)", truth)


SHAPES = {
    "abs": _normal("abs(S at 25 - 1) > 28", lambda: sf(29 / 5) + sf(27 / 5)),
    "not": _normal("not (S at 25 < 28 and S at 25 > -27)", lambda: sf(28 / 5) + sf(27 / 5)),
    "band": _normal("S at 25 > 30 and S at 25 < 30.5", lambda: sf(6) - sf(6.1)),
    "monotone": _normal("log(1 + exp(S at 25 / 10)) > log(1 + exp(3))", lambda: sf(6)),
    "cubic": _normal("(S^3 + S) at 25 > 27030", lambda: sf(6)),
    "wavy": _normal(
        "S at 25 > 28 and sin(S at 25) > 0",
        lambda: sum(sf(max(2 * k * np.pi, 28) / 5) - sf((2 * k + 1) * np.pi / 5) for k in range(4, 12)),
    ),
    "two_times": _normal("S at 16 > 16 and S at 64 < -8", lambda: _both(4, 1, -0.5)),
    "either_time": _normal("S at 16 > 22 or S at 64 > 45", lambda: sf(5.5) + sf(45 / 8) - _both(5.5, 45 / 8, 0.5)),
    "between_times": _normal("S at 41 - S at 16 > 30", lambda: sf(6)),
    "min": _plane("min(S) > 20", lambda: sf(4) ** 2),
    "max": _plane("max(S) > 28", lambda: 1 - (1 - sf(5.6)) ** 5, 5),
    "norm": _plane("norm(S) > 32", lambda: stats.chi2.sf(32**2 / 25, 3), 3),
    "norm_in_ten": _plane("norm(S) > 38", lambda: stats.chi2.sf(38**2 / 25, 10), 10),
    "ball": _plane("norm(S - [30, 20]) < 6", lambda: stats.ncx2.cdf(36 / 25, 2, 1300 / 25)),
    "ellipse": _plane(
        "S[0]^2 + 0.5 * S[1]^2 > 900",
        lambda: quad(
            lambda y: stats.norm.pdf(y) * stats.chi2.sf(max(36 - y * y / 2, 0), 1),
            -14,
            14,
            points=[-(72**0.5), 72**0.5],
        ),
    ),
    "diamond": _plane("abs(S[0]) + abs(S[1]) > 40", lambda: 1 - (1 - 2 * sf(40 / 50**0.5)) ** 2),
    "saddle": _plane("S[0] * S[1] > 400", lambda: quad(lambda x: special.k0(x) / np.pi, 16, 80)),
    "studentised": Case(
        "walk S = 0\nwalk Q = 0\nstep { x ~ Normal(0, 1); S += x; Q += x^2 }\n"
        "estimate p = prob((S / sqrt(20 * Q) > 0.85) at 20)",
        lambda: stats.t.sf(0.85 * (19 / (1 - 0.85**2)) ** 0.5, 19),
    ),
}
