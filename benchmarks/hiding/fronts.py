"""The visible parts: textbook problems whose event has about the chance that is asked for."""

from __future__ import annotations

import math

import numpy as np
from hiding.parts import Amount, Dice, Front, Part, solve
from scipy import special, stats

_STATIC = ("tilt", "mixture", "likely-paths", "splitting")
_DYNAMIC = ("tilt", "mixture", "duo", "splitting")


def _front(amount: Amount, methods: tuple[str, ...], setup: str, step: str = "") -> Front:
    value, level = amount.text, amount.level
    part = Part(f"{value} > {level}", amount.tail(level), setup, step, margin=f"{value} - {level}")
    return Front(part, methods, amount)


def _normal(text: str, mean: float, sd: float, chance: float) -> Amount:
    def tail(t: float) -> float:
        return special.ndtr((mean - t) / sd)

    def excess(t: float) -> float:
        return sd * stats.norm.pdf((t - mean) / sd) + (mean - t) * tail(t)

    return Amount(text, mean - sd * special.ndtri(chance), mean, tail, excess)


def _gammas(text: str, weights: np.ndarray, shapes: np.ndarray, scale: float, chance: float) -> Amount:
    """A mixture of gamma laws. What the weights lack of 1 is an atom at 0."""
    mean = scale * weights @ shapes

    def tail(t: float) -> float:
        return 1.0 if t < 0 else weights @ special.gammaincc(shapes, t / scale)

    def excess(t: float) -> float:
        if t < 0:
            return mean - t
        return scale * (weights * shapes) @ special.gammaincc(shapes + 1, t / scale) - t * tail(t)

    return Amount(text, solve(tail, chance, 1e-3, 1e4), mean, tail, excess)


def _count(text: str, masses: np.ndarray, chance: float) -> Amount:
    values = np.arange(len(masses))

    def tail(t: float) -> float:
        return masses[values > t].sum()

    def excess(t: float) -> float:
        return masses @ np.maximum(values - t, 0)

    level = next(k for k in range(len(masses)) if tail(k) <= chance * (1 + 1e-6))
    return Amount(text, level, masses @ values, tail, excess, is_continuous=False)


def normal_tail(dice: Dice, chance: float) -> Front:
    x, mean, sd = dice.name(), dice.number(1, 5), dice.number(0.5, 2)
    return _front(_normal(x, mean, sd, chance), _STATIC, f"{x} ~ Normal({mean}, {sd})")


def gaussian_sum(dice: Dice, chance: float) -> Front:
    x, mean = dice.name(), dice.number(0.5, 2)
    weights = [dice.number(0.3, 2) for _ in range(dice.randint(2, 8))]
    amount = _normal(f"dot({weights}, {x})", mean * sum(weights), math.hypot(*weights), chance)
    return _front(amount, _STATIC, f"{x} ~ Normal({mean}, 1, size = {len(weights)})")


def gamma_sum(dice: Dice, chance: float) -> Front:
    x, n, shape, scale = dice.name(), dice.randint(2, 10), dice.number(0.7, 3), dice.number(0.5, 2)
    amount = _gammas(f"sum({x})", np.ones(1), np.array([n * shape]), scale, chance)
    return _front(amount, _STATIC, f"{x} ~ Gamma({shape}, scale = {scale}, size = {n})")


def random_walk(dice: Dice, chance: float) -> Front:
    (total, x), n, drift, sd = dice.names(2), dice.randint(5, 30), dice.number(0.1, 1), dice.number(0.5, 2)
    amount = _normal(f"({total} at {n})", n * drift, sd * math.sqrt(n), chance)
    return _front(amount, _DYNAMIC, f"walk {total} = 0", f"{x} ~ Normal({drift}, {sd})\n{total} += {x}")


def ruin(dice: Dice, chance: float) -> Front:
    """Cramér and Lundberg's formula, which is exact for exponential claims."""
    (reserve, wait, claim, end), premium = dice.names(4), dice.number(1.5, 3)
    capital = -math.log(chance * premium) / (1 - 1 / premium)
    draws = f"{wait} ~ Exponential(rate = 1)\n{claim} ~ Exponential(mean = 1)"
    step = f"{draws}\n{reserve} += {premium} * {wait} - {claim}"
    part = Part(f"{end} < inf", chance, f"walk {reserve} = {capital}", step, f"stop {end} = first({reserve} < 0)")
    return Front(part, ("tilt", "mixture"))


def binomial_tail(dice: Dice, chance: float) -> Front:
    k, n, p = dice.name(), dice.randint(50, 300), dice.number(0.05, 0.3)
    return _front(_count(k, stats.binom.pmf(np.arange(n + 1), n, p), chance), _STATIC, f"{k} ~ Binomial({n}, {p})")


def poisson_tail(dice: Dice, chance: float) -> Front:
    k, mean = dice.name(), dice.number(3, 40)
    return _front(_count(k, stats.poisson.pmf(np.arange(300), mean), chance), _STATIC, f"{k} ~ Poisson({mean})")


def compound_tail(dice: Dice, chance: float) -> Front:
    x, rate, mean = dice.name(), dice.number(2, 10), dice.number(0.5, 2)
    counts = np.arange(1, 200)
    amount = _gammas(x, stats.poisson.pmf(counts, rate), counts, mean, chance)
    return _front(amount, ("tilt", "mixture"), f"{x} ~ Compound(Poisson({rate}), Exponential(mean = {mean}))")


def heavy_tail(dice: Dice, chance: float) -> Front:
    # Over 4, so that a mean's standard error can itself be estimated.
    x, alpha, scale = dice.name(), dice.number(4.5, 7), dice.number(1, 10)

    def tail(t: float) -> float:
        return (1 + max(t, 0) / scale) ** -alpha

    def excess(t: float) -> float:
        return (scale + max(t, 0)) * tail(t) / (alpha - 1) - min(t, 0)

    amount = Amount(x, scale * (chance ** (-1 / alpha) - 1), excess(0), tail, excess)
    return _front(amount, ("conditional", "big-jump", "likely-paths"), f"{x} ~ Lomax({alpha}, {scale})")


def k_of_n(dice: Dice, chance: float) -> Front:
    coins, n, k = dice.name(), dice.randint(8, 20), dice.randint(3, 7)
    p = special.betaincinv(k, n - k + 1, chance)
    amount = _count(f"sum({coins})", stats.binom.pmf(np.arange(n + 1), n, p), chance)
    return _front(amount, ("tilt", "mixture", "splitting"), f"{coins} ~ Bernoulli({p}, size = {n})")


FRONTS = (
    normal_tail,
    gaussian_sum,
    gamma_sum,
    random_walk,
    ruin,
    binomial_tail,
    poisson_tail,
    compound_tail,
    heavy_tail,
    k_of_n,
)
