"""An event as regions of its coordinates, each at a fixed time or within a window of times.

The regions together contain the event. They may be larger, where a condition has no place in the geometry.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from rarelang.analysis.coordinates import Coordinate, Space
from rarelang.analysis.dynamics import Dynamics
from rarelang.analysis.inequalities import MOST_REGIONS, Atom, Inequality, Splitter
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import INF, ONE, ZERO, Expr, constant, number
from rarelang.ir.graph import Substitution, dependents, postorder, reads, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import equal, every


@dataclass(frozen=True, eq=False)
class Region:
    """Where every one of `gaps` is at least 0 and every one of `violations` is 0, at some time of the window."""

    gaps: tuple[Expr, ...]
    violations: tuple[Coordinate, ...]
    first: float
    last: float
    is_passage: bool
    atoms: tuple[Atom, ...]  # as the model would write them
    scenario: str = ""
    rivals: tuple[Expr, ...] = ()  # conditions that must not hold on the way
    is_exact: bool = True  # no other condition of the event was left out


Way = list[list[Region]]
"""One way for the event to happen. Each entry is a union of regions that contains it; the rarest is the best."""


@dataclass
class _Demands:
    """What one conjunction asks of the stops and of the readings."""

    windows: dict[Expr, list[float]] = field(default_factory=dict)  # for the stops that must fire
    not_before: dict[Expr, float] = field(default_factory=dict)
    beaten: dict[Expr, list[Expr]] = field(default_factory=dict)  # the stops that must come later than each
    at_stop: dict[Expr, list[Expr]] = field(default_factory=dict)
    fixed: list[Expr] = field(default_factory=list)
    is_exact: bool = True

    def window(self, stop: Expr) -> list[float]:
        return self.windows.setdefault(stop, [0.0, math.inf])


def as_condition(atom: Atom) -> Expr:
    if isinstance(atom, Expr):
        return atom
    return atom.small < atom.large if atom.is_strict else atom.small <= atom.large


class EventGeometry:
    def __init__(self, dynamics: Dynamics, event: Expr, *, by_draw: bool = False) -> None:
        self._dynamics, model, supports = dynamics, dynamics.model, dynamics.supports
        self._clock, self._stops, self._readings = model.clock, model.stops, model.readings
        self.space = Space(dynamics, by_draw=by_draw)
        bounds = Bounds({**supports.at_end.ranges, **supports.state_during(1, math.inf)})
        self._by_stops = Splitter(
            model.clock, bounds, (), lambda test: not self._reads_stops(test), self.space.is_of_start
        )
        self._by_values = Splitter(model.clock, bounds, supports.whole, self.space.is_of_chain, self.space.is_of_start)
        self.ways: list[Way] = []
        try:
            for scenario in self._scenarios():
                for atoms in self._by_stops.union(scenario[2](event)):
                    for demands in self._demands(atoms):
                        self._add_way(demands, scenario)
        except RecursionError:
            raise NotApplicable("the event is nested too deeply to split into regions") from None
        if sum(len(union) for way in self.ways for union in way) > MOST_REGIONS:
            raise NotApplicable(f"the event splits into more than {MOST_REGIONS} regions")

    def _random_times(self, root: Expr) -> list[Expr]:
        found = [self._readings[var].time for var in variables(root) if var in self._readings]
        return list(dict.fromkeys(time for time in found if not time.known))

    def _reads_stops(self, root: Expr) -> bool:
        return reads(root, self._stops) or bool(self._random_times(root))

    def _scenarios(self) -> list[tuple[str, tuple[Coordinate, ...], Substitution]]:
        chain, frozen = self._dynamics.chain, self._dynamics.frozen
        columns = [next(i for i, var in enumerate(chain.variables) if var is each.var) for each in frozen]
        options = np.unique(chain.states[:, columns], axis=0) if frozen else np.zeros((1, 0))
        found = []
        for values in options:
            settled = {each.var: constant(value) for each, value in zip(frozen, values, strict=True)}
            label = ", ".join(f"{var.data} = {value.value:g}" for var, value in settled.items())
            violations: tuple[Coordinate, ...] = ()
            if len(options) > 1:
                now = number(~every(equal(var, value) for var, value in settled.items()))
                at_start = Substitution({each.var: each.initial for each in frozen})(now)
                violations = (self.space.coordinate(at_start, ("finite", 0.0), now),)
            settled |= {var: settled[each.source] for var, each in self._readings.items() if each.source in settled}
            found.append((label if violations else "", violations, Substitution(settled)))
        return found

    def _demands(self, atoms: tuple[Atom, ...]) -> list[_Demands]:
        """A value read at min(a, b) is read at a or at b, so one conjunction may give several."""
        times = list(dict.fromkeys(time for atom in atoms for time in self._random_times(as_condition(atom))))
        options = [[each for each in postorder([time], lambda n: n.op != "min") if each.op != "min"] for time in times]
        found = []
        for choice in itertools.product(*options):
            demands, chosen = _Demands(), dict(zip(times, choice, strict=True))
            for time, moment, others in zip(times, choice, options, strict=True):
                for other in others:
                    if other is not moment and not (other.known and moment.known):
                        self._add_time(demands, Inequality(moment, other))
                demands.is_exact &= time is moment or moment in self._stops
            for atom in atoms:
                self._add_atom(demands, atom, chosen)
            found.append(demands)
        return found

    def _add_atom(self, demands: _Demands, atom: Atom, chosen: dict[Expr, Expr]) -> None:
        condition = as_condition(atom)
        times = self._random_times(condition)
        readings = [self._readings[var] for var in variables(condition) if var in self._readings]
        if not self._reads_stops(condition):
            demands.fixed.append(condition)
        elif not times and isinstance(atom, Inequality) and not readings:
            self._add_time(demands, atom)
        elif len(times) == 1 and all(each.time is times[0] for each in readings):
            moment = chosen[times[0]]
            as_state = Substitution(
                {each.var: each.source for each in readings} | {times[0]: self._clock, moment: self._clock}
            )(condition)
            if reads(as_state, self._stops) or not (moment.known or moment in self._stops):
                demands.is_exact = False
            elif moment.known:
                demands.at_stop.setdefault(moment, []).append(as_state)
            else:
                demands.window(moment)
                demands.at_stop.setdefault(moment, []).append(as_state)
        else:
            demands.is_exact = False

    def _add_time(self, demands: _Demands, atom: Inequality) -> None:
        if atom.large is INF or atom.large.value == math.inf:
            for stop in variables(atom.small) if atom.is_strict else ():
                demands.window(stop) if stop in self._stops else None
            return
        form = linear_form(atom.gap, dependents([atom.gap], self._stops).__contains__)
        rest = form.pop(ONE, ZERO).value
        factors = {stop: factor.value or 0 for stop, factor in form.items() if stop in self._stops}
        early, late = ([stop for stop, factor in factors.items() if factor * sign > 0] for sign in (-1, 1))
        if rest is None or len(early) + len(late) != len(form) or len(early) > 1 or len(late) > 1:
            demands.is_exact = False
        elif early and late:
            demands.window(early[0])
            demands.beaten.setdefault(early[0], []).append(late[0])
            demands.is_exact &= rest == 0
        elif early:
            limit = rest / -factors[early[0]]
            window = demands.window(early[0])
            window[1] = min(
                window[1],
                math.ceil(limit) - 1
                if atom.is_strict and limit % 1 == 0 and factors[early[0]] == -1
                else math.floor(limit + 1e-9),
            )
        elif late and math.isfinite(rest):
            limit = -rest / factors[late[0]]
            least = math.floor(limit) + 1 if atom.is_strict and factors[late[0]] == 1 else math.ceil(limit - 1e-9)
            demands.not_before[late[0]] = max(demands.not_before.get(late[0], 0), least)
        else:
            demands.is_exact = False

    def _add_way(self, demands: _Demands, scenario: tuple[str, tuple[Coordinate, ...], Substitution]) -> None:
        label, violations, settle = scenario
        plain = {stop: settle(each.condition) for stop, each in self._stops.items()}
        plain = {stop: test for stop, test in plain.items() if not reads(test, {*self._stops, *self._readings})}
        of_start = [test for test in demands.fixed if self.space.is_of_start(test)]
        waiting = {stop: time for stop, time in demands.not_before.items() if time > 0}
        asks: list[tuple[list[Expr], float, float, bool, list[Expr]]] = []
        for stop, (_, last) in demands.windows.items():
            if stop in plain:
                rivals = [plain[other] for other in demands.beaten.get(stop, []) if other in plain]
                tests = [plain[stop], *demands.at_stop.get(stop, []), *(~rival for rival in rivals), *of_start]
                rivals += [plain[stop]] if stop in demands.at_stop or stop in waiting else []
                rivals += [plain[other] for other in waiting if other in plain and other is not stop]
                asks.append((tests, waiting.get(stop, 0), last, True, rivals))
        for stop, time in waiting.items():  # to wait, a path must at least be clear of the stop just before
            if stop in plain and stop not in demands.windows and time > 1:
                tests = [
                    ~plain[stop],
                    *demands.at_stop.pop(next((m for m in demands.at_stop if m.value in (time, time - 1)), stop), []),
                ]
                asks.append(([*tests, *of_start], time - 1, time - 1, True, [plain[stop]]))
        asks += [([*tests, *of_start], float(m), float(m), True, []) for m, tests in demands.at_stop.items() if m.known]
        if len(demands.fixed) > len(of_start) or not asks:
            asks.append((demands.fixed, 0, 0, False, []))
        is_exact = demands.is_exact and len(asks) == 1 and plain.keys() >= {*demands.windows, *waiting}
        template = Region((), violations, 0, 0, False, (), label, (), is_exact)
        way = [
            self._regions(
                every(tests), replace(template, first=first, last=last, is_passage=is_passage, rivals=tuple(rivals))
            )
            for tests, first, last, is_passage, rivals in asks
        ]
        if all(way):
            self.ways.append(way)

    def _regions(self, condition: Expr, template: Region) -> list[Region]:
        found = []
        for atoms in self._by_values.union(condition):
            region = template
            for atom in atoms:
                region = self._with(region, atom)
            if not region.is_passage:
                used = set(variables(*region.gaps))
                times = [
                    each.time or 0 for each in self.space.coordinates if each.var in used or each in region.violations
                ]
                region = replace(region, first=max(times, default=0), last=max(times, default=0))
            if region.first <= region.last:
                found.append(region)
        return found

    def _with(self, region: Region, atom: Atom) -> Region:
        if isinstance(atom, Expr):
            return replace(
                region, violations=(*region.violations, self.space.violation(atom)), atoms=(*region.atoms, atom)
            )
        if math.inf in (abs(atom.small.value or 0), abs(atom.large.value or 0)):
            return (
                region
                if Bounds({v: Bounds()(ZERO) for v in variables(atom.gap)})(as_condition(atom)).high
                else replace(region, last=-1)
            )
        if not self.space.is_random(atom.gap):
            form = linear_form(atom.gap, lambda node: not node.known)
            if not set(form) <= {ONE, self._clock} or self._clock not in form:
                return replace(region, is_exact=False)
            slope = float(form[self._clock])
            edge = -float(form.get(ONE, ZERO)) / slope
            if slope > 0:
                return replace(region, first=max(region.first, math.ceil(edge - 1e-9)))
            return replace(region, last=min(region.last, math.floor(edge + 1e-9)))
        return replace(region, gaps=(*region.gaps, self.space.in_coordinates(atom.gap)), atoms=(*region.atoms, atom))
