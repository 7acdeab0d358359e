"""The devices that were written before the search for hidden parts was finished.

Each public function is a device. It returns a part whose chance is near the one asked for, from 1e-17 to 0.1.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from hiding.parts import Dice, Part, solve
from scipy import special, stats


def rare_coin(dice: Dice, chance: float) -> Part:
    coin = dice.name()
    return Part(dice.choice([coin, f"{coin} == 1", f"{coin} > 0.5"]), chance, f"{coin} ~ Bernoulli({chance})")


def factor_coin(dice: Dice, chance: float) -> Part:
    """Vasicek's default, whose chance averages to the normal tail at its threshold."""
    (factor, coin), load = dice.names(2), dice.number(0.2, 0.8)
    given_factor = f"normal_cdf(({special.ndtri(chance)} + {load} * {factor}) / sqrt(1 - {load}^2))"
    return Part(f"{coin} == 1", chance, f"{factor} ~ Normal(0, 1)\n{coin} ~ Bernoulli({given_factor})")


def table_row(dice: Dice, chance: float) -> Part:
    (row, table), rows = dice.names(2), dice.randint(5, 40)
    weights = [dice.number(0.2, 2) for _ in range(rows)]
    values = [dice.number(0, 0.1 * chance) for _ in range(rows)]
    remote = dice.randint(0, rows)
    weights.insert(remote, float(sum(weights) * chance / (1 - chance)))
    values.insert(remote, 1)
    setup = f"param {table} = {values}\n{row} ~ Categorical(weights = {weights})"
    value = f"{table}[{row}]"
    return Part(f"{value} > 0.5", chance, setup, payoff=(value, np.average(values, weights=weights)))


def floor_of_draw(dice: Dice, chance: float) -> Part:
    """The floor of a Weibull power is geometric, and flat wherever a plain path goes."""
    x, shape, scale = dice.name(), dice.choice([1, 1, 2, 0.5]), dice.number(0.5, 3)
    law = f"Exponential(mean = {scale})" if shape == 1 else f"Weibull({shape}, {scale})"
    width = scale * (-math.log(chance)) ** (1 / shape)
    steps = f"floor({x} / {width})" if shape == 1 else f"floor(({x} / {width})^{shape})"
    return Part(f"{steps} >= 1", chance, f"{x} ~ {law}", margin=steps, payoff=(steps, chance / (1 - chance)))


def keys(dice: Dice, chance: float) -> Part:
    """No key changes anything until all the others have turned."""
    shares = [dice.uniform(1, 2) for _ in range(dice.randint(2, 3))]
    draws, tests = [], []
    for share in shares:
        key, p = dice.name(), chance ** (share / sum(shares))
        law, test = dice.choice(
            [
                (f"Bernoulli({p})", "== 1"),
                ("Normal(0, 1)", f"> {-special.ndtri(p)}"),
                ("Normal(0, 1)", f"< {special.ndtri(p)}"),
                ("Uniform(0, 1)", f"< {p}"),
            ]
        )
        draws.append(f"{key} ~ {law}")
        tests.append(f"({key} {test})")
    return Part(dice.choice([" and ".join(tests), f"{' * '.join(tests)} > 0"]), chance, "\n".join(draws))


def second_hump(dice: Dice, chance: float) -> Part:
    x, sd, depth = dice.name(), dice.number(0.5, 3), dice.number(0, 3)
    level = round(-special.ndtri(chance) + dice.uniform(2, 20), 1)
    weight = chance / special.ndtr(depth)
    law = f"Mixture([{1 - weight}, {weight}], [Normal(0, 1), Normal({level + depth * sd}, {sd})])"
    exact = chance + (1 - weight) * special.ndtr(-level)
    return Part(f"{x} > {level}", exact, f"{x} ~ {law}", margin=f"{x} - {level}")


def far_window(dice: Dice, chance: float) -> Part:
    """A throw that is merely far overshoots it."""
    x, beyond = dice.name(), min(chance * dice.magnitude(3, 300), 0.3)
    low, high = sorted(dice.choice([-1, 1]) * special.ndtri(np.array([beyond, beyond + chance])))
    distance, half = f"abs({x} - {(low + high) / 2})", (high - low) / 2
    event = dice.choice([f"{low} < {x} < {high}", f"{distance} < {half}"])
    return Part(event, chance, f"{x} ~ Normal(0, 1)", margin=f"{half} - {distance}")


def compound_item(dice: Dice, chance: float) -> Part:
    """The large items are a thinned Poisson stream. The small ones reach the level with a chance under 1e-200."""
    x, rate, level = dice.name(), dice.number(1, 8), dice.randint(300, 3000)
    weight = -math.log1p(-chance) / rate
    item = f"Mixture([{1 - weight}, {weight}], [Uniform(0, 1), Uniform({level}, {2 * level})])"
    return Part(f"{x} > {level}", chance, f"{x} ~ Compound(Poisson({rate}), {item})", margin=f"{x} - {level}")


def shock_on_path(dice: Dice, chance: float) -> Part:
    (state, shock, first), n = dice.names(3), dice.randint(5, 30)
    draw = f"{shock} ~ Bernoulli({-math.expm1(math.log1p(-chance) / n)})"
    if dice.random() < 0.5:
        return Part(f"({state} at {n}) > 0", chance, f"latent {state} = 0", f"{draw}\n{state} = max({state}, {shock})")
    step = f"{draw}\n{state} = {dice.number(0.2, 0.9)} * {state} + {dice.randint(2, 50)} * {shock}"
    return Part(f"{first} <= {n}", chance, f"latent {state} = 0", step, f"stop {first} = first({state} > 1)")


def rare_regime(dice: Dice, chance: float) -> Part:
    """A walk that drifts only in a lasting regime. Given the steps spent in it, the walk is normal."""
    (regime, total, x), n = dice.names(3), dice.randint(6, 25)
    level = round(math.sqrt(n) * (dice.uniform(2, 5) - special.ndtri(chance)), 1)
    drift = round(level / dice.uniform(1, n / 2), 2)
    spent = np.arange(n + 1)
    tails = special.ndtr((drift * spent - level) / math.sqrt(n))

    def chance_at(p: float) -> float:
        return (1 - p) ** (n - spent) * np.where(spent > 0, p, 1) @ tails

    p = solve(chance_at, chance, 1e-30, 0.5)
    step = f"{regime} ~ Bernoulli(1 if {regime} == 1 else {p})\n{x} ~ Normal({drift} * {regime}, 1)\n{total} += {x}"
    end = f"({total} at {n})"
    return Part(f"{end} > {level}", chance, f"latent {regime} = 0\nwalk {total} = 0", step, margin=f"{end} - {level}")


def vote_table(dice: Dice, chance: float) -> Part:
    """A weighted majority, spelled only as a truth table."""
    (coins, table), n = dice.names(2), dice.randint(3, 6)
    votes = np.array([dice.uniform(1, 2) for _ in range(n)])
    patterns = np.array(list(itertools.product((0, 1), repeat=n)))
    carried = patterns @ votes > votes.sum() / 2
    ayes = patterns[carried].sum(axis=1)
    p = solve(lambda p: (p**ayes * (1 - p) ** (n - ayes)).sum(), chance, 1e-20, 0.9)
    setup = f"param {table} = {carried.astype(int).tolist()}\n{coins} ~ Bernoulli({p}, size = {n})"
    return Part(f"{table}[dot({coins}, {[2**i for i in reversed(range(n))]})] == 1", chance, setup)


def rare_count(dice: Dice, chance: float) -> Part:
    count, k = dice.name(), dice.randint(2, 6)
    mean = special.gammaincinv(k, chance)
    over = np.arange(1, 60)
    payoff = (f"max({count} - {k - 1}, 0)", over @ stats.poisson.pmf(over + k - 1, mean))
    return Part(f"{count} >= {k}", chance, f"{count} ~ Poisson({mean})", margin=f"{count} - {k - 0.5}", payoff=payoff)
