"""Models whose answers come from closed forms or quadrature. Between them they take every method and query."""

from __future__ import annotations

import math
from typing import NamedTuple

from scipy import integrate, optimize, special, stats

normal = stats.norm


class Known(NamedTuple):
    name: str
    method: str
    prelude: str
    query: str
    truth: float
    samples: int | None = None  # without it, the run stops at a requested error
    result: str = "answer"

    @property
    def text(self) -> str:
        return f"{self.prelude}\nestimate answer = {self.query}"


def walk(law: str) -> str:
    return f"walk S = 0; step {{ x ~ {law}; S += x }}"


def _quantile_given_distress(level: float) -> float:
    def joint(point: float) -> float:
        return integrate.quad(lambda x: normal.pdf(x) * normal.cdf((point - 0.6 * x) / 0.8), 4, 12, epsabs=0)[0]

    return optimize.brentq(lambda point: joint(point) / normal.sf(4) - level, 0, 9)


NORMAL, PAIR = "x ~ Normal(0, 1)", "x ~ Normal(0, 1); y ~ Normal(0, 1)"
GAUSSIAN, CAUCHY = walk("Normal(0, 1)"), walk("Cauchy(0, 1)")
UNCERTAIN = """rate ~ Uniform(0.5, 0.8); walk reserve = 50
step { wait ~ Exponential(rate = rate); claim ~ Exponential(mean = 1); reserve += wait - claim }
stop ruin = first(reserve < 0)"""
UNCERTAIN_RUIN = integrate.quad(lambda rate: rate * math.exp(-50 * (1 - rate)), 0.5, 0.8, epsabs=0)[0] / 0.3
RUIN = """walk reserve = 50
step { wait ~ Exponential(rate = 1); claim ~ Exponential(mean = 1); reserve += 1.25 * wait - claim }
stop ruin = first(reserve < 0)"""
QUEUE = """latent jobs = 1
step { arrival ~ Bernoulli(0.3); jobs += 2 * arrival - 1 }
stop full = first(jobs >= 20); stop empty = first(jobs <= 0)"""
MEMORY = "latent x = 0; step { x ~ Normal(0.8 * x, 1) }"
RECORD = "latent top = 0; step { x ~ Normal(0, 1); top = max(top, x) }"
JUMPS = """latent x = 25; walk lost = 0
transitions { rate 1 { lost += x >= 20; x += x < 20 }; rate 2 when x > 0 { x -= 1 } }"""
BIRTHS = "latent x = 0; transitions { rate 5 { x += 1 }; rate x { x -= 1 } }; stop high = first(x == 25)"
SPILL = """latent on = 1; walk level = 0
transitions { rate 2 when on { on = 0 }; rate 1 when not on { on = 1 }; flow level += 1 if on else -1 }
stop spill = first(level >= 15)"""
PARTS = """latent down = zeros(4)
transitions { for i in range(4) { rate (3 - down[i]) / 1000 { down[i] += 1 }; rate down[i] { down[i] -= 1 } } }"""
WAIT = "latent w = 0; step { s ~ Exponential(rate = 2); gap ~ Exponential(rate = 1); w = max(w + s - gap, 0) }"

FULL = 2.0**-21 / (1 - 2.0**-21)
CLIMB = sum(stats.poisson.cdf(k, 5) / (5 * stats.poisson.pmf(k, 5)) for k in range(25))
OVERFLOW = (7 / 3 - 1) / ((7 / 3) ** 20 - 1)
MEMORY_TAIL = normal.sf(9 / math.sqrt((1 - 0.64**20) / 0.36))
PRODUCT_TAIL = integrate.quad(special.k0, 15, 80, epsabs=0)[0] / math.pi
CAUCHY_TAIL = stats.cauchy.sf(1e5, scale=10)

SCALED = "param s = 2; param b = 12; x ~ Normal(0, s); estimate p = prob(x > b)"
DESKS = "x ~ Normal(0, [1, 2])"
DRIFTING = "param drift = 1; walk S = 0; step { x ~ Normal(0, 1); S += drift + x }; estimate p = prob(S at 25 > 55)"
JOINED = "x ~ Joint(Flipped(ClaytonCopula(2, 2)), Exponential(mean = 1))"
TAIL_MEAN = normal.pdf(normal.isf(1e-6)) / 1e-6
_EDGE = stats.poisson.ppf(0.9999, 0.5)
COUNT_SHORTFALL = _EDGE + sum(stats.poisson.sf(_EDGE + k, 0.5) for k in range(30)) / 1e-4

KNOWN = [
    Known("ruin", "auto", RUIN, "prob(ruin < inf)", 0.8 * math.exp(-10)),
    Known("two-sided sum", "auto", GAUSSIAN, "prob(abs(S at 25) > 30)", 2 * normal.sf(6)),
    Known("lattice sum", "auto", walk("Bernoulli(0.1)"), "prob(S at 100 >= 40)", stats.binom.sf(39, 100, 0.1)),
    Known("heavy sum", "auto", CAUCHY, "prob(S at 10 > 1e5)", CAUCHY_TAIL),
    Known("queue", "auto", QUEUE, "prob(full < empty)", OVERFLOW, samples=20_000),
    Known("product", "auto", PAIR, "prob(x * y > 15)", PRODUCT_TAIL),
    Known("record", "auto", RECORD, "prob(top at 30 > 6)", -math.expm1(30 * normal.logcdf(6))),
    Known("common event", "auto", NORMAL, "prob(x > 1)", normal.sf(1)),
    Known("rare given rare", "auto", NORMAL, "prob(x > 6 given x > 5)", normal.sf(6) / normal.sf(5)),
    Known("stop loss", "auto", GAUSSIAN, "expect(max(S at 25 - 25, 0))", 5 * (normal.pdf(5) - 5 * normal.sf(5))),
    Known("skewed mean", "auto", NORMAL, "expect(exp(x))", math.exp(0.5)),
    Known("steep mean", "auto", NORMAL, "expect(exp(4 * x))", math.exp(8)),
    Known("shortfall", "auto", GAUSSIAN, "expect(S at 25 given S at 25 > 25)", 5 * normal.pdf(5) / normal.sf(5)),
    Known(
        "value at risk", "auto", walk("Exponential(rate = 1)"), "quantile(S at 10, 1 - 1e-6)", stats.gamma.isf(1e-6, 10)
    ),
    Known("lattice quantile", "auto", "k ~ Poisson(300)", "quantile(k, 0.9999)", stats.poisson.ppf(0.9999, 300)),
    Known("CoVaR", "auto", PAIR, "quantile(0.6 * x + 0.8 * y given x > 4, 0.95)", _quantile_given_distress(0.95)),
    Known("few hits", "naive", NORMAL, "prob(x > 3)", normal.sf(3), samples=30_000),
    Known("ratio", "naive", PAIR, "expect(x given x + y > 2)", normal.pdf(2**0.5) / normal.sf(2**0.5) / 2**0.5),
    Known("plain quantile", "naive", NORMAL, "quantile(x, 0.99)", normal.ppf(0.99)),
    Known("late wait", "onset", WAIT, "prob(w at 300 > 15)", 0.5 * math.exp(-15)),
    Known("uncertain rate", "auto", UNCERTAIN, "prob(ruin < inf)", UNCERTAIN_RUIN),
    Known(
        "t statistic", "histograms", "x ~ Normal(0, 1, size = 16)", "prob(4 * mean(x) / sd(x) > 8)", stats.t.sf(8, 15)
    ),
    Known("autoregression", "tilt", MEMORY, "prob(x at 20 > 9)", MEMORY_TAIL),
    Known("circle", "mixture", PAIR, "prob(x^2 + y^2 > 40)", math.exp(-20)),
    Known("either", "partition", PAIR, "prob(x > 5 or y > 5.2)", -math.expm1(normal.logcdf([5, 5.2]).sum())),
    Known("heavy sum", "big-jump", CAUCHY, "prob(S at 10 > 1e5)", CAUCHY_TAIL),
    Known("moderate heavy sum", "conditional", CAUCHY, "prob(S at 10 > 200)", stats.cauchy.sf(200, scale=10)),
    Known("autoregression", "doob", MEMORY, "prob(x at 20 > 9)", MEMORY_TAIL),
    Known("autoregression", "duo", MEMORY, "prob(x at 20 > 9)", MEMORY_TAIL),
    Known("queue", "duo-ce", QUEUE, "prob(full < empty)", OVERFLOW),
    Known("product", "likely-paths", PAIR, "prob(x * y > 15)", PRODUCT_TAIL),
    Known("queue", "splitting", QUEUE, "prob(full < empty)", OVERFLOW),
    Known("wedge", "splitting", PAIR, "prob(x / abs(y) > 1e4)", math.atan(1e-4) / math.pi),
    Known("jumps at a time", "auto", BIRTHS, "prob(x at 1 >= 18)", stats.poisson.sf(17, -5 * math.expm1(-1)), 20_000),
    Known("a flow", "auto", SPILL, "prob(spill < inf)", math.exp(-15)),
    Known("steady share", "auto", JUMPS, "prob(x at steady == 20)", FULL, samples=40_000),
    Known("steady share", "rates", PARTS, "prob(max(down) at steady == 3)", 1 - (1 - 1001.0**-3) ** 4),
    Known("long-run rate", "auto", JUMPS, "long_run_rate(lost)", FULL, samples=40_000),
    Known("mean time", "auto", BIRTHS, "expect(high)", CLIMB, samples=40_000),
    Known("steady mean, no atom", "auto", MEMORY, "expect((x at steady)^2)", 1 / 0.36),
    Known("steady tail, no atom", "auto", MEMORY, "prob(x at steady > 3)", normal.sf(1.8)),
    Known("steady quantile", "auto", WAIT, "quantile(w at steady, 0.9999)", math.log(5000)),
    Known("shortfall", "auto", SCALED, "shortfall(x, 1 - 1e-6)", 2 * TAIL_MEAN),
    Known("shortfall, lattice", "auto", "n ~ Poisson(0.5)", "shortfall(n, 0.9999)", COUNT_SHORTFALL),
    Known("shortfall, no variance", "auto", "x ~ Pareto(1.5, 1)", "shortfall(x, 0.999)", 300),
    Known("contribution", "auto", DESKS, "contribution(x, sum(x), 1 - 1e-6)", TAIL_MEAN / 5**0.5, result="answer[0]"),
    Known(
        "vector",
        "auto",
        DESKS,
        "expect(x + 5 given x[1] > 10)",
        5 + 2 * normal.pdf(5) / normal.sf(5),
        result="answer[1]",
    ),
    Known("ratio", "auto", f"{SCALED}; estimate q = prob(x > 10)", "p / q", normal.sf(6) / normal.sf(5)),
    Known("derivative, score", "auto", SCALED, "derivative(p, s)", 3 * normal.pdf(6)),
    Known("derivative, threshold", "auto", SCALED, "derivative(p, b)", -normal.pdf(6) / 2),
    Known(
        "derivative, quantile",
        "auto",
        f"{SCALED}; estimate q = quantile(x, 1e-6)",
        "derivative(q, s)",
        normal.ppf(1e-6),
    ),
    Known("derivative, differences", "auto", DRIFTING, "derivative(p, drift)", 5 * normal.pdf(6)),
    Known("copula", "auto", JOINED, "prob(min(x) > 20)", (2 * math.exp(40) - 1) ** -0.5),
]
