"""An item that would bring the event about by itself need be no larger. A tilt then wastes no paths on larger ones."""

from __future__ import annotations

import math
from dataclasses import replace

from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import ZERO, Expr, constant
from rarelang.ir.graph import variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import minimum
from rarelang.ir.statements import Statement, expressions
from rarelang.model.model import CompoundSum, Model

_ROOM = 1e-6  # by which a cap is raised, so that a capped item passes a strict threshold


def cap_on(target: Expr, gap: Expr, bounds: Bounds) -> float:
    """The value of a sum from which the gap is above 0, whatever its other terms are. inf if there is none."""
    form = linear_form(gap, lambda node: not node.known)
    factor = form.pop(target, ZERO).value or 0
    least = sum(bounds(coefficient * term).low for term, coefficient in form.items())
    return -least / factor * (1 + _ROOM) if factor > 0 and least < 0 else math.inf


def with_capped_items(model: Model, event: Expr, bounds: Bounds) -> Model:
    """The event is the same on it, for the same draws."""
    if event.op not in ("lt", "le"):
        return model
    gap = event.args[1] - event.args[0]
    read_otherwise = set(
        variables(
            *expressions(model.start), *(each for each in linear_form(gap, lambda node: not node.known) if each.args)
        )
    )

    def capped(each: Statement) -> Statement:
        if not isinstance(each, CompoundSum):
            return each
        caps = [math.inf if target in read_otherwise else cap_on(target, gap, bounds) for target in each.targets]
        items = tuple(
            minimum(item, constant(cap, "cap")) if bounds(item).low >= 0 and bounds(item).high > cap else item
            for item, cap in zip(each.items, caps, strict=True)
        )
        return each if items == each.items else replace(each, items=items)

    start = tuple(map(capped, model.start))
    return model if start == model.start or model.state else replace(model, start=start)
