"""Arithmetic on results, by the delta method. It works on numbers of any size, since a result may be 1e-500."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import mpmath
import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import Expr, constant, rebuild
from rarelang.ir.graph import is_known, postorder
from rarelang.running.composite.stages import Figure

_REACH = 2.0  # standard errors either way, over which a slope is taken. So a kink or a step nearby counts
_OF_ANY_SIZE: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "pow", "lt", "le")},
    **{op: getattr(mpmath, op) for op in ("sqrt", "exp", "log", "log10", "log1p", "expm1")},
    "div": lambda a, b: a / b if b else mpmath.nan,
    "min": min,
    "max": max,
    "select": lambda condition, chosen, otherwise: chosen if condition else otherwise,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "not": operator.not_,
    "number": mpmath.mpf,
}


def _value(formula: Expr, inputs: Mapping[str, Any]) -> Any:
    values: dict[Expr, Any] = {}
    for node in postorder([formula], is_known):
        if node.known or node.op == "var":
            values[node] = inputs[node.data] if node.value is None else mpmath.mpf(node.value)
            continue
        args = [values[arg] for arg in node.args]
        if node.op in _OF_ANY_SIZE:
            try:
                found = _OF_ANY_SIZE[node.op](*args)
            except ZeroDivisionError:
                found = mpmath.nan
        else:
            found = float(evaluate(rebuild(node, tuple(constant(float(each)) for each in args)), {}))
        values[node] = mpmath.nan if isinstance(found, mpmath.mpc) else mpmath.mpf(found)
    return values[formula]


def combined(formula: Expr, inputs: Mapping[str, Figure]) -> tuple[Figure, dict[str, float]]:
    """With the relative error that each input alone brings."""
    units = {name: mpmath.exp(each.summary.log_scale) for name, each in inputs.items()}
    values = {name: units[name] * each.summary.value for name, each in inputs.items()}
    value, moves = _value(formula, values), {}
    for name, each in inputs.items():
        step = _REACH * units[name] * each.summary.error
        up, down = (
            (_value(formula, {**values, name: values[name] + s * step}) - value) / (s * _REACH) for s in (1, -1)
        )
        moves[name] = up + down if mpmath.isnan(up + down) else max(up, down, key=abs)
    lead = inputs[max(moves, key=lambda name: abs(moves[name]) if mpmath.isfinite(moves[name]) else mpmath.inf)]
    lead = lead.beside(inputs.values())._replace(is_short=any(each.is_short for each in inputs.values()))
    if not all(map(mpmath.isfinite, (value, *moves.values()))):
        text = "the formula is undefined at the estimates, or within their intervals"
        undefined = [Concern("undefined", text)] * all(each.is_sound for each in inputs.values())
        return lead.stating(float(value), math.inf).flagged(*undefined), dict.fromkeys(moves, math.inf)
    unit, shared = abs(value) or max(map(abs, moves.values())) or 1, defaultdict[object, Any](float)
    for name, each in inputs.items():
        own = each.summary.deviations
        direction = own / size if own is not None and (size := np.linalg.norm(own)) else 1.0
        shared[name if np.ndim(direction) == 0 else id(each.source)] += float(moves[name] / unit) * direction
    error = math.hypot(*(float(np.linalg.norm(each)) for each in shared.values()))
    is_plain = 1e-250 < unit < 1e250
    scale, log_scale = (float(unit), 0.0) if is_plain else (1.0, float(mpmath.log(unit)))
    found = lead.stating(float(value / unit) * scale, error * scale, log_scale)
    return found, {name: float(abs(each) / unit) for name, each in moves.items()}
