"""Whether any path can meet a condition: a quick look for values that do, and then a search of the cases."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from rarelang.analysis.logic.cases import unrefuted_case
from rarelang.analysis.logic.formula import Formula, formula_of
from rarelang.analysis.structure.supports import Supports
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import TRUE, Expr
from rarelang.ir.graph import is_known, postorder
from rarelang.ir.statements import expressions, live_variables
from rarelang.model.model import Model
from rarelang.support import budget

Possibility = Literal["impossible", "possible", "unknown"]

_MOST_WORK = 6e9  # of one search. More decides larger logic, and delays the rare event that no guess meets
_GUESSES = 128  # more spare a few searches, and cost every rare event a little
_HAVE_LIMITS = ("mul", "div", "pow", "exp", "expm1", "ndtr", "tanh")


def possibility(model: Model, supports: Supports, condition: Expr) -> Possibility:
    """What has probability 0 counts as impossible."""
    if not supports.at_end(condition).high and not _ranges_gave_out(model, supports, condition):
        return "impossible"
    try:
        with budget.at_most(_MOST_WORK):
            formula = formula_of(model, supports, condition)
            if _is_met_by_a_guess(formula):
                return "possible" if formula.is_faithful else "unknown"
            case = unrefuted_case(formula)
    except budget.OverBudget:
        return "unknown"
    if case is None:
        return "impossible"
    return "possible" if case.root is TRUE and formula.is_faithful and not formula.smooth else "unknown"


def _ranges_gave_out(model: Model, supports: Supports, condition: Expr) -> bool:
    """The supports are rounded to the nearest, so that of exp(x) below -746 has shrunk to 0, which it never is."""
    live = live_variables([condition], model.start)
    args = expressions(each for each in model.start if not live.isdisjoint(each.writes()))

    def gave_out(node: Expr) -> bool:
        (low, high), spans = supports.at_end(node), [supports.at_end(arg) for arg in node.args]
        if node.op in ("add", "sub"):
            return low == high and math.isfinite(low) and any(span.low < span.high for span in spans)
        return node.op in _HAVE_LIMITS and low == high and abs(low) in (0, 1, math.inf) and all(map(any, spans))

    return any(gave_out(node) for node in postorder([condition, *args], is_known) if not node.known)


def _is_met_by_a_guess(formula: Formula) -> bool:
    """Most rare events hold when their draws are all pushed far one way, or far in any way."""
    random, values = np.random.default_rng(0), []
    lean = np.clip(np.linspace(-0.2, 1.2, _GUESSES), 0, 1)  # each guess's share of high values
    reach = 10 ** random.uniform(-1, 4, _GUESSES)
    for var, (low, high) in formula.ranges.items():
        is_high, step = random.random(_GUESSES) < lean, reach * random.uniform(0.5, 1, _GUESSES)
        if math.isfinite(high - low):
            inwards = (high - low) / (1 + step)
            value = np.where(is_high, high - inwards, low + inwards)
        elif math.isfinite(low) or math.isfinite(high):
            away = np.where(is_high, step, 1 / step)
            value = low + away if math.isfinite(low) else high - away
        else:
            value = np.where(is_high, step, -step) if low < high else np.full(_GUESSES, low)
        values.append(np.rint(value) if var in formula.whole else value)
    return bool(np.any(Function(list(formula.ranges), [formula.root])(*values)[0]))
