"""An event as regions of its coordinates, each at a fixed time or within a window of times.

The regions together contain the event. They may be larger, where a condition has no place in the geometry.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.analysis.cumulants.coordinates import Coordinate, Space
from rarelang.analysis.events.normal_form import MOST_REGIONS, Atom, Inequality, NormalForm, as_condition
from rarelang.analysis.events.stop_constraints import ConstraintReader, Requirement, StopConstraints
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds, Range
from rarelang.ir.expr import ONE, ZERO, Expr, constant, number
from rarelang.ir.graph import Substitution, reads, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import equal, every
from rarelang.ir.params import params_in
from rarelang.laws.base import Invertible
from rarelang.model.model import Draw
from rarelang.support.records import entity, record

_MOST_BOXES = 64  # more confines the draws of larger unions, and each box needs a table for each draw


@entity
class Region:
    """Where every one of `gaps` is at least 0 and every one of `violations` is 0, at some time of the window."""

    gaps: tuple[Expr, ...]
    violations: tuple[Coordinate, ...]
    first: float
    last: float
    is_passage: bool
    atoms: tuple[Atom, ...] = ()  # as the model would write them
    scenario: str = ""
    rivals: tuple[Expr, ...] = ()  # conditions that must not hold on the way
    is_exact: bool = True  # no other condition of the event was left out
    counts: tuple[str, ...] = ()  # limits on the number of rare outcomes, in words
    count_gaps: frozenset[Expr] = frozenset()  # the gaps that those limits add


Way = list[list[Region]]
"""One way for the event to happen. Each entry is a union of regions that contains it; the rarest is the best."""


@record
class _Scenario:
    """Values for the finite variables that are settled at time 0."""

    label: str
    violations: tuple[Coordinate, ...]
    settle: Substitution


class EventGeometry:
    """With `boxes`, several bounds on single draws of time 0 confine those draws, which no tilt does as well.

    With `is_general`, the regions hold for other params too: no use is made of the values that a path can take.
    """

    def __init__(
        self, dynamics: Dynamics, event: Expr, *, by_draw: bool = False, boxes: bool = False, is_general: bool = False
    ) -> None:
        self._dynamics, model, supports = dynamics, dynamics.model, dynamics.supports
        self._clock, self._stops, self._readings = model.clock, model.stops, model.readings
        self.space = Space(dynamics, by_draw=by_draw)
        self._boxable = self._boxable_draws() if boxes else set()
        bounds = Bounds({**supports.at_end.ranges, **supports.state_during(1, math.inf)})
        reader = ConstraintReader(model)
        by_stops = NormalForm(
            model.clock, bounds, (), lambda test: not reader.reads_stops(test), self.space.is_of_start
        )
        self._by_values = replace(
            by_stops, whole=supports.whole, is_atom=self.space.is_of_chain, grains=supports.grains
        )
        if is_general:
            self._by_values = replace(
                self._by_values,
                bounds=Bounds({})
                if dynamics.params or params_in(event, *(each.condition for each in self._stops.values()))
                else bounds,
                keeps_params=True,
            )
        self.ways: list[Way] = []
        for scenario in self._scenarios():
            for atoms in by_stops.union(scenario.settle(event)):
                for constraints in reader(atoms):
                    self._add_way(constraints, scenario)

    @property
    def regions(self) -> list[Region]:
        """Of all the ways."""
        return [region for way in self.ways for union in way for region in union]

    def _boxable_draws(self) -> set[Expr]:
        read_by_step = {each.var for each in self._dynamics.state}
        sites = [site for site in self._dynamics.start if isinstance(site, Draw) and isinstance(site.law, Invertible)]
        return {site.target for site in sites if all(arg.known for arg in site.args)} - read_by_step

    def _scenarios(self) -> list[_Scenario]:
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
                at_start = self._dynamics.model.at_time_zero(now)
                violations = (self.space.coordinate(at_start, ("finite", 0.0), now),)
            settled |= {var: settled[each.source] for var, each in self._readings.items() if each.source in settled}
            found.append(_Scenario(label if violations else "", violations, Substitution(settled)))
        return found

    def _add_way(self, constraints: StopConstraints, scenario: _Scenario) -> None:
        conditions = {stop: scenario.settle(each.condition) for stop, each in self._stops.items()}
        of_state = {stop: test for stop, test in conditions.items() if not reads(test, {*self._stops, *self._readings})}
        requirements, is_exact = constraints.requirements(of_state, self.space.is_of_start)
        way = [self._regions(requirement, scenario, is_exact) for requirement in requirements]
        if all(way):
            self.ways.append(way)
        if len(self.regions) > MOST_REGIONS:
            raise NotApplicable(f"the event splits into more than {MOST_REGIONS} regions")

    def _regions(self, requirement: Requirement, scenario: _Scenario, is_exact: bool) -> list[Region]:
        blank = Region(
            (),
            scenario.violations,
            requirement.first,
            requirement.last,
            requirement.is_passage,
            (),
            scenario.label,
            requirement.rivals,
        )
        union, found = self._by_values.union(every(requirement.tests)), []
        for atoms in union:
            sides = [atom for atom in atoms if self._bounds_one_draw(atom)] if len(union) <= _MOST_BOXES else []
            region = replace(blank, is_exact=is_exact)
            for atom in atoms:
                is_side_of_box = len(sides) > 1 and isinstance(atom, Inequality) and atom in sides
                region = self._confined(region, atom) if is_side_of_box else self._with(region, atom)
            if not region.is_passage:
                time = self._latest_reading(region)
                region = replace(region, first=time, last=time if region.last >= 0 else -1)
            if region.first <= region.last:
                found.append(region)
        return found

    def _latest_reading(self, region: Region) -> float:
        used = set(variables(*region.gaps))
        read = [each for each in self.space.coordinates if each.var in used or each in region.violations]
        return max((each.time or 0 for each in read), default=0)

    def _bounds_one_draw(self, atom: Atom) -> bool:
        if not self._boxable or not isinstance(atom, Inequality):
            return False
        terms = set(linear_form(atom.gap, lambda node: not node.known)) - {ONE}
        return len(terms) == 1 and terms <= self._boxable

    def _confined(self, region: Region, atom: Atom) -> Region:
        violation = self.space.violation(as_condition(atom))
        return replace(region, violations=(*region.violations, violation), atoms=(*region.atoms, atom))

    def _with(self, region: Region, atom: Atom) -> Region:
        if isinstance(atom, Expr):
            return self._confined(region, atom)
        if math.inf in (abs(atom.small.value or 0), abs(atom.large.value or 0)):
            any_finite_values = Bounds(dict.fromkeys(variables(atom.gap), Range(0, 0)))
            return region if any_finite_values(as_condition(atom)).high else replace(region, last=-1)
        if not self.space.is_random(atom.gap):
            return self._within(region, atom.gap)
        return replace(region, gaps=(*region.gaps, self.space.in_coordinates(atom.gap)), atoms=(*region.atoms, atom))

    def _within(self, region: Region, gap: Expr) -> Region:
        """A condition on the time alone narrows the window."""
        form = linear_form(gap, lambda node: not node.known)
        if not set(form) <= {ONE, self._clock} or not form.get(self._clock, ZERO).value:
            return replace(region, is_exact=False)
        slope = float(form[self._clock])
        edge = -float(form.get(ONE, ZERO)) / slope
        if slope > 0:
            return replace(region, first=max(region.first, math.ceil(edge - 1e-9)))
        return replace(region, last=min(region.last, math.floor(edge + 1e-9)))
