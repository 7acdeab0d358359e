"""A condition on paths as a formula of free unknowns, which some values satisfy if some path meets the condition.

Its only comparison is `<`, so that two tests of one quantity share their atoms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from rarelang.analysis.rewrites.null_events import has_a_density
from rarelang.analysis.structure.supports import Supports, bound_draws
from rarelang.ir.bounds import ANY, EITHER, Bounds, Range
from rarelang.ir.expr import TRUE, Expr, constant, number, outcome, rebuild, variable
from rarelang.ir.graph import Substitution, dependents, is_known, postorder, variables
from rarelang.ir.maths import every, pick
from rarelang.ir.operations import COMPARISONS, CONNECTIVES
from rarelang.ir.statements import expressions, live_variables
from rarelang.laws.base import Discrete
from rarelang.laws.categorical import Categorical, TabledCategorical
from rarelang.model.model import Draw, Model

_MOST_UNROLLED = 2000  # operations of steps that are written out. More decides later times, and delays every rare event
_MOST_FOR_ONE = 250  # the same for a single random value, whose range the supports already know


@dataclass
class Formula:
    root: Expr = TRUE
    ranges: dict[Expr, Range] = field(default_factory=dict)  # of each unknown
    whole: set[Expr] = field(default_factory=set)
    smooth: set[Expr] = field(default_factory=set)  # draws with a density, which meet no one point
    finite: set[Expr] = field(default_factory=set)  # unknowns that are never infinite
    is_faithful: bool = True  # whatever satisfies it can also happen


def formula_of(model: Model, supports: Supports, condition: Expr) -> Formula:
    condition, stepped = _unrolled(model, condition)
    draws = [*(each for each in model.start if isinstance(each, Draw)), *stepped]
    bounds = bound_draws(tuple(stepped), Bounds(supports.start.ranges))
    parts, read, found = [condition], set(variables(condition)), Formula()
    for draw in reversed(draws):
        if draw.target in read:
            parts.append(limits := _within_support(draw))
            read.update(variables(limits))
            _declare(found, draw, bounds)
    found.root = _with_one_comparison(every(parts), model, found)
    for var in variables(found.root):
        if var not in found.ranges:
            found.ranges[var], found.is_faithful = supports.at_end(var), False
            found.whole.update([var] if var in supports.whole else [])
    found.ranges = {var: span if span.low <= span.high else ANY for var, span in found.ranges.items()}
    return found


def _declare(formula: Formula, draw: Draw, bounds: Bounds) -> None:
    # An end that is computed from other draws may have been rounded, so it is left to the search.
    is_discrete = isinstance(draw.law, Discrete)
    low, high = (number(end).value for end in draw.law.support(*draw.args))
    widest = Range(0, 1 if draw.law.name == "Bernoulli" else math.inf) if is_discrete else ANY
    formula.ranges[draw.target] = Range(widest.low if low is None else low, widest.high if high is None else high)
    formula.finite.add(draw.target)
    if is_discrete:
        formula.whole.add(draw.target)
    elif has_a_density(draw, bounds):
        formula.smooth.add(draw.target)
    has_no_gaps = bool(draw.law.parameters) and (is_discrete or draw.target in formula.smooth)
    formula.is_faithful &= has_no_gaps or isinstance(draw.law, Categorical | TabledCategorical)


def _within_support(draw: Draw) -> Expr:
    """What the ends that are known beforehand do not say: ends that move, and outcomes of probability 0."""
    law, value = draw.law, draw.target
    low, high = map(number, law.support(*draw.args))
    holds = (TRUE if low.known else low <= value) & (TRUE if high.known else value <= high)
    if isinstance(law, Categorical) and not all(weight.value for weight in draw.args):
        holds &= pick(value, draw.args) > 0
    elif isinstance(law, TabledCategorical):
        holds &= law.mass(value, *draw.args) > 0
    return ~draw.guard | holds


def _with_one_comparison(root: Expr, model: Model, formula: Formula) -> Expr:
    """A test of a value that may never come is false both ways round, so it becomes an unknown of its own."""
    may_not_come = dependents([root], {var for var, each in model.readings.items() if not _is_fixed(each.time)})
    done: dict[Expr, Expr] = {}
    for node in postorder([root], is_known):
        is_opaque = node in may_not_come or node.op not in COMPARISONS
        if node.known or not (node.args or node.is_bool):
            done[node] = node
        elif node.is_bool and node.op not in CONNECTIVES and is_opaque:
            flag = variable("holds")
            formula.ranges[flag], formula.is_faithful, done[node] = EITHER, False, flag > 0
            formula.whole.add(flag)
        elif node.op in COMPARISONS:
            a, b = (done[arg] for arg in node.args)
            test = a < b if node.op == "lt" else b < a if node.op == "le" else (a < b) | (b < a)
            done[node] = ~test if node.op in ("le", "eq") else test
        else:
            args = tuple(done[arg] for arg in node.args)
            done[node] = node if args == node.args else rebuild(node, args)
    return done[root]


def _is_fixed(time: Expr) -> bool:
    return time.value is not None and 0 <= time.value < math.inf


def _unrolled(model: Model, condition: Expr) -> tuple[Expr, list[Draw]]:
    """The condition with its early readings written in terms of the draws of each step, and those draws."""
    read = [each for var in variables(condition) if (each := model.readings.get(var)) and _is_fixed(each.time)]
    if not read:
        return condition, []
    live = live_variables([each.source for each in read], model.step, model.state)
    state = [each for each in model.state if each.var in live]
    step = [each for each in model.step if not live.isdisjoint(each.writes())]
    draws = [each for each in step if isinstance(each, Draw)]
    size = len(postorder([*(each.next for each in state), *expressions(step)], is_known))
    most = _MOST_FOR_ONE if len(read) == 1 and draws else _MOST_UNROLLED
    read = [each for each in read if float(each.time) * size <= most]
    if not read or len(draws) < len(step):
        return condition, []
    history, made = [{each.var: each.initial for each in state}], []
    for time in range(1, int(max(float(each.time) for each in read)) + 1):
        fresh = {draw.target: outcome(draw.target.data) for draw in draws}
        now = Substitution({**history[-1], **fresh, model.clock: constant(time)})
        made += [Draw(fresh[d.target], d.law, tuple(map(now, d.args)), now(d.guard), d.span) for d in draws]
        history.append({each.var: now(each.next) for each in state})
    if any(_may_have_given_out(value) for values in history[1:] for value in values.values()):
        return condition, []
    return Substitution({each.var: history[int(float(each.time))][each.source] for each in read})(condition), made


def _may_have_given_out(value: Expr) -> bool:
    return value.value is not None and value.value != 0 and not 1e-290 < abs(value.value) < 1e290
