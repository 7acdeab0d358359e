"""Answers worked out without rarelang: by Laplace inversion, by convolution, and by recursions on a grid."""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, stats


class Case(NamedTuple):
    text: str
    truth: object  # a function of no arguments, so that collecting the tests costs nothing


def walk(step, event, before=""):
    """A model with one walk S, which starts at 0."""
    return f"{before}\nwalk S = 0\nstep {{ {step} }}\nestimate p = prob({event})"


def passage(step, barrier, event="tau < inf", before=""):
    return f"{before}\nwalk S = 0\nstep {{ {step} }}\nstop tau = first({barrier})\nestimate p = prob({event})"


def assert_close(result, truth):
    assert abs(result.value - truth) <= 4.5 * result.std_error + 1e-3 * truth, (result.value, truth)


def quad(function, low, high, **options):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-7, limit=400, **options)[0]


def tail_by_inversion(cumulant, level, edge):
    """P(X > level) for a continuous X, along the line through the saddle point, which lies in (0, edge)."""

    def exponent(z):
        return cumulant(z) - z * level - np.log(z)

    bounds = (1e-6 * edge, (1 - 1e-6) * edge)
    saddle = optimize.minimize_scalar(lambda c: exponent(c + 0j).real, bounds=bounds, method="bounded").x
    top, nudge = exponent(saddle + 0j).real, 1e-3 * saddle
    width = nudge / math.sqrt(2 * (top - exponent(saddle + 1j * nudge).real))
    heights = np.linspace(0, 40 * width, 801)
    values = [np.exp(exponent(saddle + 1j * height) - top).real for height in heights]
    return math.exp(top) * np.trapezoid(values, heights) / math.pi


def sum_masses(masses, count):
    """The law of a sum of independent draws on 0, 1, ..."""
    total = np.ones(1)
    for _ in range(count):
        total = np.convolve(total, masses)
    return total


def chain_sum_masses(transitions, gains, start, steps):
    """The law of the sum of whole, non-negative gains of the states that a chain enters."""
    mass = np.zeros((len(gains), steps * max(gains) + 1))
    mass[start, 0] = 1
    for _ in range(steps):
        mass = np.array([np.roll(row, gain) for row, gain in zip(np.transpose(transitions) @ mass, gains, strict=True)])
    return mass.sum(axis=0)


def lattice_crossing(moves, is_hit, steps, is_lost=lambda s, t: False):
    """For a walk on the integers from 0, the chance of a first hit at each time from 0 to `steps`."""
    mass, hits = {0: 1.0}, [0.0]
    for time in range(1, steps + 1):
        after = {}
        for place, chance in mass.items():
            for move, weight in moves.items():
                after[place + move] = after.get(place + move, 0) + chance * weight
        hits.append(sum(chance for place, chance in after.items() if is_hit(place, time)))
        mass = {s: chance for s, chance in after.items() if not is_hit(s, time) and not is_lost(s, time)}
    return np.array(hits)


def gaussian_crossing(mean, low, high, steps, slope=1.0):
    """x ← slope x + Normal(mean, 1) from 0: the chance at each time from 1 of first passing high(t).

    Paths that fall below `low` are dropped. The last entry is the chance of neither.
    """
    nodes, weights = np.polynomial.legendre.leggauss(240)
    places, mass, hits = np.zeros(1), np.ones(1), []
    for time in range(1, steps + 1):
        centres, half = slope * places + mean, (high(time) - low) / 2
        hits.append(mass @ stats.norm.sf(high(time) - centres))
        places = low + half * (nodes + 1)
        mass = half * weights * (np.exp(-0.5 * (places[:, None] - centres) ** 2) @ mass) / math.sqrt(2 * math.pi)
    return np.array([*hits, mass.sum()])
