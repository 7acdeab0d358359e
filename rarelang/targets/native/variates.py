"""Vector samplers. A rejection loop repeats until the slowest lane has accepted; no argument can make it endless."""

from __future__ import annotations

import math
from collections.abc import Callable

from rarelang.ir.expr import INF, Expr, select
from rarelang.ir.maths import equal, exp, floor, log, log1p, minimum, sqrt
from rarelang.ir.statements import Builder
from rarelang.targets.native.elementary import fused, polynomial, sincos_of_right_angles

_INVERT_BELOW = 10  # the mean below which a count is found by adding up its masses
_LARGEST_MEAN = 1e18


def normal_pair(exponential: Expr, uniform: Expr) -> tuple[Expr, Expr]:
    """Box and Muller. The uniform picks a half of the circle, and a point on it."""
    radius, place = sqrt(exponential + exponential), fused(uniform, 4, -2)
    sine, cosine = sincos_of_right_angles(abs(place) - 1)
    return radius * sine, select(place < 0, -radius, radius) * cosine


def with_set_up(kind: str, args: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """A sampler's arguments, and what it derives from them alone. For a fixed law that is then computed only once."""
    if kind == "gamma":
        raised = select(args[0] < 1, args[0] + 1, args[0]) - 1 / 3
        return *args, raised, 1 / sqrt(9 * raised), 1 / abs(args[0])
    return (*args, exp(-args[0])) if kind == "poisson" else args


def _until_accepted(code: Builder, wanted: Expr, attempt: Callable[[Builder], tuple[Expr, Expr]]) -> Expr:
    """NaN in the lanes that are not `wanted`."""
    initial = {"accepted": 0.0, "candidate": math.nan}
    return code.loop(initial, lambda _, accepted, __: wanted & equal(accepted, 0), lambda inner, *_: attempt(inner))[1]


def gamma(code: Builder, shape: Expr, d: Expr, spread: Expr, inverse_shape: Expr) -> Expr:
    """Marsaglia and Tsang. A shape below 1 is raised by 1, and the draw scaled back."""

    def attempt(inner: Builder) -> tuple[Expr, Expr]:
        z = inner.normal()
        e = z * spread
        excess = e * (3 + e * (3 + e))  # (1 + e)³ - 1
        is_under = -inner.exponential() < 0.5 * z * z + d * (3 * log1p(e) - excess)
        return (e > -1) & is_under, d * (1 + e) * (1 + e) * (1 + e)

    raised = _until_accepted(code, (shape >= 0) & (shape < INF), attempt)

    def scale_back(inner: Builder, _: Expr, value: Expr) -> list[Expr]:
        return [value * exp(-inner.exponential() * inverse_shape)]

    return code.loop({"value": raised}, lambda turn, _: (turn < 1) & (shape < 1), scale_back)[0]


def _log_poisson_mass(k: Expr, mean: Expr) -> Expr:
    """By Stirling's series around the mean, which keeps its digits when k and the mean are huge."""
    remainder = polynomial(1 / (k * k), [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]) / k
    for small in range(1, 8):
        exact = math.lgamma(small + 1) - (small + 0.5) * math.log(small) + small - 0.5 * math.log(2 * math.pi)
        remainder = select(equal(k, small), exact, remainder)
    deviance = k * log1p((k - mean) / mean) - (k - mean)
    return select(k > 0, -deviance - 0.5 * log(2 * math.pi * k) - remainder, -mean)


def _by_inversion(code: Builder, wanted: Expr, first_mass: Expr, ratio: Callable[[Expr], Expr]) -> Expr:
    """`ratio(k)` is the mass of k + 1 over that of k."""

    def advance(_: Builder, k: Expr, count: Expr, mass: Expr, left: Expr) -> list[Expr]:
        return [count + 1, mass * ratio(k), left - mass]

    def going(k: Expr, _: Expr, mass: Expr, left: Expr) -> Expr:
        return wanted & (left > mass) & (mass * ratio(k) > 1e-22)

    return code.loop({"count": 0, "mass": first_mass, "left": code.uniform()}, going, advance)[0]


def poisson(code: Builder, mean: Expr, mass_of_zero: Expr) -> Expr:
    """For a large mean, Hörmann's transformed rejection (PTRS)."""
    is_small = (mean >= 0) & (mean < _INVERT_BELOW)

    def attempt(inner: Builder) -> tuple[Expr, Expr]:
        b = 0.931 + 2.53 * sqrt(mean)
        a = -0.059 + 0.02483 * b
        u = inner.uniform() - 0.5
        edge = 0.5 - abs(u)
        k = floor((2 * a / edge + b) * u + mean + 0.43)
        height = inner.uniform() * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        return (k >= 0) & (log(height) <= _log_poisson_mass(k, mean)), k

    small = _by_inversion(code, is_small, mass_of_zero, lambda k: mean / (k + 1))
    return select(is_small, small, _until_accepted(code, (mean >= _INVERT_BELOW) & (mean < _LARGEST_MEAN), attempt))


def binomial(code: Builder, trials: Expr, chance: Expr) -> Expr:
    """For a large mean, Hörmann's transformed rejection (BTRS). It counts the rarer outcome."""
    p = minimum(chance, 1 - chance)
    mean = trials * p
    is_small = (p >= 0) & (mean >= 0) & (mean < _INVERT_BELOW)

    def log_mass(k: Expr) -> Expr:  # up to a constant
        return _log_poisson_mass(k, mean) + _log_poisson_mass(trials - k, trials - mean)

    def attempt(inner: Builder) -> tuple[Expr, Expr]:
        sd = sqrt(mean * (1 - p))
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * p
        u = inner.uniform() - 0.5
        edge = 0.5 - abs(u)
        k = floor((2 * a / edge + b) * u + mean + 0.5)
        height = inner.uniform() * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)
        return (k >= 0) & (k <= trials) & (log(height) <= log_mass(k) - log_mass(floor((trials + 1) * p))), k

    small = _by_inversion(code, is_small, exp(trials * log1p(-p)), lambda k: (trials - k) / (k + 1) * (p / (1 - p)))
    is_large = (p > 0) & (mean >= _INVERT_BELOW) & (trials < _LARGEST_MEAN)
    rarer = select(is_small, small, _until_accepted(code, is_large, attempt))
    return select(chance > 0.5, trials - rarer, rarer)
