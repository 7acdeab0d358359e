"""First passages and affine state, with their answers."""

import numpy as np
from light_oracles import Case, gaussian_crossing, lattice_crossing, passage, tail_by_inversion, walk
from scipy import ndimage, stats

sf = stats.norm.sf
SIGNS, MOVES = "b ~ Bernoulli(0.3); S += 2 * b - 1", {1: 0.3, -1: 0.7}
FAIR, NORMAL = "b ~ Bernoulli(0.5); S += 2 * b - 1", "x ~ Normal(-0.5, 1); S += x"


def _hits(level, steps):
    return lattice_crossing(MOVES, lambda s, t: s >= level, steps)


def _modulated_ruin(level):
    """The walk goes up in state 1 and down in state 0, so it climbs level by level, each with the same chance."""
    from_off = from_on = 0.0
    for _ in range(500):
        from_off, from_on = 0.2 + 0.8 * from_off * from_on, 0.3 + 0.7 * from_off * from_on
    return from_off * from_on ** (level - 1)


def _plane(drift, barrier, event="tau < inf"):
    step = f"step {{ x ~ Normal(0, 1, size = 2); S += x + {drift} }}"
    return f"walk S = zeros(2)\n{step}\nstop tau = first({barrier})\nestimate p = prob({event})"


def _plane_hit(drift, is_inside, steps, low=-15, high=25, width=0.1):
    """On a grid of cells. The share of each cell that lies in the target is found on a finer one."""
    places = np.arange(low, high, width) + width / 2
    fine = (places[:, None] + width * np.linspace(-0.4, 0.4, 5)).ravel()
    inside = is_inside(fine[:, None], fine).reshape(len(places), 5, len(places), 5).mean(axis=(1, 3))
    across, along = (width * stats.norm.pdf(places[:, None] - places - each) for each in drift)
    mass, total = width**2 * np.outer(*(stats.norm.pdf(places - each) for each in drift)), 0
    for _ in range(steps):
        total += np.sum(mass * inside)
        mass = across @ (mass * (1 - inside)) @ along.T
    return total


def _race(step, up, down, event="up < down"):
    return (
        f"walk S = 0\nstep {{ {step} }}\nstop up = first({up})\nstop down = first({down})\nestimate p = prob({event})"
    )


PASSAGES = {
    "ruin": Case(passage(SIGNS, "S >= 20"), lambda: (3 / 7) ** 20),
    "strict_ruin": Case(passage(SIGNS, "S > 20"), lambda: (3 / 7) ** 21),
    "exact_level": Case(passage(SIGNS, "S == 20"), lambda: (3 / 7) ** 20),
    "first_step_up": Case(passage("b ~ Bernoulli(1e-7); S += 2 * b - 1", "S > 0"), lambda: 1e-7),
    "deadline": Case(passage(SIGNS, "S >= 20", "tau <= 30"), lambda: _hits(20, 30).sum()),
    "far_deadline": Case(passage(SIGNS, "S >= 20", "tau <= 1000"), lambda: (3 / 7) ** 20),
    "tightest_deadline": Case(passage(SIGNS, "S >= 20", "tau <= 20"), lambda: 0.3**20),
    "window": Case(passage(SIGNS, "S >= 10", "tau > 80 and tau <= 120"), lambda: _hits(10, 120)[81:].sum()),
    "late": Case(passage(SIGNS, "S >= 10", "tau > 80 and tau < inf"), lambda: _hits(10, 400)[81:].sum()),
    "exact_time": Case(passage(SIGNS, "S >= 16", "tau == 30"), lambda: _hits(16, 30)[30]),
    "towards_but_soon": Case(
        passage("x ~ Normal(0.5, 1); S += x", "S > 35", "tau <= 20"),
        lambda: gaussian_crossing(0.5, -15, lambda t: 35, 20)[:-1].sum(),
    ),
    "no_drift_but_soon": Case(
        passage(FAIR, "abs(S) >= 40", "tau <= 60"),
        lambda: lattice_crossing({1: 0.5, -1: 0.5}, lambda s, t: abs(s) >= 40, 60).sum(),
    ),
    "line": Case(
        passage("x ~ Normal(0, 1); S += x", "S > 15 + 0.5 * time"),
        lambda: gaussian_crossing(-0.5, -25, lambda t: 15, 300)[:-1].sum(),
    ),
    "root": Case(
        passage("x ~ Normal(0, 1); S += x", "S > 5.5 * sqrt(time)", "tau <= 100"),
        lambda: gaussian_crossing(0, -25, lambda t: 5.5 * t**0.5, 100)[:-1].sum(),
    ),
    "root_with_drift": Case(
        passage(NORMAL, "S > 6 + 2 * sqrt(time)"),
        lambda: gaussian_crossing(-0.5, -25, lambda t: 6 + 2 * t**0.5, 200)[:-1].sum(),
    ),
    "gambler": Case(_race(SIGNS, "S >= 20", "S <= -3"), lambda: ((7 / 3) ** 3 - 1) / ((7 / 3) ** 23 - 1)),
    "fair_gambler": Case(_race(FAIR, "S >= 200", "S <= -1"), lambda: 1 / 201),
    "down_then_up": Case(
        _race(SIGNS, "S >= 12", "S <= -6", "down < up and up < inf"),
        lambda: (1 - ((7 / 3) ** 6 - 1) / ((7 / 3) ** 18 - 1)) * (3 / 7) ** 18,
    ),
    "exit_side": Case(
        passage(SIGNS, "S >= 20 or S <= -3", "S at tau > 0"), lambda: ((7 / 3) ** 3 - 1) / ((7 / 3) ** 23 - 1)
    ),
    "overshoot": Case(
        passage("w ~ Exponential(rate = 1); c ~ Exponential(rate = 1); S += c - 2 * w", "S > 20", "S at tau > 28"),
        lambda: 0.5 * np.exp(-10 - 8),
    ),
    "stopped_sum": Case(
        passage(SIGNS, "S >= 20", "S at min(tau, 40) >= 18"),
        lambda: lattice_crossing(MOVES, lambda s, t: s >= (20 if t < 40 else 18), 40).sum(),
    ),
    "survival": Case(
        passage(SIGNS, "S < 0", "tau > 150"),
        lambda: lattice_crossing(MOVES, lambda s, t: t == 150 and s >= 0, 150, lambda s, t: s < 0).sum(),
    ),
    "strip": Case(
        passage("x ~ Normal(0, 1); S += x", "abs(S) > 3", "tau > 150"),
        lambda: gaussian_crossing(0, -3, lambda t: 3, 150)[-1],
    ),
    "up_and_back": Case(
        passage("x ~ Bernoulli(0.5); S += 2 * x - 1", "S >= 16", "tau <= 60 and S at 60 <= -8"),
        lambda: stats.binom.sf(49, 60, 0.5),
    ),
    "modulated": Case(
        passage("on ~ Bernoulli(0.3 if on else 0.2); S += 2 * on - 1", "S >= 15", before="latent on = 0"),
        lambda: _modulated_ruin(15),
    ),
    "killed": Case(
        passage("b ~ Bernoulli(0.6); alive = alive * b; S += 2 * alive - 1", "S >= 30", before="latent alive = 1"),
        lambda: 0.6**30,
    ),
    "compound_ruin": Case(
        passage(
            "w ~ Exponential(rate = 1); c ~ Compound(Geometric(0.5), Exponential(rate = 2)); S += c - 2 * w", "S > 40"
        ),
        lambda: 0.5 * np.exp(-20),
    ),
    "two_drifts": Case(
        passage("b ~ Bernoulli(0.4 if bad else 0.3); S += 2 * b - 1", "S >= 25", before="bad ~ Bernoulli(1e-5)"),
        lambda: 1e-5 * (2 / 3) ** 25 + (1 - 1e-5) * (3 / 7) ** 25,
    ),
    "random_capital": Case(passage(SIGNS, "S >= u", before="u ~ Poisson(30)"), lambda: np.exp(-30 * 4 / 7)),
    "huge_ruin": Case(passage("b ~ Bernoulli(0.3); S += 1e12 * (2 * b - 1)", "S > 19.5e12"), lambda: (3 / 7) ** 20),
    "tiny_ruin": Case(passage("b ~ Bernoulli(0.3); S += 1e-12 * (2 * b - 1)", "S > 19.5e-12"), lambda: (3 / 7) ** 20),
    "fading": Case(
        passage("b ~ Bernoulli(0.5 / time); S += b", "S >= 10", "tau <= 30"),
        lambda: np.poly(-1 / (2 * np.arange(1, 31) - 1))[10:].sum() * np.prod(1 - 0.5 / np.arange(1, 31)),
    ),
    "ball": Case(
        _plane("[-0.5, -0.5]", "norm(S - [8, 6]) < 2"),
        lambda: _plane_hit([-0.5, -0.5], lambda x, y: (x - 8) ** 2 + (y - 6) ** 2 < 4, 80),
    ),
    "box": Case(
        _plane("[-0.5, 0]", "abs(S[0] - 10) < 2 and abs(S[1] - 5) < 2"),
        lambda: _plane_hit([-0.5, 0], lambda x, y: (abs(x - 10) < 2) & (abs(y - 5) < 2), 150),
    ),
    "bowl": Case(
        _plane("[-0.5, 0]", "S[0] > 12 + 0.1 * S[1]^2"),
        lambda: _plane_hit([-0.5, 0], lambda x, y: x > 12 + 0.1 * y * y, 150, -20),
    ),
    "queue": Case(
        "latent q = 1\nstep { b ~ Bernoulli(0.3); q = max(q + 2 * b - 1, 0) }\nstop full = first(q >= 20)\n"
        "stop empty = first(q == 0)\nestimate p = prob(full < empty)",
        lambda: (7 / 3 - 1) / ((7 / 3) ** 20 - 1),
    ),
}


def _linear_sum(matrix, noise, read, steps):
    """The sd of the sum of read·y over the steps, where y ← matrix y + noise z."""
    weight, variance = np.zeros(len(read)), 0
    for _ in range(steps):
        weight = read + weight @ np.array(matrix)
        variance += np.sum((weight @ np.array(noise)) ** 2)
    return variance**0.5


def _cir_cumulant(z, steps, gain):
    """v ← 0.1 NoncentralChiSquared(4, 6 v) from v = 1, and each step adds gain(z) v to the exponent."""
    slope, level = 0, 0
    for _ in range(steps):
        shrink = 1 - 0.2 * (slope + gain(z))
        level, slope = level - 2 * np.log(shrink), 0.6 * (slope + gain(z)) / shrink
    return level + slope


def _ar_ruin(slope, cost, level, width=0.125):
    """y ← slope y + Normal(0, 1) and S += y - cost, on a grid. The last step is left to the normal tail."""
    ys = np.arange(-4, 12, width)
    kernel = width * stats.norm.pdf(ys[:, None] - slope * ys)
    sums = np.arange(-25, level + width / 2, width)
    mass, total = np.outer(ys == 0, sums == 0).astype(float), 0
    for _ in range(25):
        total += np.sum(mass * sf(level - sums + cost - slope * ys[:, None]))
        moved = kernel @ mass
        mass = np.array([ndimage.shift(row, (y - cost) / width, order=0) for row, y in zip(moved, ys, strict=True)])
        mass[:, -1] /= 2
    return total


def _progeny_tail(mean, level):
    total = np.arange(level + 1, 2000)
    return np.sum(stats.poisson.pmf(total - 1, mean * total) / total)


CIR = "c ~ NoncentralChiSquared(4, 6 * v); v = 0.1 * c"
AR = "latent y = 0\nstep { e ~ Normal(0, 1); y = 0.7 * y + e }"

AFFINE = {
    "ar_sum": Case(
        walk("e ~ Normal(0, 1); y = 0.8 * y + e; S += y", "S at 40 > 170", "latent y = 0"),
        lambda: sf(170 / _linear_sum([[0.8]], [[1]], [1], 40)),
    ),
    "ar_value": Case(f"{AR}\nestimate p = prob(abs(y at 30) > 8)", lambda: 2 * sf(8 * 0.51**0.5)),
    "ar_exit": Case(
        f"{AR}\nstop tau = first(y > 8)\nestimate p = prob(tau <= 50)",
        lambda: gaussian_crossing(0, -10, lambda t: 8, 50, 0.7)[:-1].sum(),
    ),
    "ar_ruin": Case(
        passage("e ~ Normal(0, 1); y = 0.5 * y + e; S += y - 3", "S > 10", before="latent y = 0"),
        lambda: _ar_ruin(0.5, 3, 10),
    ),
    "explosive": Case(
        "latent y = 0\nstep { y ~ Normal(1.1 * y, 1) }\nestimate p = prob(y at 30 > 220)",
        lambda: sf(220 / ((1.21**30 - 1) / 0.21) ** 0.5),
    ),
    "integrated": Case(
        walk("e ~ Normal(0, 1); y += e; S += y", "S at 20 > 320", "latent y = 0"),
        lambda: sf(320 / _linear_sum([[1]], [[1]], [1], 20)),
    ),
    "arma": Case(
        walk(
            "e ~ Normal(0, 1); y = -0.5 * y + e + 0.4 * old; old = e; S += y",
            "S at 30 > 30",
            "latent y = 0; latent old = 0",
        ),
        lambda: sf(30 / _linear_sum([[-0.5, 0.4], [0, 0]], [[1], [1]], [1, 0], 30)),
    ),
    "var": Case(
        walk(
            "e ~ Normal(0, 1, size = 2); y = [[0.5, 0.4], [-0.3, 0.6]] @ y + e; S += y[0] - y[1]",
            "S at 30 > 80",
            "latent y = zeros(2)",
        ),
        lambda: sf(80 / _linear_sum([[0.5, 0.4], [-0.3, 0.6]], np.eye(2), [1, -1], 30)),
    ),
    "cir": Case(
        walk(f"{CIR}; S += v", "S at 20 > 65", "latent v = 1"),
        lambda: tail_by_inversion(lambda z: _cir_cumulant(z, 20, lambda z: z), 65, 0.25),
    ),
    "heston": Case(
        walk(f"{CIR}; x ~ Normal(0, 1); S += sqrt(v) * x - 0.1 * v", "S at 20 > 30", "latent v = 1"),
        lambda: tail_by_inversion(lambda z: _cir_cumulant(z, 20, lambda z: z * z / 2 - 0.1 * z), 30, 0.82),
    ),
    "progeny": Case(
        walk("n ~ Poisson(0.5 * n); S += n", "S at 200 >= 60", "latent n = 1"), lambda: _progeny_tail(0.5, 60)
    ),
    "thinning": Case(
        "latent n = 0\nstep { kept ~ Binomial(n, 0.5); new ~ Poisson(2); n = kept + new }\n"
        "estimate p = prob(n at 30 >= 22)",
        lambda: stats.poisson.sf(21, 4),
    ),
    "growth": Case(
        "latent x = 1\nstep { r ~ Normal(0, 0.1); x = x * exp(r) }\nestimate p = prob(x at 25 > exp(3))", lambda: sf(6)
    ),
}
