"""A sweep: each estimate against the first parameter, with its interval as a band."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from rarelang.report.grid import Grid, plain, setting
from rarelang.report.pictures.canvas import AS_TEXT, BLUE, RED, Picture, legend, tidy
from rarelang.report.results import Estimate
from rarelang.support.numbers import format_number

_SMALLEST = -290  # the exponent below which a log axis is drawn by hand


def _heights(found: Estimate | None, in_exponents: bool) -> list[float]:
    """The value and the ends of its interval."""
    if found is None or found.value is None:
        return [math.nan] * 3
    if not in_exponents:
        return [math.nan if each is None else each for each in (found.value, *found.interval)]
    if found.log10_value is None:
        return [math.nan] * 3
    reach = 1.96 * (found.rel_error or 0) / math.log(10)
    return [found.log10_value, found.log10_value - reach, found.log10_value + reach]


def _places(axes: Any, values: list[Any]) -> np.ndarray:
    if all(not isinstance(value, list) and math.isfinite(value) for value in values):
        gaps = np.diff(np.sort(values))
        if len(gaps) > 1 and min(values) > 0 and max(values) > 50 * min(values) and gaps[-1] > 10 * gaps[0]:
            axes.set_xscale("log")
        return np.array(values, dtype=float)
    axes.set_xticks(range(len(values)), list(map(plain, values)))
    return np.arange(len(values), dtype=float)


def _panel(axes: Any, sweep: Grid, name: str, level: float | None) -> None:
    found = [point[name] for point in sweep if name in point.estimates]
    logs = [each.log10_value for each in found if each.log10_value is not None]
    is_log = bool(logs) and all(math.copysign(1, each.value or 1) > 0 for each in found)
    is_log = is_log and (found[0].kind == "prob" or max(logs) - min(logs) > 1)
    in_exponents, curves = is_log and min(logs) < _SMALLEST, sweep.curves()
    if in_exponents:
        axes.yaxis.set_major_formatter("1e{x:.0f}")
    elif is_log:
        axes.set_yscale("log", nonpositive="mask")
    for others, points in curves:
        x = _places(axes, [point.params[sweep.vary[0]] for point in points])
        order = np.argsort(x)
        x, estimates = x[order], [points[place].estimates.get(name) for place in order]
        value, low, high = np.array([_heights(each, in_exponents) for each in estimates]).T
        is_sound = np.array([each is not None and each.status != "unreliable" for each in estimates])
        style = {"label": setting(others)} if others else {"label": "estimate", "color": BLUE}
        (line,) = axes.plot(x, np.where(is_sound, value, np.nan), "o-", markersize=3, linewidth=1, **style)
        band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        axes.fill_between(x, low, high, where=is_sound, label=None if others else "95% interval", **band)
        if (doubted := ~is_sound & np.isfinite(value) & ((value > 0) | (not is_log) | in_exponents)).any():
            axes.plot(x[doubted], value[doubted], "x", color=RED, label="unreliable")
    if level is not None and (level > 0 or not is_log):
        height = math.log10(level) if in_exponents else level
        axes.axhline(height, color=RED, linestyle="--", linewidth=1, label=format_number(level))
        for each in (each for each in sweep.crossings(level) if each.name == name):
            axes.plot(each.value, height, "o", color=RED, markerfacecolor="white")
            axes.annotate(each.rounded, (each.value, height), (5, 5), textcoords="offset points", color=RED)
    tidy(axes, sweep.vary[0], name)
    legend(axes)


def curves_figure(sweep: Grid, level: float | None) -> Picture:
    columns = min(len(sweep.names), 2)
    rows = math.ceil(len(sweep.names) / columns)
    picture = Picture((1.4 + 5 * columns, 4.2 * rows), layout="constrained")
    picture.suptitle(Path(sweep.model).name, **AS_TEXT)
    for place, name in enumerate(sweep.names, start=1):
        _panel(picture.add_subplot(rows, columns, place), sweep, name, level)
    return picture
