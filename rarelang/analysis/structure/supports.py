"""What values the draws, the state and the stops can take. It can prove an event impossible, or certain."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from rarelang.ir.bounds import ANY, Bounds, Range, is_whole, range_of_fold
from rarelang.ir.expr import Expr, number
from rarelang.ir.linear import added_to, linear_form
from rarelang.ir.statements import Block, Carried, flatten
from rarelang.laws.base import Discrete
from rarelang.model.model import CompoundSum, Draw, Fetch, Model, Plate, Reading, Rejection, Repetition, Routine
from rarelang.support.lazy import lazy

_FINEST_GRAIN = 1024  # the largest denominator of a lattice. More finds finer ones, which gain ever less
_ROUNDING = 1e-9  # a tolerance: a long sum may round to beyond the product that bounds it


def increment(state: Carried) -> Expr | None:
    """What a step adds, if that does not depend on the variable itself."""
    return added_to(state.var, state.next)


def _common_measure(sizes: Sequence[float | None]) -> Fraction:
    """The largest simple fraction of which all are multiples, or 0."""
    fractions = []
    for size in sizes:
        if size is None or not math.isfinite(size):
            return Fraction(0)
        fractions.append(Fraction(size).limit_denominator(_FINEST_GRAIN))
        if float(fractions[-1]) != size:
            return Fraction(0)
    denominator = math.lcm(*(each.denominator for each in fractions))
    return Fraction(math.gcd(*(int(each * denominator) for each in fractions)), denominator)


def bound_draws(block: Block, bounds: Bounds) -> Bounds:
    """Adds the range of each draw of the block to `bounds`, and returns them."""
    for statement in block:
        if isinstance(statement, Plate):
            bounds.ranges[statement.index] = Range(0, statement.size - 1)
        bound_draws(statement.body, bounds)
        if isinstance(statement, Draw):
            low, high = (bounds(number(end)) for end in statement.law.support(*statement.args))
            bounds.ranges[statement.target] = Range(low.low, high.high)
        elif isinstance(statement, CompoundSum):
            for target, item in zip(statement.targets, statement.items, strict=True):
                bounds.ranges[target] = bounds(statement.control * item)
        elif isinstance(statement, Plate):
            for target, fold, item in statement.outputs:
                bounds.ranges[target] = range_of_fold(fold, bounds(item), statement.size, bounds(statement.control).low)
        elif isinstance(statement, Fetch):
            bounds.ranges[statement.target] = bounds(statement.array)
        elif isinstance(statement, Routine):
            bounds.ranges.update(zip(statement.targets, statement.ranges, strict=True))
        elif isinstance(statement, Rejection):
            trial, (above, below) = bounds(statement.items[0]), _ends_of(statement, bounds)
            bounds.ranges[statement.targets[0]] = Range(max(trial.low, above), min(trial.high, below))
    return bounds


def _ends_of(rejection: Rejection, bounds: Bounds) -> Range:
    if rejection.control.op != "and":
        return ANY
    above, below = rejection.control.args
    return Range(bounds(above.args[0]).low, bounds(below.args[1]).high)


class Supports:
    """Ranges that hold on every path, by interval arithmetic. They may be too wide, and are never too narrow."""

    def __init__(self, model: Model, rounding: float = _ROUNDING) -> None:
        self._model, self._rounding = model, rounding
        self.start = bound_draws(model.start, Bounds())
        self._initial = {each.var: self.start(each.initial) for each in model.state}

    @lazy
    def whole(self) -> set[Expr]:
        """The variables that take only whole numbers."""
        model = self._model
        statements = list(flatten(model.start + model.step))
        sources: dict[Expr, tuple[Expr, ...]] = {each.var: (each.initial, each.next) for each in model.state}
        sources |= {var: (each.source,) for var, each in model.readings.items()}
        for each in statements:
            if isinstance(each, Repetition):
                sources |= {target: (item,) for target, item in zip(each.targets, each.items, strict=True)}
            if isinstance(each, Plate):
                sources |= {each.index: (), **{own.var: (own.initial, own.next) for own in each.carried}}
            elif isinstance(each, Fetch):
                sources[each.target] = (each.array,)
        whole = {each.target for each in statements if isinstance(each, Draw) and isinstance(each.law, Discrete)}
        whole |= {var for each in statements if isinstance(each, Routine) for var in each.whole}
        whole |= {model.clock, *model.stops, *sources}
        while broken := {
            var for var, roots in sources.items() if var in whole and not all(is_whole(r, whole) for r in roots)
        }:
            whole -= broken
        return whole

    @lazy
    def grains(self) -> dict[Expr, Fraction]:
        """The walks, and their readings, whose values are all multiples of some fraction other than 1."""
        found = {}
        for each in self._model.state:
            added = increment(each)
            form = {} if added is None else linear_form(added, lambda node: not node.known)
            if form and all(is_whole(term, self.whole) for term in form):
                grain = _common_measure([each.initial.value, *(factor.value for factor in form.values())])
                if grain not in (0, 1):
                    found[each.var] = grain
        return found | {var: found[each.source] for var, each in self._model.readings.items() if each.source in found}

    def in_step(self, state: Mapping[Expr, Range] | None = None) -> Bounds:
        """For expressions of a step's draws, from a state in the given ranges, or from any."""
        ranges = {
            **self.start.ranges,
            **(self._ever if state is None else state),
            self._model.clock: Range(1, math.inf),
        }
        return bound_draws(self._model.step, Bounds(ranges))

    @lazy
    def _ever(self) -> dict[Expr, Range]:
        """Ranges that hold at all times. An end that keeps moving is sent to infinity, then drawn back in."""
        ranges = dict(self._initial)
        for turn in range(3 + 2 * len(ranges) + 1):
            bounds = self.in_step(ranges)
            grown = {each.var: ranges[each.var].join(bounds(each.next)) for each in self._model.state}
            if grown == ranges:
                break
            for var, new in grown.items():
                low, high = ranges[var]
                widened = Range(low if new.low == low else -math.inf, high if new.high == high else math.inf)
                ranges[var] = new if turn < 3 else widened
        bounds = self.in_step(ranges)
        return {each.var: self._initial[each.var].join(bounds(each.next)) for each in self._model.state}

    @lazy
    def _increments(self) -> dict[Expr, Range]:
        bounds = self.in_step()
        return {each.var: bounds(added) for each in self._model.state if (added := increment(each)) is not None}

    def state_during(self, first: float, last: float) -> dict[Expr, Range]:
        """The range of each state variable, and of the clock, over the times from `first` to `last`."""
        if last == 0:
            return {**self._initial, self._model.clock: Range(0, 0)}
        ranges = {**self._ever, self._model.clock: Range(first, last)}
        for var, (down, up) in self._increments.items():
            low = self._initial[var].low + min(time * down if time and down else 0 for time in (first, last))
            high = self._initial[var].high + max(time * up if time and up else 0 for time in (first, last))
            slack = 0 if var in self.whole else self._rounding
            low -= slack * abs(low) if math.isfinite(low) else 0
            high += slack * abs(high) if math.isfinite(high) else 0
            ranges[var] = Range(max(low, ranges[var].low), min(high, ranges[var].high))
        return ranges

    @lazy
    def at_end(self) -> Bounds:
        """For expressions of stops and readings."""
        known = dict(self.start.ranges)
        for each in self._model.observers:
            if isinstance(each, Reading):
                time = each.time.value  # a value that may never come makes comparisons false, so it gets no range
                known[each.var] = ANY if time is None else self.state_during(time, time)[each.source]
            else:
                known[each.var] = self._stop_range(each.condition, known)
        return Bounds(known)

    def _stop_range(self, condition: Expr, known: Mapping[Expr, Range]) -> Range:
        # Until it fires, an earlier stop holds inf and a reading has not come.
        earlier = {var: span for var, span in known.items() if var not in self._model.readings}
        earlier |= {var: Range(known[var].low, math.inf) for var in self._model.stops if var in known}

        def holds(first: float, last: float) -> Range:
            return Bounds({**earlier, **self.state_during(first, last)})(condition)

        if holds(0, 0).high:
            return Range(0, 0 if holds(0, 0).low else math.inf)
        if not holds(1, math.inf).high:
            return Range(math.inf, math.inf)
        too_soon, soon_enough = 0, 1
        while soon_enough < 2**40 and not holds(1, soon_enough).high:
            too_soon, soon_enough = soon_enough, 2 * soon_enough
        while soon_enough - too_soon > 1:
            middle = (too_soon + soon_enough) // 2
            too_soon, soon_enough = (too_soon, middle) if holds(1, middle).high else (middle, soon_enough)
        return Range(soon_enough, soon_enough if holds(soon_enough, soon_enough).low else math.inf)
