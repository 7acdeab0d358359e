"""log, exp and sincos for vectors, to about one unit in the last place, as formulas on a few bit operations."""

from __future__ import annotations

import math
from collections.abc import Sequence

from rarelang.ir.expr import INF, Expr, Number, apply, number, select
from rarelang.ir.maths import equal, exp, floor, log

# log 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10


def fused(a: Number, b: Number, c: Number) -> Expr:
    return apply("fma", a, b, c)


def polynomial(x: Expr, coefficients: Sequence[float]) -> Expr:
    """From the constant term up. Even and odd terms run side by side, which halves the chain of dependence."""

    def horner(terms: Sequence[float]) -> Expr:
        value = number(terms[-1])
        for coefficient in reversed(terms[:-1]):
            value = fused(value, x * x, coefficient)
        return value

    return fused(horner(coefficients[1::2]), x, horner(coefficients[::2]))


def _log_scaled(x: Expr, twos: Number) -> Expr:
    """log(x) - twos * log 2, for a positive normal x: the series of 2 artanh s on a mantissa near 1."""
    k, f = apply("exponent_of", x) - twos, apply("mantissa_of", x) - 1
    s = f / (2 + f)
    series = s * s * polynomial(s * s, [2 / (2 * j + 3) for j in range(10)])
    half_square = 0.5 * f * f
    return fused(k, _LOG2_HIGH, f - (half_square - fused(s, half_square + series, k * _LOG2_LOW)))


def log_positive(x: Expr) -> Expr:
    return _log_scaled(x, 0)


def vector_log(x: Expr) -> Expr:
    tiny = x < 1e-300
    regular = _log_scaled(select(tiny, x * 2.0**64, x), select(tiny, 64, 0))
    return select((x > 0) & (x < INF), regular, select(equal(x, 0), -INF, select(x < 0, math.nan, x)))


def _expm1_series(r: Expr) -> Expr:
    return fused(r * r, polynomial(r, [1 / math.factorial(j) for j in range(2, 15)]), r)


def vector_exp(x: Expr) -> Expr:
    x = select(x > 710, 710, x)
    vanishes = x < -745.2  # kept out of the arithmetic, because underflow is slow
    x = select(vanishes, 0, x)
    k = apply("rint", x * (1 / math.log(2)))
    near_one = 1 + _expm1_series(fused(k, -_LOG2_LOW, fused(k, -_LOG2_HIGH, x)))
    half = floor(0.5 * k)  # in two factors, since 2^k alone may be out of range
    return select(vanishes, 0, near_one * apply("power_of_two", half) * apply("power_of_two", k - half))


def vector_log1p(x: Expr) -> Expr:
    rounded = 1 + x
    return log(rounded) + select((rounded > 0) & (rounded < INF), (x - (rounded - 1)) / rounded, 0)


def vector_expm1(x: Expr) -> Expr:
    return select(abs(x) < 0.5, _expm1_series(x), exp(x) - 1)


def sincos_of_turns(turns: Expr) -> tuple[Expr, Expr]:
    """The sine and cosine of 2π * turns, for turns in [0, 1]."""
    quarters = apply("rint", 4 * turns)
    angle = (4 * turns - quarters) * (math.pi / 2)
    square = angle * angle
    sine = angle * polynomial(square, [(-1) ** j / math.factorial(2 * j + 1) for j in range(9)])
    cosine = polynomial(square, [(-1) ** j / math.factorial(2 * j) for j in range(9)])
    odd = equal(abs(quarters - 2), 1)
    sine, cosine = select(odd, cosine, sine), select(odd, sine, cosine)
    return select(abs(quarters - 2.5) < 1, -sine, sine), select(abs(quarters - 1.5) < 1, -cosine, cosine)
