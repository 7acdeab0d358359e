"""Plain paths of four examples, vectorised by hand. Each function returns its hits and the steps that it made.

They work in place, on a fast generator, and drop finished paths only where that pays.
"""

from __future__ import annotations

import numpy as np


def sird(rng: np.random.Generator, count: int, capacity: float) -> tuple[int, int]:
    well, ill, recovered = np.full(count, 5e6 - 100), np.full(count, 100.0), np.zeros(count)
    peak, flows, rates = ill.copy(), np.empty((3, count)), np.empty((3, count))
    for _ in range(99):
        np.divide(0.319 * well * ill, well + ill + recovered, out=rates[0])
        np.multiply(ill, 0.1, out=rates[1])
        np.multiply(ill, 0.00147, out=rates[2])
        rng.standard_normal(out=flows)
        flows *= np.sqrt(rates)
        flows += rates
        well -= flows[0]
        recovered += flows[1]
        ill += flows[0] - flows[1] - flows[2]
        np.maximum(ill, 0, out=ill)
        np.maximum(peak, ill, out=peak)
    return int((peak >= capacity * 5e6).sum()), 99 * count


def ar1_exit(rng: np.random.Generator, count: int, b: float) -> tuple[int, int]:
    x, peak, noise = np.zeros(count), np.zeros(count), np.empty(count)
    for _ in range(100):
        x *= 0.9
        x += rng.standard_normal(out=noise)
        np.maximum(peak, np.abs(x, out=noise), out=peak)
    return int((peak >= b).sum()), 100 * count


def tandem(rng: np.random.Generator, count: int, full: float) -> tuple[int, int]:
    first, second, hits, steps = np.ones(count, np.int8), np.zeros(count, np.int8), 0, 0
    while len(first):
        steps += len(first)
        first_is_busy = (first > 0).view(np.int8)
        u = rng.random(len(first)) * (1 + 2 * (first_is_busy + (second > 0)))  # rates in units of 0.2
        arrives = u < 1
        passes = (u < 1 + 2 * first_is_busy) ^ arrives
        first += arrives
        first -= passes
        second += passes
        second -= ~(arrives | passes)
        jobs = first + second
        hits += np.count_nonzero(jobs >= full)
        going = np.flatnonzero((jobs > 0) & (jobs < full))
        first, second = first.take(going), second.take(going)
    return hits, steps


def heston(rng: np.random.Generator, count: int, gain: float) -> tuple[int, int]:
    mu, kappa, level, sigma, rho, dt = 0.02, 3.0, 0.015, 0.25, 0.05, 1 / 120
    decay = np.exp(-kappa * dt)
    scale, df = sigma**2 * (1 - decay) / (4 * kappa), 4 * kappa * level / sigma**2
    variance, log_price = np.full(count, level), np.zeros(count)
    for _ in range(10):
        after = scale * rng.noncentral_chisquare(df, variance * (decay / scale))
        log_price += variance * ((rho / sigma * kappa - 0.5) * dt - rho / sigma) + rho / sigma * after
        log_price += np.sqrt((1 - rho**2) * dt * variance) * rng.standard_normal(count)
        variance = after
    log_price += 10 * (mu - rho / sigma * kappa * level) * dt
    return int((log_price > np.log(gain)).sum()), 10 * count
