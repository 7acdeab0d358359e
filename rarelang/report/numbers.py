"""Figures as people read them."""

from __future__ import annotations

import math

from rarelang.report.fields import Shown


def from_log10(log10: float, digits: int) -> str:
    exponent = math.floor(log10)
    mantissa = round(10 ** (log10 - exponent), digits - 1)
    if mantissa >= 10:
        mantissa, exponent = 1.0, exponent + 1
    return f"{mantissa:.{digits - 1}f}e{exponent}"


def rounded(value: float | None, digits: int) -> str:
    if value is None:
        return "unknown"
    if value and not 1e-3 <= abs(value) < 1e9:
        return "-" * (value < 0) + from_log10(math.log10(abs(value)), digits)
    if value == int(value):
        return f"{value:,.0f}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def percent(share: float | None) -> str:
    return f"{100 * share:.2g}%" if share and share < 0.995 else f"{100 * share:.0f}%" if share else ""


def value_and_interval(estimate: Shown) -> tuple[str, str]:
    error = estimate.rel_error
    digits = 6 if not error else min(max(1 - math.floor(math.log10(error)), 4), 12)
    if estimate.log10_value is not None and estimate.log10_value < -300 and error is not None:
        return _below_doubles(estimate, estimate.log10_value, error, digits)
    low, high = estimate.interval
    ends = ["-inf" if low is None else rounded(low, digits), "inf" if high is None else rounded(high, digits)]
    shown = rounded(estimate.value, digits)
    if estimate.value == 0 and estimate.status == "unreliable":
        is_bounded = estimate.kind == "prob" and high is not None and high < 1
        shown = f"below {rounded(high, 2)}" if is_bounded else "unknown"
    return shown, " to ".join(ends)


def _below_doubles(estimate: Shown, log10_value: float, error: float, digits: int) -> tuple[str, str]:
    """A value that underflows keeps its sign, and its logarithm gives the rest."""
    sign = 1.0 if estimate.value is None else math.copysign(1, estimate.value)

    def times(factor: float) -> str:
        return "-" * (factor < 0) + from_log10(log10_value + math.log10(abs(factor)), digits) if factor else "0"

    low, high = sign - 1.96 * error, sign + 1.96 * error
    return times(sign), f"{times(max(low, 0) if estimate.kind == 'prob' else low)} to {times(high)}"
