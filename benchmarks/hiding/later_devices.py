"""The devices that were invented after the first search for hidden parts was finished.

Each public function here is a device, `(dice: Dice, chance: float) -> Part`, as in `first_devices`.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from hiding.parts import Dice, Part, solve
from scipy import integrate, special, stats


def _patterns(n: int) -> np.ndarray:
    return np.array(list(itertools.product((0, 1), repeat=n)))


def _coin_for(patterns: np.ndarray, chance: float) -> float:
    """The bias at which independent coins show one of the patterns with this chance."""
    n, ones = patterns.shape[1], patterns.sum(axis=1)
    return solve(lambda p: (p**ones * (1 - p) ** (n - ones)).sum(), chance, 1e-20, 0.5)


def slow_route(dice: Dice, chance: float) -> Part:
    """The quickest route through two layers of relays is late only if links that are down cut every route."""
    (down, delay), width = dice.names(2), dice.randint(2, 3)
    links = [(0, 1 + i) for i in range(width)]
    links += [(1 + i, 1 + width + j) for i in range(width) for j in range(2) if i == j or dice.random() < 0.7]
    links += [(1 + width + j, 3 + width) for j in range(2)]
    dice.shuffle(links)
    delays = [dice.number(1, 5) for _ in links]
    lines = [f"let {delay} = {delays} + 100 * {down}"]
    patterns = _patterns(len(links))
    arrivals, reached = {0: "0"}, {0: np.ones(len(patterns), dtype=bool)}
    for node in range(1, 4 + width):
        ways = [(i, start) for i, (start, end) in enumerate(links) if end == node]
        times = ", ".join(f"{arrivals[start]} + {delay}[{i}]" if start else f"{delay}[{i}]" for i, start in ways)
        arrivals[node] = f"{delay}_{node}"
        lines.append(f"let {arrivals[node]} = {f'min({times})' if len(ways) > 1 else times}")
        reached[node] = np.any([reached[start] & (patterns[:, i] == 0) for i, start in ways], axis=0)
    draw = f"{down} ~ Bernoulli({_coin_for(patterns[~reached[3 + width]], chance)}, size = {len(links)})"
    end = arrivals[3 + width]
    return Part(f"{end} > 50", chance, "\n".join([draw, *lines]), margin=f"{end} - 50")


def silent_error(dice: Dice, chance: float) -> Part:
    """Bits flip, yet every check of a shortened Hamming code passes. One flip more or less is noticed."""
    (flips, checks, sums), n = dice.names(3), dice.randint(6, 7)
    matrix = _patterns(3)[dice.sample(range(1, 8), n)].T
    errors = _patterns(n)[1:]
    p = _coin_for(errors[(errors @ matrix.T % 2 == 0).all(axis=1)], chance)
    setup = f"param {checks} = {matrix.tolist()}\n{flips} ~ Bernoulli({p}, size = {n})\nlet {sums} = {checks} @ {flips}"
    return Part(f"sum({flips}) > 0 and sum({sums} - 2 * floor({sums} / 2)) == 0", chance, setup)


def motif(dice: Dice, chance: float) -> Part:
    """A word of three uncommon letters occurs somewhere in a sequence."""
    letters, k, n = dice.name(), dice.randint(4, 7), dice.randint(15, 40)
    # A mild chance needs a short word.
    word = "".join(dice.choice("123") for _ in range(k)) if chance < 1e-5 else "".join(dice.sample("123", 2))

    def chance_at(p: float) -> float:
        # The state is the length of the longest start of the word that the sequence ends with.
        moves = np.zeros((len(word) + 1, len(word) + 1))
        moves[-1, -1] = 1
        for state in range(len(word)):
            for letter, mass in zip("0123", (1 - 3 * p, p, p, p), strict=True):
                seen = word[:state] + letter
                moves[state, max(j for j in range(state + 2) if seen.endswith(word[:j]))] += mass
        return np.linalg.matrix_power(moves, n)[0, -1]

    p, starts = solve(chance_at, chance, 1e-9, 0.33), n - len(word) + 1
    matches = " * ".join(f"({letters}[{i}:{i + starts}] == {letter})" for i, letter in enumerate(word))
    setup = f"{letters} ~ Categorical({[1 - 3 * p, p, p, p]}, size = {n})"
    return Part(f"sum({matches}) >= 1", chance, setup)


def failure_order(dice: Dice, chance: float) -> Part:
    """Long-lived guards fail in turn before the part that they guard. With one shape, hazards are proportional."""
    lives, shape, scale = dice.names(dice.randint(3, 5)), dice.number(0.8, 3), dice.number(1, 20)
    hazards = np.array([dice.uniform(0.5, 2) for _ in lives[1:]])

    def rates_at(ratio: float) -> np.ndarray:
        return np.append(ratio * hazards, 1)

    def chance_at(ratio: float) -> float:
        rates = rates_at(ratio)
        return np.prod(rates / np.cumsum(rates[::-1])[::-1])

    # However weak the guards are, one order of many may stay rarer than what is asked.
    while chance_at(100) < chance and len(hazards) > 1:
        lives, hazards = lives[1:], hazards[1:]
    scales = scale * rates_at(solve(chance_at, chance, 1e-20, 100)) ** (-1 / shape)
    setup = "\n".join(f"{life} ~ Weibull({shape}, {own})" for life, own in zip(lives, scales, strict=True))
    return Part(" < ".join(lives), chance, setup)


def bunched_arrivals(dice: Dice, chance: float) -> Part:
    """All arrivals of a period fall close together, anywhere in it. The range of uniform draws is a beta."""
    times, n, period = dice.name(), dice.randint(3, 7), dice.choice([1, 24, 60, 365])
    window = period * solve(lambda w: special.betainc(n - 1, 2, w), chance, 1e-12, 1)
    spread = f"max({times}) - min({times})"
    setup = f"{times} ~ Uniform(0, {period}, size = {n})"
    return Part(f"{spread} < {window}", chance, setup, margin=f"{window} - ({spread})")


def lucky_record(dice: Dice, chance: float) -> Part:
    """A short record of pure noise has a huge t statistic, by a small spread and not by a large mean."""
    returns, n, sd = dice.name(), dice.randint(4, 12), dice.number(0.01, 2)
    level = solve(lambda t: special.stdtr(n - 1, -t), chance, 1e-3, 1e8)
    ratio = f"sqrt({n}) * mean({returns}) / sd({returns})"
    return Part(f"{ratio} > {level}", chance, f"{returns} ~ Normal(0, {sd}, size = {n})", margin=f"{ratio} - {level}")


def conjunction(dice: Dice, chance: float) -> Part:
    """Two bodies with uncertain positions touch. Their squared distance is a noncentral chi-square."""
    (one, other), axes = dice.names(2), dice.randint(2, 3)
    sds, offset = [dice.number(0.5, 2) for _ in range(2)], [dice.number(-3, 3) for _ in range(axes)]
    variance, terms = math.hypot(*sds) ** 2, np.arange(200)
    weights = stats.poisson.pmf(terms, math.hypot(*offset) ** 2 / (2 * variance))
    radius = solve(lambda r: weights @ special.gammainc(axes / 2 + terms, r**2 / (2 * variance)), chance, 1e-12, 50)
    setup = f"{one} ~ Normal(0, {sds[0]}, size = {axes})\n{other} ~ Normal({offset}, {sds[1]})"
    distance = f"norm({one} - {other})"
    return Part(f"{distance} < {radius}", chance, setup, margin=f"{radius} - {distance}")


def back_stairs(dice: Dice, chance: float) -> Part:
    """A chain reaches one state only through a few that it soon leaves. The labels are in no order."""
    (state, table, hit), depth, n = dice.names(3), dice.randint(2, 4), dice.randint(12, 40)
    size = depth + 3
    usual = np.array([[dice.uniform(0.2, 1) if j < 3 or j == i else 0 for j in range(size)] for i in range(size)])
    usual /= usual.sum(axis=1, keepdims=True)

    def moves_at(p: float) -> np.ndarray:
        moves = usual.copy()
        for i in range(2, size - 1):
            moves[i] *= 1 - p
            moves[i, i + 1] = p
        return moves

    def chance_at(p: float) -> float:
        moves = moves_at(p)
        moves[-1] = np.eye(size)[-1]
        return np.linalg.matrix_power(moves, n)[0, -1]

    order = dice.sample(range(size), size)
    moves = moves_at(solve(chance_at, chance, 1e-12, 0.99))[np.ix_(order, order)]
    setup = f"param {table} = {moves.tolist()}\nlatent {state} = {order.index(0)}"
    step = f"{state} ~ Categorical({table}[{state}])"
    return Part(f"{hit} <= {n}", chance, setup, step, f"stop {hit} = first({state} == {order.index(size - 1)})")


def bad_lot_passes(dice: Dice, chance: float) -> Part:
    """A lot is bad and its sample is clean, which pull opposite ways. Given the sample, the rate is a beta again."""
    (rate, found), a, b = dice.names(2), dice.number(1, 3), dice.number(10, 30)
    n = dice.randint(20, 200) if chance < 1e-4 else dice.randint(5, 10)
    allowed = dice.randint(0, 2)
    counts = np.arange(allowed + 1)
    masses = stats.betabinom.pmf(counts, n, a, b)
    limit = solve(lambda t: masses @ special.betainc(b + n - counts, a + counts, 1 - t), chance, 1e-6, 0.999)
    setup = f"{rate} ~ Beta({a}, {b})\n{found} ~ Binomial({n}, {rate})"
    return Part(f"{rate} > {limit} and {found} <= {allowed}", chance, setup)


def lasting_lineage(dice: Dice, chance: float) -> Part:
    """A waning chain of infection outlives many generations. Its generating function is iterated."""
    (cases, born), n, dispersion = dice.names(2), dice.randint(6, 20), dice.number(0.3, 3)

    def chance_at(mean: float) -> float:
        alive = 1.0
        for _ in range(n):
            alive = -math.expm1(-dispersion * math.log1p(mean * alive / dispersion))
        return alive

    p = dispersion / (dispersion + solve(chance_at, chance, 1e-4, 3))
    step = f"{born} ~ NegativeBinomial({dispersion} * max({cases}, 1), {p})\n{cases} = {born} if {cases} > 0 else 0"
    end = f"({cases} at {n})"
    return Part(f"{end} > 0", chance, f"latent {cases} = 1", step, margin=f"{end} - 0.5")


def tolerance_stack(dice: Dice, chance: float) -> Part:
    """Parts bind in their housing only in one corner of the box of tolerances, whose volume is a sum of simplices."""
    names = dice.names(dice.randint(3, 6))
    n, widths = len(names), np.array([dice.number(0.1, 0.5) for _ in names])
    corners = _patterns(n)

    def chance_at(depth: float) -> float:
        volumes = np.maximum(depth - corners @ widths, 0) ** n / math.factorial(n)
        return (-1) ** corners.sum(axis=1) @ volumes / widths.prod()

    depth = solve(chance_at, chance, 1e-9, widths.sum() / 2)
    lows = [dice.number(2, 9) for _ in names[1:]]
    lows.insert(0, sum(lows) + widths[1:].sum() - depth)
    draws = [f"{x} ~ Uniform({low}, {low + width})" for x, low, width in zip(names, lows, widths, strict=True)]
    stack = " + ".join(names[1:])
    return Part(f"{stack} > {names[0]}", chance, "\n".join(draws), margin=f"{stack} - {names[0]}")


def proof_tested(dice: Dice, chance: float) -> Part:
    """A relief valve caps the load and a proof test floors the strength. The two laws barely overlap."""
    (load, strength), sigma, scale = dice.names(2), dice.number(0.1, 0.25), dice.number(0.5, 1.5)
    # Thin ends on both sides where the event is rare, so that the overlap stays far above rounding.
    depth = 0.12 * -math.log(chance)
    proof = round(10 + scale * dice.uniform(1, 2) * depth, 2)
    mu = round(math.log(proof) + sigma * dice.uniform(0.5, 1) * depth, 3)
    passed = special.ndtr((mu - math.log(proof)) / sigma)

    def chance_at(overlap: float) -> float:
        at_cap = math.exp(-(proof + overlap - 10) / scale)

        def density(gap: float) -> float:
            """The strength is `gap` under the cap, and the load is above it."""
            x = proof + overlap - gap
            own = math.exp(-(((math.log(x) - mu) / sigma) ** 2) / 2) / (x * sigma * math.sqrt(2 * math.pi))
            return own / passed * -math.expm1(-at_cap * math.expm1(gap / scale))

        return integrate.quad(density, 0, overlap, epsabs=0, epsrel=1e-11)[0]

    cap = proof + solve(chance_at, min(chance, 0.9 * chance_at(10 * scale)), 1e-10, 10 * scale)
    laws = f"Truncated(Gumbel(10, {scale}), high = {cap})", f"Truncated(LogNormal({mu}, {sigma}), low = {proof})"
    setup = f"{load} ~ {laws[0]}\n{strength} ~ {laws[1]}"
    return Part(f"{load} > {strength}", chance_at(cap - proof), setup, margin=f"{load} / {strength} - 1")
