"""The steady state of a network in which jobs move one at a time, at rates that read only the station they leave.

Its law is a product over the stations, given the jobs of each closed part (Jackson; Gordon and Newell). So the states
are never listed: the stations are convolved, one by one, on the few totals that a query reads.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from rarelang.analysis.chains.balance import UNIT, by_elimination, error_of_elimination
from rarelang.analysis.chains.outcomes import Law
from rarelang.analysis.chains.product import variables_behind
from rarelang.analysis.chains.successors import Branch, Evaluator
from rarelang.analysis.chains.totals import Totals
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import ONE, ZERO, Array, Expr, constant, number
from rarelang.ir.graph import Substitution, variables
from rarelang.ir.linear import added_to, linear_form
from rarelang.ir.maths import some, total
from rarelang.ir.statements import rewritten
from rarelang.model.model import Jumps, Model, Query

_MOST_STATIONS = 600
_MOST_JOBS = 1 << 16  # at one station. An open one is followed this far, to see that its tail dies out
_ALIKE = 16 * UNIT  # two rates whose ratio varies by less are in proportion


class Route(NamedTuple):
    source: int  # the outside comes after the stations
    target: int
    rate: Expr


def _effects(jumps: Jumps, place: int, changed: Sequence[Expr]) -> tuple[Array, Array]:
    """The chances of what a transition adds to those variables, if the state does not decide that."""
    transition, at = jumps.transitions[place], Substitution({jumps.choice: constant(place)})
    amounts = [added_to(var, at(transition.changes[var])) for var in changed]
    branch = Branch(rewritten(transition.body, at), {}, [each for each in amounts if each is not None])
    if branch.reads or any(each is None for each in amounts):
        raise NotApplicable
    moves = branch(np.zeros((1, 0)), {}, np.zeros(1, dtype=int), np.ones(1), is_strict=True)
    return moves.weights, moves.gains


def _routes(jumps: Jumps, stations: Mapping[Expr, int]) -> list[Route]:
    found, outside = [], len(stations)
    for place, transition in enumerate(jumps.transitions):
        if not (changed := [var for var in transition.changes if var in stations]):
            continue
        for chance, change in zip(*_effects(jumps, place, changed), strict=True):
            left, joined = ([changed[k] for k in np.flatnonzero(change == sign)] for sign in (-1, 1))
            if not change.any():
                continue
            is_one_job = max(len(left), len(joined)) == 1 and len(left + joined) == np.count_nonzero(change)
            if not is_one_job or not set(variables(transition.rate)) <= set(left):
                raise NotApplicable
            source, target = (stations[each[0]] if each else outside for each in (left, joined))
            found.append(Route(source, target, transition.rate * float(chance)))
    return found


def _growth(jumps: Jumps, subject: Expr) -> Expr:
    """How fast a sum of walks grows in each state."""
    form, terms = linear_form(subject, lambda node: not node.known), []
    for var in (each for each in form if each is not ONE):
        terms.append(form[var] * jumps.flows.get(var, ZERO))
        for place, transition in enumerate(jumps.transitions):
            if var in transition.changes:
                chances, amounts = _effects(jumps, place, [var])
                terms.append(form[var] * float(chances @ amounts[:, 0]) * transition.rate)
    return total(terms)


class Network:
    """Raises `NotApplicable` for any other chain."""

    def __init__(self, model: Model, query: Query) -> None:
        if (jumps := model.jumps) is None or not query.long_run:
            raise NotApplicable
        subject = _growth(jumps, query.subject) if query.long_run == "growth" else number(query.subject)
        live = variables_behind(model, [subject, query.given])
        state = [each for each in model.state if each.var in live]
        self.stations = [each.var for each in state]
        is_counted = all(x.initial.known and float(x.initial) >= 0 and float(x.initial).is_integer() for x in state)
        if not (is_counted and 1 < len(state) <= _MOST_STATIONS) or live & {model.clock, *jumps.flows}:
            raise NotApplicable
        faults = [each.failed for each in query.checks if each.failed.op != "isnan" or each.failed.args[0].op != "var"]
        self._roots, self._rounding = [subject, number(query.given), number(some(faults))], 0.0
        if not set(variables(*self._roots)) <= set(self.stations):
            raise NotApplicable
        routes = _routes(jumps, {var: place for place, var in enumerate(self.stations)})
        self._logs: dict[Expr, Array] = {}  # of the law of each station by itself
        self._closed: dict[tuple[Expr, ...], int] = {}  # the stations of each closed part, and its jobs
        self._open: list[Expr] = []
        links = np.zeros((len(state) + 1,) * 2)
        links[[x.source for x in routes], [x.target for x in routes]] = 1
        count, parts = csgraph.connected_components(links, connection="strong")
        if count != csgraph.connected_components(links, connection="weak")[0]:
            raise NotApplicable
        for part in np.unique(parts[:-1]):
            members = np.flatnonzero(parts == part).tolist()
            jobs = None if part == parts[-1] else int(sum(float(state[k].initial) for k in members))
            self._solve(members, [each for each in routes if parts[each.source] == part], jobs)

    def _solve(self, members: list[int], routes: list[Route], jobs: int | None) -> None:
        """The traffic equations of one part. It is open if it has no fixed number of `jobs`."""
        if not 0 < (size := _MOST_JOBS if jobs is None else jobs) <= _MOST_JOBS or len(members) < 2:
            raise NotApplicable
        counts, traffic, speeds = np.arange(size + 1.0), np.zeros((len(members),) * 2), dict[int, Array]()
        for source, target, rate in routes:
            is_station = source < len(self.stations)
            rates = np.broadcast_to(Evaluator([rate])(dict.fromkeys(variables(rate), counts))[0], size + 1)
            if (is_station and rates[0] != 0) or not np.all((rates[1:] > 0) & np.isfinite(rates[1:])):
                raise NotApplicable
            if not np.allclose(speeds.setdefault(source, rates[1:] / rates[1]), rates[1:] / rates[1], _ALIKE, 0):
                raise NotApplicable
            traffic[members.index(source), members.index(target)] += rates[1]
        loads = np.log(by_elimination(traffic))
        own = [k for k in members if k < len(self.stations)]
        steps = loads[: len(own), None] - (loads[-1] if jobs is None else 0) - np.log([speeds[k] for k in own])
        logs = np.column_stack([np.zeros(len(own)), np.cumsum(steps.astype(np.longdouble), axis=1)])
        if jobs is None:
            self._open += [self.stations[k] for k in own]
            if np.any(logs[:, -1] > logs.max(axis=1) - 800):
                raise NotApplicable
        else:  # any common factor gives the same law, and this one keeps the masses from underflow
            from scipy import optimize, special  # which most chains need not wait for

            def surplus(tilt: float) -> float:
                return float(special.softmax(logs + tilt * counts, axis=1).sum(axis=0) @ counts) - size

            reach = float(np.abs(steps).max()) + 50
            logs = logs + np.longdouble(optimize.brentq(surplus, -reach, reach, xtol=1e-6)) * counts
            self._closed[tuple(self.stations[k] for k in own)] = jobs
        logs -= log_sum_exp(logs)[:, None]
        self._logs |= {self.stations[k]: row.astype(float) for k, row in zip(own, logs, strict=True)}
        of_a_job = 2 * error_of_elimination(len(members), 2 * _ALIKE) + 8 * UNIT * (1 + np.abs(steps).max())
        self._rounding = max(self._rounding, float(of_a_job + 8 * UNIT * np.abs(loads).max()))

    def law(self, depth: float) -> tuple[Law, Array, Array]:
        """With the value and `given` of each mass. An open station is cut where its tail is below exp(-`depth`)."""
        masses, leak = {var: np.exp(each) for var, each in self._logs.items()}, 0.0
        for var in self._open:
            tails = np.cumsum(masses[var][::-1])[::-1]
            kept = int(np.count_nonzero(tails > np.exp(-depth)))
            masses[var], leak = masses[var][:kept], leak + float(tails[kept])
        found, (values, given, is_undefined) = Totals(self._roots, self._closed).law(masses)
        if is_undefined.any():
            raise NotApplicable
        jobs = sum(self._closed.values()) + sum(len(masses[var]) for var in self._open)
        share = 2 * (jobs * self._rounding + (sum(map(len, masses.values())) + 800 * len(masses) + len(found)) * UNIT)
        found = found / found.sum()
        return Law(found, share * found + 1e-300 / len(found), leak=leak), values, given
