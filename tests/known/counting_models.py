"""Runs, counts, multiplicative recursions and sample statistics, each with a closed form or an exact recursion."""

import math
from collections import defaultdict

import numpy as np
from scipy import linalg, stats
from unseen_models import absorbed_within, panels, reflected_passage


def chance_within(start, moves, is_hit, steps):
    """Forward over a finite chain. `moves(state)` gives (next state, chance) pairs."""
    masses, hit = {start: 1.0}, 0.0
    for _ in range(steps):
        later = defaultdict(float)
        for state, mass in masses.items():
            for to, chance in moves(state):
                if is_hit(to):
                    hit += mass * chance
                else:
                    later[to] += mass * chance
        masses = later
    return hit


def shiryaev_roberts():
    y, w = panels(-8, math.log(1e10), 60)
    mean = np.append(0, np.logaddexp(0, y))[:, None] - 0.5
    moves = np.hstack([np.zeros_like(mean), stats.norm.pdf(y - mean) * w])
    return absorbed_within(moves, stats.norm.sf(math.log(1e10) - mean[:, 0]), 200)[0]


def mission():
    down = np.arange(5)
    fails, mends = (8 - down) * 0.001, 1.0 * (down > 0) * 0.5
    rates = np.diag(np.append(-fails - mends, 0)) + np.diag(fails, 1) + np.diag(np.append(mends[1:], 0), -1)
    return linalg.expm(200 * rates)[0, 5]


def hawkes():
    counts, masses = np.arange(301), np.zeros((301, 301))  # by the last count, and the total
    masses[0, 0], hit = 1, 0
    for _ in range(30):
        later = np.zeros_like(masses)
        hit += (masses * stats.poisson.sf(300 - counts[None, :], 1 + 0.5 * counts[:, None])).sum()
        drawn = stats.poisson.pmf(counts[:, None], 1 + 0.5 * counts[None, :]) @ masses
        for count in counts:
            later[count, count:] = drawn[count, : 301 - count]
        masses = later
    return hit


def sample_range():
    x, w = panels(-14, 8, 100)
    above, beyond = stats.norm.sf(x), stats.norm.sf(x + 10)
    return 10 * (w * stats.norm.pdf(x) * above**9 * -np.expm1(9 * np.log1p(-beyond / above))).sum()


def burst_errors(state):
    bad, errors = state
    for now, chance in ((1, 0.8 if bad else 0.01), (0, 0.2 if bad else 0.99)):
        wrong = 0.3 if now else 0.001
        yield from (((now, errors + 1), chance * wrong), ((now, errors), chance * (1 - wrong)))


def stockouts(state):
    stock, short = state
    stock = 20 if stock <= 6 else stock
    for demand in range(stock + 1):
        yield (stock - demand, short), stats.poisson.pmf(demand, 4)
    yield (0, short + 1), stats.poisson.sf(stock, 4)


def kesten():
    y, w = panels(-6, math.log(1e7), 80)
    mean = np.append(0, np.logaddexp(0, y))[:, None] - 0.2
    moves = np.hstack([np.zeros_like(mean), stats.norm.pdf(y, mean, 0.5) * w])
    return absorbed_within(moves, stats.norm.sf(math.log(1e7), mean[:, 0], 0.5), 100)[0]


def arch():
    y, w = panels(-30, math.log(1e8), 200)  # the log of the square
    variance = 1 + 0.5 * np.append(0, np.exp(y))[:, None]
    moves = np.hstack([0 * variance, stats.chi2.pdf(np.exp(y) / variance, 1) * np.exp(y) / variance * w])
    return absorbed_within(moves, stats.chi2.sf(1e8 / variance[:, 0], 1), 100)[0]


COUNTING = {
    "ARCH": (
        """
        latent x = 0
        step { z ~ Normal(0, 1); x = sqrt(1 + 0.5 * x^2) * z }
        stop big = first(abs(x) > 1e4)
        estimate p = prob(big <= 100)""",
        arch,
    ),
    "drawdown in percent": (
        """
        latent price = 100
        latent peak = 100
        step { r ~ Normal(0.002, 0.01); price *= exp(r); peak = max(peak, price) }
        stop crash = first(price / peak < 0.6)
        estimate p = prob(crash <= 250)""",
        lambda: reflected_passage(-0.2, -100 * math.log(0.6), 250),
    ),
    "Shiryaev-Roberts": (
        """
        latent R = 0
        step { x ~ Normal(0, 1); R = (1 + R) * exp(x - 0.5) }
        stop alarm = first(R > 1e10)
        estimate p = prob(alarm <= 200)""",
        shiryaev_roberts,
    ),
    "longest run": (
        """
        latent run = 0
        latent longest = 0
        step { heads ~ Bernoulli(0.5); run = (run + 1) * heads; longest = max(longest, run) }
        estimate p = prob(longest at 200 >= 40)""",
        lambda: chance_within(0, lambda run: [(run + 1, 0.5), (0, 0.5)], lambda run: run == 40, 200),
    ),
    "coupons": (
        """
        latent have = 0
        step { new ~ Bernoulli(1 - have / 20); have += new }
        estimate p = prob(have at 500 < 20)""",
        lambda: sum((-1) ** (k + 1) * math.comb(20, k) * (1 - k / 20) ** 500 for k in range(1, 21)),
    ),
    "Polya's urn": (
        """
        latent red = 10
        latent all = 30
        step { drawn ~ Bernoulli(red / all); red += drawn; all += 1 }
        estimate p = prob(red at 100 >= 102)""",
        lambda: stats.betabinom(100, 10, 20).pmf(np.arange(92, 101)).sum(),
    ),
    "time in the red": (
        """
        latent S = 0
        latent days = 0
        step { up ~ Bernoulli(0.75); S += 2 * up - 1; days += 1 if S < 0 else 0 }
        estimate p = prob(days at 150 >= 100)""",
        lambda: chance_within(
            (0, 0),
            lambda s: [((s[0] + d, s[1] + (s[0] + d < 0)), p) for d, p in ((1, 0.75), (-1, 0.25))],
            lambda s: s[1] >= 100,
            150,
        ),
    ),
    "Parisian ruin": (
        """
        latent S = 12
        latent spell = 0
        step { up ~ Bernoulli(0.7); S += 2 * up - 1; spell = spell + 1 if S < 0 else 0 }
        stop ruin = first(spell >= 30)
        estimate p = prob(ruin <= 200)""",
        lambda: chance_within(
            (12, 0),
            lambda s: [((s[0] + d, (s[1] + 1) * (s[0] + d < 0)), p) for d, p in ((1, 0.7), (-1, 0.3))],
            lambda s: s[1] >= 30,
            200,
        ),
    ),
    "mission in real time": (
        """
        latent down = 0
        walk clock = 0
        step {
          let failing = (8 - down) * 0.001
          let mending = 0.5 if down > 0 else 0
          wait ~ Exponential(rate = failing + mending)
          fails ~ Bernoulli(failing / (failing + mending))
          clock += wait
          down += 2 * fails - 1
        }
        stop lost = first(down >= 5)
        stop over = first(clock > 200)
        estimate p = prob(lost < over)""",
        mission,
    ),
    "self-exciting claims": (
        """
        latent n = 0
        walk total = 0
        step { n ~ Poisson(1 + 0.5 * n); total += n }
        estimate p = prob(total at 30 > 300)""",
        hawkes,
    ),
    "t statistic": (
        """
        x ~ Normal(0, 1, size = 10)
        let m = sum(x) / 10
        estimate p = prob(m / sqrt(sum((x - m)^2) / 90) > 25)""",
        lambda: stats.t(9).sf(25),
    ),
    "spurious correlation": (
        """
        x ~ Normal(0, 1, size = 20)
        y ~ Normal(0, 1, size = 20)
        estimate p = prob(sum(x * y) / sqrt(sum(x^2) * sum(y^2)) > 0.93)""",
        lambda: stats.t(19).sf(0.93 * math.sqrt(19 / (1 - 0.93**2))),
    ),
    "4,096 corners": (
        "x ~ Normal(0, 1, size = 12); estimate p = prob(min(abs(x)) > 1.3)",
        lambda: (2 * stats.norm.sf(1.3)) ** 12,
    ),
    "nearly singular matrix": (  # its determinant has the Laplace law
        "a ~ Normal(0, 1, size = 4); estimate p = prob(abs(a[0] * a[3] - a[1] * a[2]) < 1e-8)",
        lambda: -math.expm1(-1e-8),
    ),
    "sample range": ("x ~ Normal(0, 1, size = 10); estimate p = prob(max(x) - min(x) > 10)", sample_range),
    "sample median": (
        "x ~ Normal(0, 1, size = 21); estimate p = prob(sum(x > 1.7) >= 11)",
        lambda: stats.binom.sf(10, 21, stats.norm.sf(1.7)),
    ),
    "F ratio": (
        "x ~ Normal(0, 1, size = 5); y ~ Normal(0, 1, size = 12); estimate p = prob(sum(x^2) / 5 > 80 * sum(y^2) / 12)",
        lambda: stats.f(5, 12).sf(80),
    ),
    "burst errors": (
        """
        latent bad = 0
        walk errors = 0
        step { bad ~ Bernoulli(0.8 if bad == 1 else 0.01); e ~ Bernoulli(0.3 if bad == 1 else 0.001); errors += e }
        estimate p = prob(errors at 255 >= 55)""",
        lambda: chance_within((0, 0), burst_errors, lambda s: s[1] >= 55, 255),
    ),
    "stockouts": (
        """
        latent stock = 20
        latent short = 0
        step {
          let filled = 20 if stock <= 6 else stock
          demand ~ Poisson(4)
          short += 1 if demand > filled else 0
          stock = max(filled - demand, 0)
        }
        estimate p = prob(short at 52 >= 7)""",
        lambda: chance_within((20, 0), stockouts, lambda s: s[1] >= 7, 52),
    ),
    "perpetuity": (
        """
        latent X = 0
        step { A ~ LogNormal(-0.2, 0.5); X = A * (X + 1) }
        stop big = first(X > 1e7)
        estimate p = prob(big <= 100)""",
        kesten,
    ),
    "near collision": (
        "a ~ Normal(0, 1, size = 3); b ~ Normal(1, 1, size = 3); estimate p = prob(sum((a - b)^2) < 1e-5)",
        lambda: stats.ncx2(3, 1.5).cdf(5e-6),
    ),
    "gamma share": (
        "a ~ Gamma(2, scale = 1); b ~ Gamma(30, scale = 1); estimate p = prob(a / (a + b) > 0.6)",
        lambda: stats.beta(2, 30).sf(0.6),
    ),
    "two limits in a row": (
        """
        latent streak = 0
        step { x ~ Normal(0, 1); streak = streak + 1 if x > 3 else 0 }
        stop signal = first(streak >= 4)
        estimate p = prob(signal <= 500)""",
        lambda: chance_within(0, lambda k: [(k + 1, stats.norm.sf(3)), (0, stats.norm.cdf(3))], lambda k: k == 4, 500),
    ),
}
