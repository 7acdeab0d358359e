"""Events with a second way to happen that a careless analysis misses, with their answers."""

import numpy as np
from light_oracles import Case, gaussian_crossing, passage, quad, walk
from scipy import stats

sf, exp = stats.norm.sf, np.exp


def _with_jumps(masses, size, level, sd=20**0.5):
    return sum(mass * sf((level - size * count) / sd) for count, mass in enumerate(masses))


def _jump_or_drift(step, level=25, chance=1e-9):
    return Case(
        walk(f"x ~ Normal(0, 1); {step}", f"S at 20 > {level}"),
        lambda: _with_jumps(stats.binom.pmf(range(9), 20, chance), 100, level),
    )


def _crisis_by(entry, level, steps):
    """Steps of ±1, up with chance 0.3 until a crisis begins, and with 0.9 from then on."""
    calm, crisis, total = np.eye(steps + level + 1)[steps], np.zeros(steps + level + 1), 0
    for _ in range(steps):
        calm, crisis = (1 - entry) * calm, crisis + entry * calm
        calm, crisis = (
            up * np.roll(mass, 1) + (1 - up) * np.roll(mass, -1) for mass, up in ((calm, 0.3), (crisis, 0.9))
        )
        total += calm[-1] + crisis[-1]
        calm[-1] = crisis[-1] = 0
    return total


def _regime_ruin(entry, leave, level):
    """As above, but the crisis ends, and in it the chance of a step up is 0.6."""
    size = 300 + level
    switch, ups = np.array([[1 - entry, entry], [leave, 1 - leave]]), np.array([0.3, 0.6])
    moves = np.kron(np.eye(size, k=1), switch * ups) + np.kron(np.eye(size, k=-1), switch * (1 - ups))
    return np.linalg.solve(np.eye(2 * size) - moves, np.kron(np.eye(size)[-1], switch @ ups))[600]


def _plane(event, truth):
    step = "step { x ~ Normal(0, 1, size = 2); S += x }"
    return Case(f"walk S = zeros(2)\n{step}\nestimate p = prob(({event}) at 25)", truth)


REGIME = "bad ~ Bernoulli(0.99 if bad else 1e-10); b ~ Bernoulli(0.6 if bad else 0.3); S += 2 * b - 1"

TRAPS = {
    "jump_by_uniform": _jump_or_drift("u ~ Uniform(0, 1); S += x + (100 if u < 1e-9 else 0)"),
    "jump_by_poisson": _jump_or_drift("j ~ Poisson(1e-9); S += x + 100 * j"),
    "jump_by_branch": _jump_or_drift("calm ~ Bernoulli(1 - 1e-9); if calm { S += x } else { S += x + 100 }"),
    "one_jump_or_two": _jump_or_drift("j ~ Bernoulli(1e-9); S += x + 100 * j", 125),
    "three_jumps_or_four": _jump_or_drift("j ~ Bernoulli(1e-7); S += x + 100 * j", 322, 1e-7),
    "jump_by_mixture": Case(
        walk("x ~ Mixture([1 - 1e-9, 1e-9], [Normal(0, 1), Normal(100, 1)]); S += x", "S at 20 > 25"),
        lambda: _with_jumps(stats.binom.pmf(range(3), 20, 1e-9), 100, 25),
    ),
    "jump_diffusion": Case(
        walk("x ~ Normal(0, 1); j ~ Compound(Poisson(1e-9), Exponential(mean = 50)); S += x + j", "S at 20 > 25"),
        lambda: sf(25 / 20**0.5) + 2e-8 * exp(-0.5 + 10 / 2500),
    ),
    "two_kinds_of_jump": Case(
        walk("x ~ Normal(0, 1); a ~ Bernoulli(1e-12); b ~ Bernoulli(1e-6); S += x + 300 * a + 15 * b", "S at 20 > 36"),
        lambda: 2e-11 + _with_jumps(stats.binom.pmf(range(6), 20, 1e-6), 15, 36),
    ),
    "static_jump": Case(
        "j ~ Bernoulli(1e-8); x ~ Normal(0, 1)\nestimate p = prob(x + 30 * j > 5.6)", lambda: 1e-8 + sf(5.6)
    ),
    "many_static_jumps": Case(
        "j ~ Bernoulli(1e-9, size = 10); x ~ Normal(0, 1)\nestimate p = prob(x + 30 * sum(j) > 5.6)",
        lambda: 1e-8 + sf(5.6),
    ),
    "rare_start": Case(
        "j ~ Bernoulli(1e-8)\nwalk S = 100 * j\nstep { x ~ Normal(0, 1); S += x }\nestimate p = prob(S at 20 > 25)",
        lambda: 1e-8 + sf(25 / 20**0.5),
    ),
    "smooth_jump": Case(
        "z ~ Normal(0, 1); x ~ Normal(0, 1)\nestimate p = prob(x + 30 / (1 + exp(200 * (5.6 - z))) > 5.6)",
        lambda: sf(5.6) + quad(lambda z: stats.norm.pdf(z) * sf(5.6 - 30 / (1 + exp(200 * (5.6 - z)))), 5.4, 9),
    ),
    "jump_in_passage": Case(
        passage("x ~ Normal(-0.5, 1); j ~ Bernoulli(1e-9); S += x + 200 * j", "S > 16", "tau <= 100"),
        lambda: 1e-7 + gaussian_crossing(-0.5, -25, lambda t: 16, 100)[:-1].sum(),
    ),
    "rare_regime": Case(passage(REGIME, "S >= 24", before="latent bad = 0"), lambda: _regime_ruin(1e-10, 0.01, 24)),
    "crisis": Case(
        passage(
            "c ~ Bernoulli(1e-10); bad = max(bad, c); b ~ Bernoulli(0.9 if bad else 0.3); S += 2 * b - 1",
            "S >= 22",
            "tau <= 300",
            "latent bad = 0",
        ),
        lambda: _crisis_by(1e-10, 22, 300),
    ),
    "jump_and_curve": Case(
        walk("x ~ Normal(0, 1); j ~ Bernoulli(1e-9); S += x + 100 * j", "(S^3 + S) at 20 > 15650"),
        lambda: 2e-8 + sf(25 / 20**0.5),
    ),
    "jump_or_drift_given": Case(
        walk("x ~ Normal(0, 1); j ~ Bernoulli(1e-9); S += x + 100 * j", "S at 20 < 60 given S at 20 > 25"),
        lambda: 1 / (1 + 2e-8 / sf(25 / 20**0.5)),
    ),
    "line_or_speck": _plane(
        "S[0] > 30 or (S[0] + 15)^2 + (S[1] - 21)^2 < 0.25", lambda: sf(6) + stats.ncx2.cdf(0.01, 2, 666 / 25)
    ),
    "line_or_flat_speck": _plane(
        "S[0] > 30 or exp(-((S[0] + 15)^2 + (S[1] - 21)^2)) + exp(-(S[0] - 60)^2) > exp(-0.25)",
        lambda: sf(6) + stats.ncx2.cdf(0.01, 2, 666 / 25),
    ),
    "narrow_and_wide": _plane("abs(S[0] - 15) < 1e-5 or S[1] > 27", lambda: 4e-6 * stats.norm.pdf(3) + sf(5.4)),
    "far_tails": Case(
        walk("x ~ InverseGaussian(1, 2); S += x", "S at 10 > 150 or S at 10 < 0.7"),
        lambda: stats.invgauss.sf(150, 0.05, scale=200) + stats.invgauss.cdf(0.7, 0.05, scale=200),
    ),
    "light_or_heavy": Case(
        "a ~ Normal(0, 1); b ~ Pareto(2, 1)\nestimate p = prob(a > 5.6 or b > 1e4)", lambda: sf(5.6) + 1e-8
    ),
    "light_plus_heavy": Case(
        "a ~ Normal(0, 1); b ~ Pareto(2, 1e-4)\nestimate p = prob(a + b > 6.2)",
        lambda: quad(lambda u: exp(-u) * sf(6.2 - 1e-4 * exp(u / 2)), 0, 60, points=[18, 22, 24]),
    ),
    "passage_or_end": Case(
        passage("x ~ Normal(0, 1); S += x", "S > 27", "tau <= 25 or S at 25 < -27"),
        lambda: sf(5.4) + gaussian_crossing(0, -20, lambda t: 27, 25)[:-1].sum(),
    ),
    "tail_mean": Case(
        "walk S = 0\nstep { x ~ Normal(0, 1); S += x }\nestimate p = expect(max(S at 25 - 30, 0))",
        lambda: 5 * (stats.norm.pdf(6) - 6 * sf(6)),
    ),
    "steep_mean": Case(
        "walk S = 0\nstep { x ~ Normal(0, 1); S += x }\nestimate p = expect(exp(2 * S at 25) * (S at 25 > 20))",
        lambda: exp(50) * sf(-6),
    ),
    "given": Case(
        "walk S = 0\nstep { x ~ Normal(0, 1); S += x }\nestimate p = prob(S at 25 > 0 given abs(S at 25 + 1) > 28)",
        lambda: sf(27 / 5) / (sf(27 / 5) + sf(29 / 5)),
    ),
    "price_falls": Case(
        "latent x = 100\nstep { b ~ Bernoulli(0.7); x = x * (1.1 if b else 1 / 1.1) }\n"
        "stop tau = first(x < 100 / 1.1^19.5)\nestimate p = prob(tau < inf)",
        lambda: (3 / 7) ** 20,
    ),
    "random_sd": Case(
        walk("x ~ Normal(0, s); S += x", "S at 25 > 55", "s ~ Uniform(1, 2)"), lambda: quad(lambda s: sf(11 / s), 1, 2)
    ),
    "random_mean_wait": Case(
        walk("x ~ Exponential(rate = r); S += x", "S at 20 < 0.5", "r ~ Gamma(5, rate = 5)"),
        lambda: stats.betaprime.cdf(0.1, 20, 5),
    ),
    "random_horizon": Case(
        walk("x ~ Exponential(rate = 1); S += x", "S at n > 80", "n ~ Geometric(0.25)"), lambda: exp(-20)
    ),
}
