"""Tail probabilities of sums by convolution on a grid. Every term is positive, so tiny tails keep their digits."""

import numpy as np
from scipy.signal import fftconvolve


def masses(law, step, count, origin=0.0):
    """Of the cells around origin, origin + step, ...; the last takes everything beyond."""
    edges = origin + step * (np.arange(count - 1) + 0.5)
    tail, below = law.sf(edges), law.cdf(edges)
    inner = np.where(below[1:] < 0.5, np.diff(below), -np.diff(tail))
    return np.concatenate([below[:1], inner, tail[-1:]])


def add(first, second):
    full = np.convolve(first, second)
    return np.append(full[: len(first) - 1], full[len(first) - 1 :].sum())


def add_copies(mass, copies):
    result = np.eye(1, len(mass))[0]
    while copies:
        result = add(result, mass) if copies & 1 else result
        copies >>= 1
        mass = add(mass, mass) if copies else mass
    return result


def extrapolated(at_step, cells):
    """Rounding to cells errs by the square of their width, which two grids cancel."""
    coarse, fine = at_step(cells), at_step(2 * cells)
    return fine * (fine / coarse) ** (1 / 3)


def sum_tail(laws, level, cells=4000):
    """P(sum > level) for laws on [0, inf], each given as (law, copies)."""

    def at_step(count):
        step, total = level / (count + 0.5), np.eye(1, count + 2)[0]
        for law, copies in laws:
            total = add(total, add_copies(masses(law, step, count + 2), copies))
        return total[-1]

    return extrapolated(at_step, cells)


def compound_tail(count_masses, law, level, cells=3000):
    """P(a sum of a random number of draws > level)."""

    def at_step(count):
        item = masses(law, level / (count + 0.5), count + 2)
        total, tail = np.eye(1, count + 2)[0], 0.0
        for chance in count_masses:
            tail += chance * total[-1]
            total = add(total, item)
        return tail

    return extrapolated(at_step, cells)


def ruin_ever(ladder_tail, load, capital, cells=6000):
    """Pollaczek and Khinchine's geometric sum, by its renewal equation."""

    def at_step(count):
        tails = ladder_tail(capital / (count + 0.5) * (np.arange(count + 1) + 0.5))
        mass, ruin = -np.diff(tails, prepend=1.0), np.zeros(count + 1)
        for k in range(count + 1):
            ruin[k] = load * (tails[k] + mass[1 : k + 1] @ ruin[:k][::-1]) / (1 - load * mass[0])
        return ruin[-1]

    return extrapolated(at_step, cells)


def ruin_within(law, premium, capital, periods, cells_per_premium=8):
    """P(claims less premiums exceed the capital by then). The capital is a multiple of the premium."""

    def at_step(per_premium):
        step = premium / per_premium
        size = round(capital / step) + periods * per_premium + 1
        grid = step * np.arange(size)
        tails = law.sf(grid + premium)
        mass = masses(law, step, size + per_premium + 1)[:-1]
        ruin = np.zeros(size + per_premium)
        for _ in range(periods):
            edge = (law.sf(grid + premium - step / 2) - tails) * ruin[0]  # the cell at no capital is half outside
            inner = np.convolve(mass, ruin)[per_premium : size + per_premium] - mass[per_premium:] * ruin[0]
            ruin = np.append(tails + inner + edge, np.zeros(per_premium))
        return ruin[round(capital / step)]

    return extrapolated(at_step, cells_per_premium)


class Mixed:
    """A mixture of SciPy's laws."""

    def __init__(self, weights, laws):
        self.parts = list(zip(np.array(weights) / np.sum(weights), laws, strict=True))

    def sf(self, x):
        return sum(weight * law.sf(x) for weight, law in self.parts)

    def cdf(self, x):
        return sum(weight * law.cdf(x) for weight, law in self.parts)


def averaged(law_at, low, high):
    """The law whose argument is uniform between two ends."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    return Mixed(weights, [law_at(low + (high - low) * (node + 1) / 2) for node in nodes])


class Line:
    """Laws of either sign, as masses on cells with `level` at an edge. By FFT, so good for tails above 1e-11."""

    def __init__(self, level, cells=4000, reach=4):
        self.step, self.half = abs(level) / (cells + 0.5), reach * cells
        self.points = self.step * np.arange(-self.half, self.half + 1)
        self.zero = 1.0 * (self.points == 0)

    def masses(self, law):
        return masses(law, self.step, len(self.points), self.points[0])

    def add(self, first, second):
        full, half = fftconvolve(first, second), self.half
        return np.concatenate([[full[: half + 1].sum()], full[half + 1 : 3 * half], [full[3 * half :].sum()]])

    def copies(self, mass, count):
        if count <= 1:
            return mass if count else self.zero
        half = self.copies(mass, count // 2)
        return self.add(self.add(half, half), self.copies(mass, count % 2))

    def modulated(self, first, transitions, laws, steps):
        """The chain moves, and then its regime picks the law."""
        totals, items = np.outer(first, self.zero), [self.masses(law) for law in laws]
        for _ in range(steps):
            totals = np.array(list(map(self.add, np.transpose(transitions) @ totals, items)))
        return totals.sum(axis=0)

    def above(self, mass, level):
        return np.interp(level, self.points - self.step / 2, np.cumsum(mass[::-1])[::-1])

    def below(self, mass, level):
        return self.above(mass[::-1], -level)
