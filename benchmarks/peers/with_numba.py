"""The same paths as in `with_numpy`, as compiled loops over one path at a time, with fast maths on."""

from __future__ import annotations

import math

import numba
import numpy as np

compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def sird(rng: np.random.Generator, count: int, capacity: float) -> tuple[int, int]:
    hits = steps = 0
    for _ in range(count):
        well, ill, immune = 5e6 - 100, 100.0, 0.0
        for _day in range(99):
            rate = 0.319 * well * ill / (well + ill + immune)
            infected = rate + math.sqrt(rate) * rng.standard_normal()
            recovered = 0.1 * ill + math.sqrt(0.1 * ill) * rng.standard_normal()
            died = 0.00147 * ill + math.sqrt(0.00147 * ill) * rng.standard_normal()
            well, ill, immune = well - infected, max(ill + infected - recovered - died, 0.0), immune + recovered
            steps += 1
            if ill >= capacity * 5e6:
                hits += 1
                break
    return hits, steps


@compiled
def ar1_exit(rng: np.random.Generator, count: int, b: float) -> tuple[int, int]:
    hits = steps = 0
    for _ in range(count):
        x = 0.0
        for _time in range(100):
            x = 0.9 * x + rng.standard_normal()
            steps += 1
            if abs(x) >= b:
                hits += 1
                break
    return hits, steps


@compiled
def tandem(rng: np.random.Generator, count: int, full: float) -> tuple[int, int]:
    hits = steps = 0
    for _ in range(count):
        first, second = 1, 0
        while 0 < first + second < full:
            serving = 0.4 * (first > 0)
            u = rng.random() * (0.2 + serving + 0.4 * (second > 0))
            if u < 0.2:
                first += 1
            elif u < 0.2 + serving:
                first, second = first - 1, second + 1
            else:
                second -= 1
            steps += 1
        hits += first + second > 0
    return hits, steps


@compiled
def heston(rng: np.random.Generator, count: int, gain: float) -> tuple[int, int]:
    mu, kappa, level, sigma, rho, dt = 0.02, 3.0, 0.015, 0.25, 0.05, 1 / 120
    decay = math.exp(-kappa * dt)
    scale, df = sigma**2 * (1 - decay) / (4 * kappa), 4 * kappa * level / sigma**2
    hits = 0
    for _ in range(count):
        variance, log_price = level, 0.0
        for _time in range(10):
            after = scale * rng.noncentral_chisquare(df, variance * decay / scale)
            drift = (mu - variance / 2 - rho / sigma * kappa * (level - variance)) * dt
            noise = math.sqrt((1 - rho**2) * variance * dt) * rng.standard_normal()
            variance, log_price = after, log_price + drift + rho / sigma * (after - variance) + noise
        hits += log_price > math.log(gain)
    return hits, 10 * count
