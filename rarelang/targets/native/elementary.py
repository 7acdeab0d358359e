"""log, exp and the normal law for vectors, to a few units in the last place, and briefer formulas for variates."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

from rarelang.ir.expr import INF, Expr, Number, apply, number, select
from rarelang.ir.maths import equal, exp, expm1, floor, log, log1p, sqrt

# log 2 in two parts. The first has so few digits that its product with an exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10


def fused(a: Number, b: Number, c: Number) -> Expr:
    return apply("fma", a, b, c)


def _horner(x: Expr, coefficients: Sequence[float]) -> Expr:
    value = number(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = fused(value, x, coefficient)
    return value


def polynomial(x: Expr, coefficients: Sequence[float]) -> Expr:
    """From the constant term up. Even and odd terms run side by side, which halves the chain of dependence."""
    return fused(_horner(x * x, coefficients[1::2]), x, _horner(x * x, coefficients[::2]))


def _economised(series: Sequence[Fraction], reach: Fraction, terms: int) -> list[float]:
    """A power series on [0, reach] in fewer terms: each last one is traded for a Chebyshev polynomial."""
    kept = list(series)
    while len(kept) > terms:
        n, top = len(kept) - 1, kept[-1]
        shifted = [Fraction(n * math.comb(n + k, 2 * k), n + k) * (-4 / reach) ** k for k in range(n + 1)]
        kept = [value - top * other / shifted[-1] for value, other in zip(kept[:-1], shifted, strict=False)]
    return list(map(float, kept))


_ARTANH_SERIES, _ARTANH_REACH = [Fraction(2, 2 * j + 3) for j in range(11)], Fraction(3, 100)
_ARTANH = _economised(_ARTANH_SERIES, _ARTANH_REACH, 7)


def _right_angle_series(odd: int) -> list[Fraction]:
    return [(-1) ** j * Fraction(math.pi / 2) ** (2 * j + odd) / math.factorial(2 * j + odd) for j in range(12)]


# For variates alone, to 1e-9. A smooth error of that size would take over 1e14 paths to show.
_BRIEF_ARTANH = _economised(_ARTANH_SERIES, _ARTANH_REACH, 4)
_SINE_OVER_X = _economised(_right_angle_series(1), Fraction(1), 6)
_COSINE_OVER_ROOTS = _economised(list(itertools.accumulate(_right_angle_series(0))), Fraction(1), 5)


# (x + c) exp(x²/2) P(Z > x) in powers of (x - c) / (x + c): its Chebyshev interpolant for x from 0 to 40.
_TAIL_CENTRE, _ROOT_TWO_PI = 5.0, math.sqrt(2 * math.pi)
_TAIL_SERIES = [
    0.7691930497500629, -0.6653825028900531, 0.495305615970001, -0.3135331566716434, 0.16502036616919472,
    -0.06911863869713777, 0.020795066823147742, -0.0029933768822444896, -0.0007978696372851074,
    0.0005448997923344338, -5.9374283800442434e-05, -4.976553553767331e-05, 1.6675800142329867e-05,
    3.986778182614757e-06, -2.7565469735359654e-06, -3.4330461357669647e-07, 4.148960141705415e-07,
    4.463992962103083e-08, -5.127080842138603e-08, -7.097886466814084e-09, 2.461635095435544e-09,
]  # fmt: skip


def _log_scaled(x: Expr, twos: Number) -> Expr:
    """log(x) - twos * log 2, for a positive normal x: the series of 2 artanh s on a mantissa near 1."""
    k, f = apply("exponent_of", x) - twos, apply("mantissa_of", x) - 1
    s = f / (2 + f)
    series = s * s * polynomial(s * s, _ARTANH)
    half_square = 0.5 * f * f
    return fused(k, _LOG2_HIGH, f - (half_square - fused(s, half_square + series, k * _LOG2_LOW)))


def minus_log(x: Expr) -> Expr:
    """For a uniform variate."""
    mantissa = apply("mantissa_of", x)
    s = (1 - mantissa) / (1 + mantissa)
    return fused(s, _horner(s * s, [2, *_BRIEF_ARTANH]), apply("exponent_of", x) * -math.log(2))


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


def _scaled_tail(x: Expr) -> Expr:
    """The normal tail is exp(-x²/2) times this smooth function, as in Shepherd and Laframboise (1981)."""
    inverse = 1 / (x + _TAIL_CENTRE)
    return polynomial((x - _TAIL_CENTRE) * inverse, _TAIL_SERIES) * inverse


def _far_scaled_tail(x: Expr) -> Expr:
    """For any x from 0. Beyond 40 it is the asymptotic series of Mills' ratio."""
    inverse = 1 / x
    series = _horner(inverse * inverse, [1, -1, 3, -15, 105, -945]) * inverse * (1 / _ROOT_TWO_PI)
    return select(x > 40, series, _scaled_tail(x))


def vector_log_normal_cdf(x: Expr) -> Expr:
    log_tail = log(_far_scaled_tail(abs(x))) - 0.5 * x * x
    return select(x > 0, log1p(-exp(log_tail)), log_tail)


def vector_normal_quantile_of_log(y: Expr) -> Expr:
    """From Hastings' guess (Abramowitz and Stegun, 26.2.22), by two steps of Halley's method on the log of the tail."""
    is_upper = y > -math.log(2)
    log_tail = select(is_upper, log(-expm1(y)), y)
    root = sqrt(-2 * log_tail)
    x = root - _horner(root, [2.30753, 0.27061]) / _horner(root, [1, 0.99229, 0.04481])
    for _ in range(2):
        scaled = _far_scaled_tail(x)
        excess, ratio = log(scaled) - fused(0.5 * x, x, log_tail), _ROOT_TWO_PI * scaled
        x += excess * ratio / fused(0.5 * excess, 1 - x * ratio, 1)
    x = select(root > 1e9, root, x)
    return select(is_upper, x, -x)


def vector_normal_cdf(x: Expr) -> Expr:
    size = select(abs(x) > 40, 40, abs(x))
    square, scaled = size * size, _scaled_tail(size)
    tail = exp(-0.5 * square) * fused(-0.5 * fused(size, size, -square), scaled, scaled)
    return select(x > 0, 1 - tail, tail)


def sincos_of_right_angles(x: Expr) -> tuple[Expr, Expr]:
    """The sine and cosine of x * π / 2, for x in [-1, 1]."""
    return x * _horner(x * x, _SINE_OVER_X), (1 - x * x) * _horner(x * x, _COSINE_OVER_ROOTS)
