"""Models from many fields, each with an answer below 1e-7 that is computed without simulation."""

import numpy as np
from scipy import special, stats


def panels(low, high, count):
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = np.linspace(low, high, count + 1)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def absorbed_within(moves, hits, steps):
    chance = np.zeros(len(hits))
    for _ in range(steps):
        chance = hits + moves @ chance
    return chance


def absorbed_ever(moves, hits):
    """By summing the series with repeated squaring, in which nothing cancels."""
    for _ in range(40):
        hits, moves = hits + moves @ hits, moves @ moves
    return hits


def race(start, rates, is_hit, is_lost):
    """P(hit before lost) for a jump chain. `rates(state)` gives (next state, rate) pairs."""
    states, index = [start], {start: 0}
    entries = []
    for state in states:
        options = [(to, rate) for to, rate in rates(state) if rate > 0]
        for to, rate in options:
            if not is_hit(to) and not is_lost(to) and to not in index:
                index[to] = len(states)
                states.append(to)
            entries.append((index[state], to, rate / sum(rate for _, rate in options)))
    moves, hits = np.zeros((len(states), len(states))), np.zeros(len(states))
    for row, to, chance in entries:
        if is_hit(to):
            hits[row] += chance
        elif not is_lost(to):
            moves[row, index[to]] += chance
    return absorbed_ever(moves, hits)[0]


def reflected_passage(drift, barrier, steps):
    """For x = max(x + Normal(drift, 1), 0) from 0."""
    x, w = panels(0, barrier, 30)
    start = np.append(0, x)[:, None]
    moves = np.hstack([stats.norm.cdf(-start - drift), stats.norm.pdf(x - start - drift) * w])
    return absorbed_within(moves, stats.norm.sf(barrier - start[:, 0] - drift), steps)[0]


def repairable_system():
    def rates(down):
        fails = [
            (tuple(d + (i == j) for j, d in enumerate(down)), (4 - down[i]) * rate)
            for i, rate in enumerate([1e-4, 2e-4, 3e-4])
        ]
        first = next(i for i, d in enumerate(down) if d)
        return [*fails, (tuple(d - (j == first) for j, d in enumerate(down)), 1.0)]

    return race((1, 0, 0), rates, lambda down: max(down) >= 4, lambda down: not any(down))


def three_stations():
    def rates(jobs):
        a, b, c = jobs
        return [
            ((a + 1, b, c), 0.08),
            ((a - 1, b + 1, c), 0.3 * (a > 0)),
            ((a, b - 1, c + 1), 0.3 * (b > 0)),
            ((a, b, c - 1), 0.32 * (c > 0)),
        ]

    return race((1, 0, 0), rates, lambda jobs: sum(jobs) >= 18, lambda jobs: not any(jobs))


def double_well():
    x, w = panels(-2.2, 0.5, 40)
    start = np.append(-1, x)[:, None]
    mean = start + 0.05 * (start - start**3) * 4
    moves = np.hstack([np.zeros_like(start), stats.norm.pdf(x, mean, 0.07) * w])
    return absorbed_within(moves, stats.norm.sf(0.5, mean[:, 0], 0.07), 200)[0]


def reed_frost():
    size, escape = 150, 1 - 0.003
    reach = np.zeros((size + 1, size + 2))  # by susceptibles left and new cases
    reach[size, 1] = 1
    total = 0.0
    for left in range(size, size - 50, -1):
        for cases in np.flatnonzero(reach[left, 1:]) + 1:
            new = np.arange(1, left + 1)
            chances = reach[left, cases] * stats.binom.pmf(new, left, 1 - escape**cases)
            total += chances[left - new <= size - 50].sum()
            reach[left - new, new] += chances
    return total


def fixation():
    copies = np.arange(1, 200)
    share = copies * 0.95 / (copies * 0.95 + 200 - copies)
    return absorbed_ever(stats.binom.pmf(copies, 200, share[:, None]), share**200)[0]


def extinction():
    sizes = np.arange(1, 200)
    mean = sizes * np.exp(0.6 * (1 - sizes / 42))
    return absorbed_within(stats.poisson.pmf(sizes, mean[:, None]), np.exp(-mean), 100)[41]


def credit_portfolio():
    z, w = panels(-12, 0, 60)
    default = stats.norm.cdf((stats.norm.ppf(0.01) - 0.3 * z) / np.sqrt(0.91))
    return float((stats.binom.sf(34, 100, default) * stats.norm.pdf(z)) @ w)


def beam():
    (z, w), (v, u) = panels(-10, 6, 40), panels(1e-9, 1.6, 80)
    capacity = np.exp(5.7 + 0.08 * z)[:, None] * v
    return float((w * stats.norm.pdf(z)) @ stats.gumbel_r.sf(capacity, 40, 6) @ (u * stats.weibull_min.pdf(v, 14)))


def stochastic_volatility():
    z, w = special.roots_hermitenorm(48)
    total = 0.0
    for first, weight in zip(z, w, strict=True):
        h, variance, mass = np.array([0.5 * first]), np.exp([0.5 * first]), np.array([weight])
        for _ in range(3):
            h = (0.8 * h[:, None] + 0.5 * z).ravel()
            variance, mass = np.repeat(variance, len(z)) + np.exp(h), np.outer(mass, w).ravel()
        total += mass @ stats.norm.cdf(-30 / np.sqrt(variance))
    return total / w.sum() ** 4


def knock_in():
    x, w = panels(-8, 50, 58)
    alive, crossed = stats.norm.pdf(x), 0.0
    below, v = panels(-16, -8, 8)
    for left in range(38, -1, -1):
        landing = (alive * w) @ stats.norm.pdf(below - x[:, None])
        crossed += (landing * v) @ stats.norm.sf(18 - below, scale=np.sqrt(left)) if left else 0
        alive = (alive * w) @ stats.norm.pdf(x - x[:, None])
    return float(crossed)


def buffer_overflow():
    """By uniformisation: events come at rate 3, and the 50 time units hold a Poisson number of them."""
    moves = np.eye(28, k=1) / 3 + 2 * np.eye(28, k=-1) / 3
    moves[0, 0] = 2 / 3
    chance, hits, total = np.zeros(28), np.eye(28)[-1] / 3, 0.0
    for events in range(1, 400):
        chance = hits + moves @ chance
        total += stats.poisson.pmf(events, 150) * chance[0]
    return total


def fading_channel():
    """Both branches of a Rician diversity receiver fade at once: a noncentral chi-squared law."""
    return stats.ncx2.cdf(0.02, 4, 18)


KINDS = {
    "repairable system": (
        """
        let failure = [1e-4, 2e-4, 3e-4]
        latent down = [1, 0, 0]
        step {
          let rates = (4 - down) * failure
          what ~ Categorical(weights = [rates[0], rates[1], rates[2], 1])
          if what < 3 { down[what] += 1 }
          else if down[0] > 0 { down[0] -= 1 } else if down[1] > 0 { down[1] -= 1 } else { down[2] -= 1 }
        }
        stop lost = first(max(down) >= 4)
        stop mended = first(sum(down) == 0)
        estimate p = prob(lost < mended)""",
        repairable_system,
    ),
    "three stations": (
        """
        let moves = [[1, 0, 0], [-1, 1, 0], [0, -1, 1], [0, 0, -1]]
        latent jobs = [1, 0, 0]
        step {
          move ~ Categorical(weights = [0.08, 0.3 * (jobs[0] > 0), 0.3 * (jobs[1] > 0), 0.32 * (jobs[2] > 0)])
          jobs += moves[move]
        }
        stop full = first(sum(jobs) >= 18)
        stop idle = first(sum(jobs) == 0)
        estimate p = prob(full < idle)""",
        three_stations,
    ),
    "double well": (
        """
        latent x = -1
        step { kick ~ Normal(0, 0.07); x += 0.05 * 4 * (x - x^3) + kick }
        stop over = first(x > 0.5)
        estimate p = prob(over <= 200)""",
        double_well,
    ),
    "false alarm of a CUSUM chart": (
        """
        latent score = 0
        step { x ~ Normal(0, 1); score = max(score + x - 0.5, 0) }
        stop alarm = first(score > 22)
        estimate p = prob(alarm <= 1000)""",
        lambda: reflected_passage(-0.5, 22, 1000),
    ),
    "drawdown": (
        """
        latent level = 0
        latent peak = 0
        step { gain ~ Normal(0.3, 1); level += gain; peak = max(peak, level) }
        stop fall = first(peak - level > 32)
        estimate p = prob(fall <= 250)""",
        lambda: reflected_passage(-0.3, 32, 250),
    ),
    "large outbreak below the threshold": (
        """
        latent susceptible = 150
        latent cases = 1
        step { cases ~ Binomial(susceptible, 1 - (1 - 0.003)^cases); susceptible -= cases }
        stop large = first(susceptible <= 100)
        stop over = first(cases == 0)
        estimate p = prob(large < over)""",
        reed_frost,
    ),
    "fixation of a harmful allele": (
        """
        latent copies = 1
        step { copies ~ Binomial(200, copies * 0.95 / (copies * 0.95 + 200 - copies)) }
        stop fixed = first(copies == 200)
        stop gone = first(copies == 0)
        estimate p = prob(fixed < gone)""",
        fixation,
    ),
    "extinction": (
        """
        latent animals = 42
        step { animals ~ Poisson(animals * exp(0.6 * (1 - animals / 42))) }
        stop extinct = first(animals == 0)
        estimate p = prob(extinct <= 100)""",
        extinction,
    ),
    "credit portfolio": (
        """
        economy ~ Normal(0, 1)
        own ~ Normal(0, 1, size = 100)
        let defaults = sum(0.3 * economy + sqrt(0.91) * own < normal_quantile(0.01))
        estimate p = prob(defaults >= 35)""",
        credit_portfolio,
    ),
    "beam under wind": (
        """
        strength ~ LogNormal(5.7, 0.08)
        section ~ Weibull(14, 1)
        load ~ Gumbel(40, 6)
        estimate p = prob(strength * section < load)""",
        beam,
    ),
    "stochastic volatility": (
        """
        latent h = 0
        walk gain = 0
        step { h ~ Normal(0.8 * h, 0.5); z ~ Normal(0, 1); gain += exp(h / 2) * z }
        estimate p = prob(gain at 4 < -30)""",
        stochastic_volatility,
    ),
    "down, then far up": (
        """
        walk price = 0
        step { z ~ Normal(0, 1); price += z }
        stop knocked = first(price < -8)
        estimate p = prob(knocked <= 40 and price at 40 > 18)""",
        knock_in,
    ),
    "buffer overflow in real time": (
        """
        latent queue = 0
        walk clock = 0
        step {
          wait ~ Exponential(rate = 1 + 2 * (queue > 0))
          arrival ~ Bernoulli(1 / (1 + 2 * (queue > 0)))
          clock += wait
          queue += 1 if arrival else -1
        }
        stop full = first(queue >= 28)
        stop closed = first(clock > 50)
        estimate p = prob(full < closed)""",
        buffer_overflow,
    ),
    "deep fade": (
        """
        branch ~ Normal([3, 0, 3, 0], 1)
        estimate p = prob(10 * log(norm(branch)^2) / log(10) < 10 * log(0.02) / log(10))""",
        fading_channel,
    ),
}
