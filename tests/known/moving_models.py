"""Models with steps, each with an answer that is computed without simulation."""

import numpy as np
from scipy import interpolate, stats
from unseen_models import absorbed_ever, absorbed_within, panels


def passage(mean_after, law, low, high, start, steps, count=40):
    """P(x passes `high` within `steps`) for x = mean_after(x) + noise. Nothing that falls below `low` returns."""
    x, w = panels(low, high, count)
    mean = mean_after(np.append(start, x))[:, None]
    moves = np.hstack([np.zeros_like(mean), law.pdf(x - mean) * w])
    return absorbed_within(moves, law.sf(high - mean[:, 0]), steps)[0]


def three_species():
    """The logs are a Gaussian vector autoregression."""
    drift, spread = np.array([[0.8, 0.1, 0], [0, 0.7, 0.2], [-0.1, 0, 0.9]]), np.zeros((3, 3))
    for _ in range(30):
        spread = drift @ spread @ drift.T + 0.01 * np.eye(3)
    return stats.norm.sf(np.log(15) / np.sqrt(spread.sum()))


def garch_crash():
    logs, (u, w) = np.linspace(np.log(0.3), 9, 300), panels(0, 1, 30)
    h = np.exp(logs)[:, None]
    edge = np.maximum(-20 / np.sqrt(h), -11)
    z, weights = edge + (11 - edge) * u, (11 - edge) * w
    after, weights = np.log(0.05 + (0.85 + 0.08 * z * z) * h).clip(logs[0], logs[-1]), weights * stats.norm.pdf(z)
    chance = at_once = stats.norm.cdf(-20 / np.sqrt(h[:, 0])) + 1e-200
    for _ in range(249):
        chance = at_once + (np.exp(interpolate.PchipInterpolator(logs, np.log(chance))(after)) * weights).sum(axis=1)
    return np.exp(np.interp(0, logs, np.log(chance)))


def heston_nandi():
    """Its generating function is exp(a + b h), inverted along a line through the tail."""
    t, w = panels(0, 8, 100)
    s, a, b = -0.35 + 1j * t, 0, 0
    for _ in range(60):
        shrink = 1 - 0.1 * b
        a, b = a + 0.1 * b - np.log(shrink) / 2, b * (0.8 + 0.05) + (s - 0.1 * b) ** 2 / (2 * shrink)
    return -float((np.exp(a + b + 65 * s) / s).real @ w) / np.pi


def long_stochastic_volatility():
    """Given the volatilities the gain is normal, so its characteristic function is a product along their chain."""
    (h, v), (t, w) = panels(-5, 6, 55), panels(0, 1.8, 60)
    moves, damping = stats.norm.pdf(h, 0.9 * h[:, None], 0.2) * v, np.exp(-np.outer(t * t / 2, np.exp(h)))
    mass = stats.norm.pdf(h, 0, 0.2) * v * damping
    for _ in range(49):
        mass = mass @ moves * damping
    return 0.5 - (np.sin(60 * t) / t * mass.sum(axis=1)) @ w / np.pi


def asian():
    """The sum of the prices is R(1 + R(1 + ...)), whose log is a chain of its own."""
    x, w = panels(-1, 6, 100)
    moves, density = stats.norm.pdf(x, np.log1p(np.exp(x))[:, None], 0.05), stats.norm.pdf(x, 0, 0.05)
    for _ in range(28):
        density = (density * w) @ moves
    return (density * w) @ stats.norm.sf(np.log(30 * 2.6), np.log1p(np.exp(x)), 0.05)


def knock_out():
    x, w = panels(np.log(0.95), 0.95, 50)
    moves, density = stats.norm.pdf(x, x[:, None], 0.02), stats.norm.pdf(x, 0, 0.02)
    for _ in range(48):
        density = (density * w) @ moves
    return (density * w) @ (stats.norm.sf(np.log(2.1), x, 0.02) - stats.norm.sf(0.95, x, 0.02))


def band():
    x, w = panels(-3, 3, 8)
    moves = stats.norm.pdf(x, x[:, None]) * w
    return (stats.norm.pdf(x) * w) @ np.linalg.matrix_power(moves, 299).sum(axis=1)


def there_and_back():
    """By reflection, up to 25 and then down to -25 is a passage to 75; that is twice a binomial tail."""
    return 2 * stats.binom.sf((150 + 75) // 2, 150, 0.5)


def ten_components():
    moves = np.zeros((5, 11))
    for down in range(5):
        still = stats.binom.pmf(range(down + 1), down, 0.5)
        moves[down] = np.convolve(still, stats.binom.pmf(range(11 - down), 10 - down, 1e-3))
    return absorbed_within(moves[:, :5], moves[:, 5:].sum(axis=1), 100)[0]


def chain_binomial():
    """Forward over (cases so far, infectious)."""
    mass, total, counts = np.zeros((60, 60)), 0.0, np.arange(60)
    mass[2, 2] = 1
    stay = stats.binom.pmf(counts, counts[:, None], 0.5)
    new = stats.binom.pmf(counts, 2000 - counts[:, None, None], 1 - np.exp(-1e-4 * counts[:, None]))
    beyond = stats.binom.sf(59 - counts[:, None], 2000 - counts[:, None], 1 - np.exp(-1e-4 * counts))
    for _ in range(30):
        total += (mass * beyond).sum()
        after = np.zeros((120, 120))
        for k in range(60):
            after[k : k + 60, k : k + 60] += (mass * new[:, :, k]) @ stay
        mass = after[:60, :60]
    return total


def total_progeny():
    """The Borel law."""
    sizes = np.arange(150, 3000)
    return (stats.poisson.pmf(sizes - 1, 0.6 * sizes) / sizes).sum()


def dying_line():
    sizes = np.arange(1, 40)
    return absorbed_ever(stats.poisson.pmf(sizes, 0.8 * sizes[:, None]), stats.poisson.sf(39, 0.8 * sizes))[0]


def heavy_autoregression():
    edges = np.sinh(np.linspace(-np.arcsinh(900), np.arcsinh(300), 1500))
    x = np.append(0, (edges[1:] + edges[:-1]) / 2)[:, None]
    tails = stats.t.sf(edges - 0.8 * x, 4)
    return absorbed_within(np.hstack([0 * x, -np.diff(tails)]), tails[:, -1], 30)[0]


def heavy_ruin():
    """The ladder heights of a walk that falls by at most 1 have the law of the claims' tail."""
    tail = (2.0 + np.arange(200_000)) ** -3.5
    heights, beyond = tail[1:] / (1 - tail[0]), np.cumsum(tail[:0:-1])[::-1] / (1 - tail[0])
    ruin = np.zeros(1001)  # of a climb by more than each level; a ladder step is 1 or more
    for level in range(1001):
        ruin[level] = beyond[level] + heights[:level] @ ruin[:level][::-1]
    return ruin[1000]


def mixed_shocks():
    class Shock:
        pdf = staticmethod(lambda x: 0.99 * stats.norm.pdf(x) + 0.01 * stats.norm.pdf(x, 0, 3))
        sf = staticmethod(lambda x: 0.99 * stats.norm.sf(x) + 0.01 * stats.norm.sf(x, 0, 3))

    return passage(lambda x: 0.5 * x + np.tanh(x) / 4, Shock, -20, 18, 0, 40)


def batch_queue():
    """Batches are geometric, and their number is Poisson."""
    work = np.arange(200)
    arrivals = sum(stats.poisson.pmf(k, 0.6) * stats.nbinom.pmf(work - k, k, 0.5) for k in range(1, 60))
    arrivals[0] = np.exp(-0.6)
    moves = np.zeros((90, 300))
    for queue in range(90):
        np.add.at(moves[queue], np.maximum(queue + work - 2, 0), arrivals)
    return absorbed_within(moves[:, :90], moves[:, 90:].sum(axis=1), 200)[0]


def truncated_shocks():
    """On a fine lattice, since the density jumps."""
    edges = np.linspace(-8, 7.5, 1551)
    x = np.append(0, (edges[1:] + edges[:-1]) / 2)[:, None]
    tails = stats.truncnorm.sf(edges - 0.8 * x, -2, 2)
    return absorbed_within(np.hstack([0 * x, -np.diff(tails)]), tails[:, -1], 40)[0]


def two_wells():
    """The cubic noise term is a second way out, which no slope at the start points to."""
    return 1 - (1 - stats.norm.sf(6) - stats.norm.sf(5.8)) ** 20


MOVING = {
    "three species": (
        """
        latent a = 1; latent b = 1; latent c = 1
        step {
          e ~ LogNormal(0, 0.1, size = 3)
          let old = a
          a = a^0.8 * b^0.1 * e[0]; b = b^0.7 * c^0.2 * e[1]; c = c^0.9 / old^0.1 * e[2]
        }
        estimate p = prob((a * b * c) at 30 > 15)""",
        three_species,
    ),
    "three tanks": (
        """
        latent x = zeros(3)
        step {
          e ~ Normal(0, 1, size = 3)
          let flow = [sin(x[0]), tanh(x[1]), x[2] / 4]
          x = 0.8 * x + e + 0.2 * ([flow[2], flow[0], flow[1]] - flow)
        }
        stop spill = first(sum(x) > 19)
        estimate p = prob(spill <= 100)""",
        lambda: passage(lambda x: 0.8 * x, stats.norm(0, np.sqrt(3)), -20, 19, 0, 100),  # flows cancel in the sum
    ),
    "crash under GARCH": (
        """
        latent h = 1; latent r = 0
        step { z ~ Normal(0, 1); r = sqrt(h) * z; h = 0.05 + 0.08 * r^2 + 0.85 * h }
        stop crash = first(r < -20)
        estimate p = prob(crash <= 250)""",
        garch_crash,
    ),
    "Heston-Nandi GARCH": (
        """
        latent h = 1; walk gain = 0
        step { z ~ Normal(0, 1); gain += sqrt(h) * z; h = 0.1 + 0.8 * h + 0.05 * (z - sqrt(h))^2 }
        estimate p = prob(gain at 60 < -65)""",
        heston_nandi,
    ),
    "long stochastic volatility": (
        """
        latent h = 0; walk gain = 0
        step { h ~ Normal(0.9 * h, 0.2); z ~ Normal(0, 1); gain += exp(h / 2) * z }
        estimate p = prob(abs(gain at 50) > 60)""",
        lambda: 2 * long_stochastic_volatility(),
    ),
    "peak of a series": (
        """
        latent x = 0; latent peak = 0
        step { x ~ Normal(0.9 * x, 1); peak = max(peak, abs(x)) }
        estimate p = prob(not (peak at 100 < 14))""",
        lambda: 7.288184e-8,  # that of examples/ar1_exit.rare
    ),
    "Asian option": (
        """
        latent price = 1; walk average = 0
        step { r ~ Normal(0, 0.05); price = price * exp(r); average += price / 30 }
        estimate p = prob(average at 30 > 2.6)""",
        asian,
    ),
    "lookback": (
        """
        latent price = 1; latent peak = 1
        step { r ~ LogNormal(0, 0.02); price = price * r; peak = max(peak, price) }
        estimate p = prob(peak at 100 > 3)""",
        lambda: passage(lambda x: x, stats.norm(0, 0.02), -0.6, np.log(3), 0, 100, 60),
    ),
    "double knock-out": (
        """
        latent price = 1
        step { r ~ Normal(0, 0.02); price = price * exp(r) }
        stop out = first(price < 0.95 or price > exp(0.95))
        estimate p = prob(out > 50 and price at 50 > 2.1)""",
        knock_out,
    ),
    "stationary Lindley": (
        """
        busy ~ Bernoulli(0.5); backlog ~ Exponential(rate = 0.5)
        latent wait = busy * backlog
        step { gap ~ Exponential(rate = 0.5); work ~ Exponential(rate = 1); wait = max(wait + work - gap, 0) }
        estimate p = prob(wait at 60 > 36)""",
        lambda: 0.5 * np.exp(-18),
    ),
    "fine diffusion": (
        """
        latent x = 0
        step { z ~ Normal(0, 1); x += -sin(x) * 0.002 + 0.35 * sqrt(0.002) * z }
        stop over = first(x > 1.5)
        estimate p = prob(over <= 1000)""",
        lambda: passage(lambda x: x - 0.002 * np.sin(x), stats.norm(0, 0.35 * np.sqrt(0.002)), -0.9, 1.5, 0, 1000, 70),
    ),
    "inside a band": (
        """
        walk x = 0
        step { z ~ Normal(0, 1); x += z }
        stop out = first(abs(x) > 3)
        estimate p = prob(out > 300)""",
        band,
    ),
    "there and back": (
        """
        walk x = 0
        step { up ~ Bernoulli(0.5); x += 2 * up - 1 }
        stop high = first(x >= 25)
        stop low = first(time > high and x <= -25)
        estimate p = prob(low <= 150)""",
        there_and_back,
    ),
    "ten thousand steps": (
        """
        latent x = 0
        step { x ~ Normal(0.6 * x + 0.3 * sin(x), 1) }
        stop over = first(x > 9)
        estimate p = prob(over <= 10000)""",
        lambda: passage(lambda x: 0.6 * x + 0.3 * np.sin(x), stats.norm, -10, 9, 0, 10_000, 16),
    ),
    "ten components": (
        """
        latent down = zeros(10)
        step { for i in range(10) { d ~ Bernoulli(0.5 if down[i] > 0 else 0.001); down[i] = d } }
        stop lost = first(sum(down) >= 5)
        estimate p = prob(lost <= 100)""",
        ten_components,
    ),
    "chain binomial": (
        """
        latent S = 1998; latent I = 2
        step { new ~ Binomial(S, 1 - exp(-0.0001 * I)); well ~ Binomial(I, 0.5); S -= new; I += new - well }
        stop large = first(S <= 1940)
        estimate p = prob(large <= 30)""",
        chain_binomial,
    ),
    "total progeny": (
        """
        latent cases = 1; walk all = 1
        step { cases ~ Poisson(0.6 * cases); all += cases }
        stop over = first(cases == 0)
        estimate p = prob(all at over >= 150)""",
        total_progeny,
    ),
    "dying line": (
        """
        latent n = 1
        step { n ~ Poisson(0.8 * n) }
        stop many = first(n >= 40)
        estimate p = prob(many < inf)""",
        dying_line,
    ),
    "heavy autoregression": (
        """
        latent x = 0
        step { e ~ StudentT(4); x = 0.8 * x + e }
        stop over = first(x > 300)
        estimate p = prob(over <= 30)""",
        heavy_autoregression,
    ),
    "heavy ruin on a lattice": (
        """
        walk loss = 0
        step { size ~ Lomax(3.5, 1); loss += floor(size) - 1 }
        stop ruin = first(loss > 1000)
        estimate p = prob(ruin < inf)""",
        heavy_ruin,
    ),
    "mixed shocks": (
        """
        latent x = 0
        step { e ~ Mixture([0.99, 0.01], [Normal(0, 1), Normal(0, 3)]); x = 0.5 * x + tanh(x) / 4 + e }
        stop over = first(x > 18)
        estimate p = prob(over <= 40)""",
        mixed_shocks,
    ),
    "batch queue": (
        """
        latent queue = 0
        step { work ~ Compound(Poisson(0.6), Geometric(0.5)); queue = max(queue + work - 2, 0) }
        stop full = first(queue >= 90)
        estimate p = prob(full <= 200)""",
        batch_queue,
    ),
    "truncated shocks": (
        """
        latent x = 0
        step { e ~ Truncated(Normal(0, 1), -2, 2); x = 0.8 * x + e }
        stop over = first(x > 7.5)
        estimate p = prob(over <= 40)""",
        truncated_shocks,
    ),
    "hidden second way": (
        """
        latent a = 0; latent b = 0; latent c = 0
        step { a ~ Normal(0, 1); b ~ Normal(0, 1); c = 0.5 * c + a * b }
        stop over = first(max(a / 6, (b / 5.8)^9) > 1 + 0 * c)
        estimate p = prob(over <= 20)""",
        two_wells,
    ),
}
