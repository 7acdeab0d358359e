"""Counts of rare outcomes, such as jumps and changes of regime.

A tilt treats such a count as continuous: a quarter of a jump costs a quarter of its rate. The event may then have a
way with no jump that is as likely as the way with one, and that the tilt never samples. So regions are split by count.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.cumulants.affine_transform import chain_axes
from rarelang.analysis.cumulants.elimination import FEW_OUTCOMES
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.supports import Supports
from rarelang.analysis.structure.tabulation import Axis, axes_of, tabulate
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import ONE, ZERO, Expr, constant, number, select, variable
from rarelang.ir.graph import postorder
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import equal, exp, total
from rarelang.ir.statements import Block, Carried, expressions
from rarelang.laws.base import Discrete, ExponentialFamily, Invertible
from rarelang.model.model import Draw
from rarelang.support.records import entity

_RARE = 0.03  # the chance below which an outcome is counted. Higher splits more regions, and plans for longer
_MOST_COUNTED_APART = 12  # kinds of outcome; beyond, only their total is, which keeps the regions few


@entity
class Counter:
    """`value` is a walk that counts over the steps, or an expression of the draws of time 0."""

    name: str
    value: Expr
    is_walk: bool


def with_counters(dynamics: Dynamics, event: Expr) -> tuple[Dynamics, list[Counter]]:
    """The dynamics with a walk added for each count that the step makes."""
    model, supports = dynamics.model, dynamics.supports
    tests = [event, *(model.stops[each.var].condition for each in dynamics.observers if each.var in model.stops)]
    initials, nexts = [each.initial for each in dynamics.state], [each.next for each in dynamics.state]
    scenarios = {each.var for each in dynamics.frozen}
    start = tuple(site for site in dynamics.start if scenarios.isdisjoint(site.writes()))
    counters = [Counter(*each, False) for each in _rare_counts(start, [*initials, *tests], supports.start, [])]
    walks = []
    for name, count in _rare_counts(dynamics.step, nexts, supports.in_step(), chain_axes(dynamics)):
        var = variable(name)
        walks.append(Carried(var, ZERO, var + count))
        counters.append(Counter(name, var, True))
    if walks:
        model = replace(model, state=(*model.state, *walks))
        roots = [event, *(each.var for each in walks)]
        dynamics = Dynamics(model, Supports(model), roots, [*dynamics.shadows, *walks])
    return dynamics, counters


def _rare_counts(block: Block, readers: Sequence[Expr], bounds: Bounds, axes: Sequence[Axis]) -> list[tuple[str, Expr]]:
    """Each kind of rare outcome of a block, if there are few, and all kinds together."""
    sites = [site for site in block if isinstance(site, Draw)]
    nodes = postorder([*readers, *expressions(block)])
    switches = [node.args[0] for node in nodes if node.op in ("number", "select")]
    tests = [node for node in postorder([*switches, *(site.guard for site in sites)]) if node.op in ("lt", "le")]
    found = []
    for site in sites:
        is_discrete = isinstance(site.law, Discrete)
        counts = _of_discrete(site, bounds, axes) if is_discrete else _of_tests(site, tests, axes)
        found += [(f"count({name})", select(site.guard, count, 0)) for name, count in counts]
    together = [("count(any rare outcome)", total(count for _, count in found))] if len(found) > 1 else []
    return together + (found if len(found) <= _MOST_COUNTED_APART else [])


def _is_ever_rare(chance: Expr, axes: Sequence[Axis]) -> bool:
    used = axes_of(chance, axes)
    if used is None:
        return False
    values = tabulate(chance, used)
    return bool(np.any((values > 0) & (values < _RARE)))


def _of_discrete(site: Draw, bounds: Bounds, axes: Sequence[Axis]) -> Iterator[tuple[str, Expr]]:
    x, law, (low, high) = site.target, site.law, bounds(site.target)
    assert isinstance(law, Discrete)
    if high - low == 1 or (high - low < FEW_OUTCOMES and not isinstance(law, ExponentialFamily)):
        for outcome in range(int(low), int(high) + 1):
            mass = law.mass(constant(outcome), *site.args)
            if _is_ever_rare(mass, axes):
                yield f"{x.data} = {outcome}", number(equal(x, outcome) & (mass < _RARE))
    elif isinstance(law, ExponentialFamily):
        for end, count, side in ((low, x - low, "above"), (high, high - x, "below")):
            if math.isfinite(end) and _is_ever_rare(1 - law.mass(constant(end), *site.args), axes):
                yield f"{x.data} {side} {end:g}", count


def _of_tests(site: Draw, tests: Sequence[Expr], axes: Sequence[Axis]) -> Iterator[tuple[str, Expr]]:
    """A continuous draw has a rare outcome where it is compared with a far threshold."""
    x, law = site.target, site.law
    if not isinstance(law, Invertible):
        return
    for test in tests:
        if test.rank != x.rank:
            continue
        form = linear_form(test.args[1] - test.args[0], lambda node: node.rank >= x.rank)
        if set(form) - {ONE} != {x} or not form[x].value:
            continue
        threshold = -form.get(ONE, ZERO) / form[x]
        above, below = (test, ~test) if float(form[x]) > 0 else (~test, test)
        for side, holds, log_chance in (("high", above, law.log_tail), ("low", below, law.log_cdf)):
            chance = exp(log_chance(threshold, *site.args))
            if _is_ever_rare(chance, axes):
                yield f"{side} {x.data}", number(holds & (chance < _RARE))
