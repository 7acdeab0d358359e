"""The method `exact`: lists the states of a chain and solves it, until what lies beyond the cut is negligible."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.analysis.chains.exploration import MOST_STATES, Exploration, TooManyStates
from rarelang.analysis.chains.migration import Network
from rarelang.analysis.chains.outcomes import Law, Solution
from rarelang.analysis.chains.product import Product
from rarelang.analysis.rewrites.real_time import in_real_time
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import InfiniteMean, ModelError, NotApplicable
from rarelang.ir.expr import Array, Expr
from rarelang.methods.selection.registry import EXACT
from rarelang.model.model import Query
from rarelang.planning.plan import Plan, Section
from rarelang.planning.problem import Problem
from rarelang.sampling.summary import Summary
from rarelang.support import budget
from rarelang.support.numbers import format_number

_FIRST_COST, _FIRST_STATES = 30.0, 3000  # of the first cut. Higher saves rounds, and lists more than may be needed
_DEEP_STATES = 50_000  # as far as a cut goes at least, where no bound covers what lies beyond it
_BEYOND_THE_CUT = 1e9  # how many times as much a mass there is taken to count, at most, as one within
_SPEEDING_UP = 2.0  # a leak falls faster than a power of the states. More gives up later
_WIDE_FRONT = 0.55  # of the states, at the cut. More waits for chains of more dimensions, and samples them later
_COSTLY = 1e10  # operations, after which a bound that meets the goal will do. More gives more digits, later
_SMALLEST = 1e-305


class Figure(NamedTuple):
    value: float
    error: float  # of the arithmetic
    doubt: float  # from the cut
    is_bounded: bool  # whether that is a true bound


def exact_plan(
    problem: Problem, tolerance: float, traps: Callable[[], Mapping[Expr, Array]], *, is_patient: bool
) -> Plan:
    """A cut must lie beyond the `traps`. Unless it `is_patient`, it gives up as soon as the cut stops gaining."""
    model = problem.model.embedding.source if problem.model.embedding else problem.model
    model = model.components.source if model.components else model
    model = model if not model.has_plates else model.written_out and model.written_out()  # type: ignore[assignment]
    if model is None:
        raise NotApplicable("its arrays are too long to list their states")
    model, query = in_real_time(model, model.queries[problem.query.name]) or (model, model.queries[problem.query.name])
    with contextlib.suppress(NotApplicable):
        return _of_a_network(Network(model, query), query, tolerance)
    listed = Exploration(product := Product(model, query))
    cost, states, leaks, sizes = _FIRST_COST, float(_FIRST_STATES), list[float](), list[int]()
    before = budget.current().left
    listed.extend(math.inf, _FIRST_STATES / 10)
    while True:
        try:
            is_reached = listed.extend(cost, states)
            while sizes and is_reached and listed.is_cut.any() and listed.count < 1.2 * sizes[-1]:
                is_reached = listed.extend(cost := 1.5 * cost, states)
        except TooManyStates as reason:
            raise NotApplicable(f"{reason}{_drift(listed, leaks)}") from None
        if listed.is_cut.any() and (query.long_run or product.has_rewards) and listed.count < _DEEP_STATES:
            cost, states = (2 * cost, states) if is_reached else (cost, 4 * states)
            continue
        if not is_patient and listed.count > _DEEP_STATES / 2 and listed.is_cut.mean() > _WIDE_FRONT:
            raise NotApplicable("its states multiply too quickly")
        solution = Solution(listed, tolerance)
        law = solution.law()
        figure = _figure(query, law, solution.values, solution.given, has_rewards=product.has_rewards)
        is_costly = figure.is_bounded and not is_patient and before - budget.current().left > _COSTLY
        allowed = max(tolerance, (problem.goal.rel_error or 0) / 2) if is_costly else tolerance
        if not listed.is_cut.any() or figure.doubt < allowed * abs(figure.value) or not law.leak:
            if figure.is_bounded or not listed.is_cut.any() or listed.has_followed(traps()):
                return _of_a_list(query, listed, figure, law, solution.values)
            cost, states = math.inf, 4 * listed.count
            continue
        leaks.append(law.leak)
        sizes.append(listed.count)
        if _is_hopeless(leaks, sizes, tolerance * abs(figure.value) / figure.doubt):
            if not is_patient:
                raise NotApplicable(f"its states have no end in sight{_drift(listed, leaks)}")
            cost = states = math.inf  # it may yet be finite
            continue
        cost, states = (1.5 * cost if is_reached else cost), max(states, 4 * listed.count)


def _is_hopeless(leaks: list[float], sizes: list[int], needed: float) -> bool:
    """Whether the leak, falling as it has, would fall by the factor `needed` only with far too many states."""
    if len(leaks) < 2 or sizes[-1] < _DEEP_STATES:
        return False
    slope = math.log(leaks[-1] / leaks[-2]) / math.log(sizes[-1] / sizes[-2] + 1e-9)
    return _SPEEDING_UP * slope * math.log(MOST_STATES / sizes[-1] + 1) > math.log(needed or 1e-3)


def _drift(listed: Exploration, leaks: list[float]) -> str:
    is_drifting = listed.product.query.long_run and leaks and leaks[-1] > 1e-3 and listed.is_cut.mean() < _WIDE_FRONT
    return "; its mass keeps moving outwards, so it may have no steady state" if is_drifting else ""


def _figure(query: Query, law: Law, values: Array, given: Array, *, has_rewards: bool) -> Figure:
    is_counted = (law.masses + law.errors > 0) & (given != 0)
    masses, errors, values = law.masses[is_counted], law.errors[is_counted], values[is_counted]
    if law.endless:
        message = f"this mean is infinite: with probability {format_number(law.endless)}, the time never comes"
        raise InfiniteMean(message, query.span, "add a condition, as in given tau < inf, or a deadline")
    if not np.isfinite(values[masses > 0]).all():
        message = "this reads a value at a time that never comes, or one that is undefined"
        raise ModelError(message, query.span, "add a condition, as in given tau < inf")
    values = np.nan_to_num(values)
    whole, whole_error = (1.0, 0.0) if query.given.known else (float(masses.sum()), float(errors.sum()))
    is_bounded = not (query.long_run or query.kind == "expect")
    if not whole:
        if law.leak:
            return Figure(0.0, 0.0, math.inf, is_bounded)
        raise ModelError("the condition can never hold, or its chance is below 1e-308", query.span)
    leak = law.leak / whole * (1 if is_bounded else _BEYOND_THE_CUT)
    if query.kind == "quantile":
        return _quantile(values, masses / whole, errors / whole, query.level, leak, is_bounded)
    value = (float(masses @ values) + law.reward) / whole
    error = (float(errors @ np.abs(values)) + law.reward_error + abs(value) * whole_error) / whole
    size = 1.0 if query.kind == "prob" else max(float(np.abs(values).max(initial=0)), abs(value), 1.0 * has_rewards)
    return Figure(value, error, leak * (size or 1.0), is_bounded)


def _quantile(values: Array, masses: Array, errors: Array, level: float, leak: float, is_bounded: bool) -> Figure:
    """From the nearer tail. Where the level meets a jump of the law to within rounding, it is taken to be reached."""
    levels, places = np.unique(values, return_inverse=True)
    masses, errors = np.bincount(places, masses), np.bincount(places, errors)
    if level <= 0.5:
        gaps, doubts = np.cumsum(masses) - level, np.cumsum(errors) + 4e-16 * level
    else:
        above, doubts = (np.append(np.cumsum(each[::-1])[::-1][1:], 0) for each in (masses, errors))
        gaps, doubts = 1 - level - above, doubts + 2e-16
    first, *ends = (levels[min(int(np.sum(gaps + doubts + shift < 0)), len(levels) - 1)] for shift in (0, -leak, leak))
    is_sure = ends[0] == ends[1] and leak < min(level, 1 - level) / 2
    return Figure(float(first), 0.0, -1.0 if is_sure else math.inf, is_bounded)


def _of_a_network(network: Network, query: Query, tolerance: float) -> Plan:
    for depth in (45, 70, 110, 170, 260, 420, 700):
        law, values, given = network.law(depth)
        figure = _figure(query, law, values, given, has_rewards=False)
        if not law.leak or figure.doubt < tolerance * abs(figure.value):
            break
    if not abs(figure.value) > 1e-280 or figure.doubt > tolerance * abs(figure.value):
        raise NotApplicable
    lines = [
        f"jobs move one at a time among {len(network.stations)} stations, at rates that read only the one they leave",
        "so the steady state is a product over the stations, and a convolution sums it",
    ]
    return _plan(query, figure, Section("The network", lines, {"stations": len(network.stations)}), [])


def _of_a_list(query: Query, listed: Exploration, figure: Figure, law: Law, values: Array) -> Plan:
    value, is_cut = figure.value, bool(listed.is_cut.any())
    is_possible = bool(np.any(np.nan_to_num(values) != 0)) or is_cut
    if query.kind == "prob" and value < _SMALLEST and is_possible and not (value == 0 and _is_out_of_reach(listed)):
        raise NotApplicable("the answer is below 1e-305, where a double loses its digits")
    concerns = []
    if is_cut and not figure.is_bounded:
        text = f"the chain was cut at {listed.count:,} states, with a mass of {format_number(law.leak)} at the cut"
        concerns.append(Concern("cut-chain", f"{text}; the bound takes it that paths come back from there", False))
    names = ", ".join(var.data for var in listed.product.listed[:12])
    lines = [
        f"{listed.count:,} states of ({names}), with {len(listed.graph().weights):,} moves between them",
        *[f"it is cut where it is least likely, and a mass of {format_number(law.leak)} reaches the cut"] * is_cut,
        *[f"up to time {format_number(time)}, the law is moved forward step by step" for time in listed.product.ticks],
        *["the balance equations give the long run"] * bool(query.long_run),
    ]
    section = Section("The chain", lines, {"states": listed.count})
    return _plan(query, figure if is_cut else figure._replace(doubt=0.0), section, concerns)


def _plan(query: Query, figure: Figure, section: Section, concerns: list[Concern]) -> Plan:
    value, error = figure.value, figure.error + max(figure.doubt, 0)
    if not error <= 0.05 * abs(value) and not (query.kind == "expect" and error < 1e-9):
        raise NotApplicable("rounding would swamp the answer")
    low, high = value - error, value + error
    low, high = (max(low, 0), min(high, 1)) if query.kind == "prob" else (low, high)
    reason = "the chain is solved, and nothing is sampled"
    if query.kind == "prob" and not value:
        reason = "the event is impossible: no path of the chain leads to it"
        concerns = [*concerns, Concern("impossible", reason, False)]
    last = f"the answer is {format_number(value)}, and its error is at most {error:.2g}"
    sections = [replace(section, lines=[*section.lines, last])]
    verdict, solved = Verdict("efficient", reason, is_proved=True), Summary(min(value, high), error, low, high)
    return Plan(EXACT, (), verdict, lambda: sections, tuple(concerns), solved=solved)


def _is_out_of_reach(listed: Exploration) -> bool:
    """A 0 is real, and no underflow, if too few steps are allowed or the event lies outside the closed classes."""
    graph, product = listed.graph(), listed.product
    if not (len(graph.weights) and product.query.long_run) and (product.is_continuous or not product.ticks):
        return False
    return not listed.is_cut.any() and listed.count * math.log(graph.weights.min() / graph.weights.max() / 2) > -700
