"""A derivative from estimates on either side of a param, by Richardson's extrapolation of central differences.

The log of a rare chance is nearly linear where the chance itself is not. So the steps can be wide, and the runs short.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.running.composite.stages import Figure

Estimator = Callable[[float, float, float], Figure]
"""From a step of the param, a relative error and a share of the time."""

_FIRST, _WIDEST = 0.0213, 0.3137  # steps, as shares of the param
_CHANGE = 2.0  # in logs, across the outer points. More needs fewer paths, and leaves more to the extrapolation
ROUGH, _SEARCHES, _HALVINGS = 0.03, 3, 4
_CURVED = 0.04  # of the slope: the most that the extrapolation may correct, or that a kink may hide
_POINTS = (-1, -0.5, 0, 0.5, 1)
_SLOPE, _CORRECTION, _KINK = np.array([[1, -8, 0, 8, -1], [-1, 2, 0, -2, 1], [-6, 24, -36, 24, -6]]) / 6
NO_DERIVATIVE = "no-derivative"


def _suit_logs(figures: list[Figure], base: Figure) -> bool:
    return all(each.summary.value * base.summary.value > 0 and each.summary.rel_error < 0.2 for each in figures)


def _in_units(figures: list[Figure], base: Figure) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors, such that a slope is that of the log of the base. Only in logs can they be very unlike."""
    if _suit_logs(figures, base):
        summaries = [each.summary for each in figures]
        return np.array([[x.log_value - base.summary.log_value, x.rel_error] for x in summaries]).T  # type: ignore[return-value]
    return np.array([[each.value, each.error] for each in figures]).T / (base.value or 1)


def differenced(estimator: Estimator, base: Figure, size: float, room: float, goal: float, least: float) -> Figure:
    """`size` is that of the param, and `room` the widest step that the model takes.

    The error is to be within `goal` times the slope of the log, or times `least` if that is more.
    """
    is_exact, widest = base.summary.rel_error < 1e-5, min(_WIDEST * size or math.inf, room)
    step, aim = min(_FIRST * (size or 0.5), widest), _CHANGE / (20 if is_exact else 1)
    for _ in range(_SEARCHES):
        pair = [estimator(side * step, ROUGH, 0.3) for side in (-1, 1)]
        values, errors = _in_units(pair, base)
        change, tried = max(abs(values[1] - values[0]), 2 * math.hypot(*errors)), step
        step = (
            min(step * min(aim / change, 1 if is_exact else 15), widest)
            if 0 < change < math.inf
            else step / (1 + 3 * (change != 0))
        )
        if 0.4 < step / tried < 2.5 or (step == widest and abs(values[1] - values[0]) > 2 * math.hypot(*errors)):
            break
    slope = max(change / (2 * tried) if math.isfinite(change) else 0, least, 1e-300)
    found: dict[float, Figure] = {}
    curved = 0
    while True:
        wanted = min(0.9 * goal / math.hypot(math.hypot(*_SLOPE) / (slope * step), 1), ROUGH)
        for point in (each * step for each in _POINTS):
            if point not in found or (found[point].summary.rel_error > 1.2 * wanted and not found[point].is_short):
                found[point] = estimator(point, max(wanted, 1e-7), 0.3)
        figures = [found[each * step] for each in _POINTS]
        values, errors = _in_units(figures, base)
        (own, error), *tests = (
            (x @ values / step, math.hypot(*(x * errors)) / step) for x in (_SLOPE, _CORRECTION, _KINK)
        )
        is_smooth = all(abs(test) <= max(_CURVED * max(abs(own), least), 4 * noise) for test, noise in tests)
        error = math.hypot(error, min(4 * tests[0][0] ** 2 / abs(own or 1), abs(tests[0][0])))
        is_done = error <= goal * max(abs(own), least) or any(each.is_short for each in figures)
        if (is_smooth and is_done) or curved >= _HALVINGS or not all(each.is_sound for each in figures):
            break
        is_bent = not is_smooth or abs(tests[0][0]) > 4 * tests[0][1]
        slope = max(min(0.9 * max(abs(own), least), slope * (1 if is_bent else 0.75)), slope / 4)
        step, curved = step / (1 + is_bent), curved + 1
    if _suit_logs(figures, base):  # the slope of the log, times the level. The base is too rough to give that
        own, error = own * math.exp(values[2]), math.hypot(error, own * errors[2]) * math.exp(values[2])
    unit, log_unit = (base.summary.value, base.summary.log_scale) if base.summary.value else (1.0, 0.0)
    figure = figures[2].stating(own * unit, error * abs(unit), log_unit).beside(figures)
    text = "the slopes over smaller and smaller steps do not settle, so the estimate has a jump or a kink here"
    return figure if is_smooth or not figure.is_sound else figure.flagged(Concern(NO_DERIVATIVE, text))
