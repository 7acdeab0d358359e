"""The devices that were invented after modules and walkers were written, and that no change has answered.

Each public function here is a device, `(dice: Dice, chance: float) -> Part`, as in `first_devices`.
"""

from __future__ import annotations

import math

import numpy as np
from hiding.parts import Dice, Part, solve
from scipy import special, stats


def _gated(dice: Dice, part: Part, chance: float) -> Part:
    """A coin makes up for a part whose own chance can take only some values."""
    if part.chance <= chance:
        return part
    coin = dice.name()
    return Part(f"{coin} == 1 and {part.event}", chance, f"{part.setup}\n{coin} ~ Bernoulli({chance / part.chance})")


def burst_of_errors(dice: Dice, chance: float) -> Part:
    """Too many errors fall within a sliding window. The window is a shift register, and so a finite chain."""
    width, n = dice.randint(3, 5), dice.randint(10, 40)
    needed, (error, hit), register = dice.randint(2, width), dice.names(2), dice.names(width)

    def chance_at(p: float) -> float:
        size = 2**width
        moves = np.zeros((size + 1, size + 1))
        moves[size, size] = 1
        for state in range(size):
            for bit, mass in ((0, 1 - p), (1, p)):
                after = (2 * state + bit) % size
                moves[state, size if after.bit_count() >= needed else after] += mass
        return np.linalg.matrix_power(moves, n)[0, size]

    shifts = [f"{older} = {newer}" for older, newer in zip(register, [*register[1:], error], strict=True)]
    step = "\n".join([f"{error} ~ Bernoulli({solve(chance_at, chance, 1e-12, 0.9)})", *shifts])
    setup = "\n".join(f"latent {each} = 0" for each in register)
    return Part(f"{hit} <= {n}", chance, setup, step, f"stop {hit} = first({' + '.join(register)} >= {needed})")


def shared_bucket(dice: Dice, chance: float) -> Part:
    """Several keys hash to one bucket, whichever that is."""
    keys, n = dice.name(), dice.randint(3, 5) if chance < 1e-3 else 2
    buckets = max(round(chance ** (-1 / (n - 1))), 2)
    event = " and ".join(f"floor({buckets} * {keys}[{i}]) == floor({buckets} * {keys}[0])" for i in range(1, n))
    return Part(event, float(buckets) ** (1 - n), f"{keys} ~ Uniform(0, 1, size = {n})")


def full_buffer(dice: Dice, chance: float) -> Part:
    """A lightly loaded buffer, which empties again and again, is full at one given time."""
    (held, arrived), room, n = dice.names(2), dice.randint(5, 12), dice.randint(20, 50)

    def chance_at(p: float) -> float:
        moves, states = np.zeros((room + 1, room + 1)), np.arange(room + 1)
        moves[states, np.minimum(states + 1, room)] += p
        moves[states, np.maximum(states - 1, 0)] += 1 - p
        return np.linalg.matrix_power(moves, n)[0, room]

    draw = f"{arrived} ~ Bernoulli({solve(chance_at, chance, 1e-6, 0.99)})"
    step, end = f"{draw}\n{held} = min(max({held} + 2 * {arrived} - 1, 0), {room})", f"({held} at {n})"
    return Part(f"{end} == {room}", chance, f"latent {held} = 0", step, margin=f"{end} - {room - 0.5}")


def one_takes_all(dice: Dice, chance: float) -> Part:
    """Any one of several like amounts is nearly all of their sum. Each share is a beta."""
    amounts, n, shape = dice.name(), dice.randint(4, 8), dice.number(1, 3)
    if chance > 1e-3:  # only over a half do the shares exclude each other
        n, shape = 3, 1.0
    level = 1 - special.betaincinv((n - 1) * shape, shape, chance / n)
    if level < 0.5:
        level, chance = 0.5, n * special.betainc((n - 1) * shape, shape, 0.5)
    share = f"max({amounts}) / sum({amounts})"
    setup = f"{amounts} ~ Gamma({shape}, scale = {dice.number(0.5, 5)}, size = {n})"
    return Part(f"{share} > {level}", chance, setup, margin=f"{share} - {level}")


def false_trend(dice: Dice, chance: float) -> Part:
    """Pure noise rises at every reading. All orders are alike."""
    readings, n = dice.name(), max(k for k in range(2, 10) if k == 2 or math.factorial(k) * chance <= 1)
    law = dice.choice(["Normal(0, 1, size = {})", "Uniform(0, 1, size = {})", "Exponential(rate = 1, size = {})"])
    event = " < ".join(f"{readings}[{i}]" for i in range(n))
    return _gated(dice, Part(event, 1 / math.factorial(n), f"{readings} ~ {law.format(n)}"), chance)


def dead_heat(dice: Dice, chance: float) -> Part:
    """The weaker of two counts draws exactly level with the stronger."""
    (weak, strong), low = dice.names(2), dice.number(2, 20)
    counts = np.arange(1000)

    def chance_at(high: float) -> float:
        return stats.poisson.pmf(counts, low) @ stats.poisson.pmf(counts, high)

    high = solve(chance_at, min(chance, 0.9 * chance_at(low)), low, 400)
    setup = f"{weak} ~ Poisson({low})\n{strong} ~ Poisson({high})"
    return Part(f"{weak} == {strong}", chance_at(high), setup, margin=f"0.5 - abs({weak} - {strong})")


def near_singular(dice: Dice, chance: float) -> Part:
    """A matrix of four standard normals can hardly be inverted. Its determinant has a Laplace law."""
    cells, own = dice.name(), max(chance, dice.magnitude(1e-6, 1e-2))
    event = f"abs({cells}[0] * {cells}[3] - {cells}[1] * {cells}[2]) < {-math.log1p(-own)}"
    return _gated(dice, Part(event, own, f"{cells} ~ Normal(0, 1, size = 4)"), chance)


def shared_frailty(dice: Dice, chance: float) -> Part:
    """Every unit outlasts a date, because the hazard that they share is low. Their least life is a Lomax."""
    (hazard, lives), n, shape = dice.names(2), dice.randint(2, 6), dice.number(2, 8)
    date = (chance ** (-1 / shape) - 1) / n
    setup = f"{hazard} ~ Gamma({shape}, scale = 1)\n{lives} ~ Exponential(rate = {hazard}, size = {n})"
    return Part(f"min({lives}) > {date}", chance, setup, margin=f"min({lives}) - {date}")


def far_overshoot(dice: Dice, chance: float) -> Part:
    """A tank that is filled in batches spills much at the one that fills it. The excess forgets what came before."""
    (level, batch, full), mean = dice.names(3), dice.number(0.5, 3)
    brim = round(mean * dice.uniform(2, 12), 1)
    step, end = f"{batch} ~ Exponential(mean = {mean})\n{level} += {batch}", f"({level} at {full})"
    limit, stop = brim - mean * math.log(chance), f"stop {full} = first({level} > {brim})"
    return Part(f"{end} > {limit}", chance, f"walk {level} = 0", step, stop, margin=f"{end} - {limit}")
