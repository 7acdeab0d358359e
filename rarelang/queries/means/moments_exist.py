"""A mean or a variance that is infinite. No sample can reveal that by itself.

Two arguments can show it: the tail class of the value, or a witness, which is one draw pushed ever further out while
the condition still holds and the value grows like a power of the odds against it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rarelang.analysis.structure.typical_draws import at_depth, typical_draws
from rarelang.diagnostics.concerns import Concern
from rarelang.ir.expr import ONE, Expr, constant
from rarelang.ir.graph import Substitution, operands, reads, variables
from rarelang.laws.base import Invertible
from rarelang.laws.tails import BOUNDED, heaviest
from rarelang.model.model import Draw
from rarelang.planning.problem import Problem
from rarelang.support.numbers import format_number

_DEPTHS = (16.0, 24.0, 32.0)  # minus the log of a tail; beyond, 1 - u rounds to 0
_FAR_DEPTHS = (100.0, 150.0, 200.0)
_MOST_WITNESSES = 20  # draws that are pushed. More finds a heavy one among more of them, and slows planning

Push = Sequence[Mapping[Expr, Expr]]
"""Values for some variables, at each of three depths."""


def index_of(problem: Problem) -> float:
    """The power with which the tail of a mean's value falls."""
    if problem.query.kind != "expect":
        return math.inf
    return problem.once("tail index", lambda: min(_index_by_class(problem), _index_by_witness(problem)))


def missing_moment(problem: Problem) -> Concern | None:
    """The warning for a mean whose value has no finite mean or variance."""
    if (index := index_of(problem)) > 2:
        return None
    tail = "the tail of the value falls " + (f"like x^-{format_number(index)}" if index else "slower than any power")
    fix = "ask for a quantile, or cap the value with min"
    if index <= 1:
        return Concern("infinite-mean", f"{tail}, so it has no finite mean, and the figure means nothing; {fix}")
    return Concern("infinite-variance", f"{tail}, so its variance is infinite, and no interval holds; {fix}")


def _index_by_class(problem: Problem) -> float:
    tails = problem.tails(problem.query.subject)
    sides = [
        tail for tail, sign in ((tails.left, -1), (tails.right, 1)) if _stays_open(problem, problem.query.given, sign)
    ]
    worst = heaviest(BOUNDED, *sides)
    return worst.power if worst.kind == "regular" else math.inf


def _stays_open(problem: Problem, given: Expr, sign: int) -> bool:
    """Whether the condition is sure not to cut off that tail of the subject."""
    subject = problem.query.subject
    if given.op == "and":
        return all(_stays_open(problem, part, sign) for part in operands(given))
    if given.op in ("lt", "le") and any(side.known for side in given.args):
        value, direction = (given.args[1], 1) if given.args[0].known else (given.args[0], -1)
        parts = [subject, *subject.args[:1]] if subject.op in ("add", "sub") and subject.args[1].known else [subject]
        if any(value is part for part in parts):
            return direction == sign
    problem.tails(given)
    return not reads(given, problem.model.stops) and not problem.tails.may_cap(given, problem.tails(subject))


def _index_by_witness(problem: Problem) -> float:
    indices = [math.inf]
    for depths, push in [*_pushed_draws(problem), *_pushed_readings(problem)]:
        fills = [Substitution(dict(values)) for values in push]
        sizes = [abs(fill(problem.query.subject).value or 0.0) for fill in fills]
        if (
            all(fill(problem.query.given).value for fill in fills)
            and 0 < 1.001 * sizes[0] < sizes[1] < sizes[2] / 1.001 < math.inf
        ):
            near, far = np.diff(depths) / np.diff(np.log(sizes))
            if abs(far / near - 1) < 0.02:  # an index that keeps rising belongs to a tail with all moments
                indices.append(float(f"{far:.3g}"))
    return min(indices)


def _pushed_draws(problem: Problem) -> Iterator[tuple[Sequence[float], Push]]:
    """Each continuous draw of time 0 in each of its tails, with the others at ordinary values."""
    start, read = problem.model.start, variables(problem.query.subject, problem.query.given)
    sites = [each for each in start if isinstance(each, Draw) and each.guard.known]
    sites = [each for each in sites if each.target in read and all(arg.known for arg in each.args)]
    typical = typical_draws(tuple(sites))
    ordinary = {each.target: typical(each.target) for each in sites}
    for site in sites[:_MOST_WITNESSES]:
        if isinstance(site.law, Invertible):
            for sign, end in zip((-1, 1), problem.supports.start(site.target), strict=True):
                depths = _FAR_DEPTHS if end == 0 or math.isinf(end) else _DEPTHS
                yield depths, [ordinary | {site.target: at_depth(site.law, site.args, sign * d)} for d in depths]


def _pushed_readings(problem: Problem) -> Iterator[tuple[Sequence[float], Push]]:
    """The one value that the query reads, after a jump in the first step. A stop must then fire at once."""
    model = problem.model
    readings = [
        model.readings[var] for var in variables(problem.query.subject, problem.query.given) if var in model.readings
    ]
    if len(readings) != 1:
        return
    (reading,) = readings
    tails = problem.tails(reading.var) if reading.time.known else problem.tails.of_state(reading.source)
    for sign, tail in ((-1, tails.left), (1, tails.right)):
        if tail.kind == "regular" and 0.3 < tail.power < 20:
            values = [constant(sign * math.exp(depth / tail.power)) for depth in _FAR_DEPTHS]
            fired = _fired_at_once(problem, reading.source, values[0])
            if Substitution(fired)(reading.time).value:
                yield _FAR_DEPTHS, [fired | {reading.var: value} for value in values]


def _fired_at_once(problem: Problem, source: Expr, value: Expr) -> dict[Expr, Expr]:
    model = problem.model
    before = model.at_time_zero
    after = Substitution({model.clock: ONE, source: value})
    stops = model.stops.items()
    return {var: ONE for var, stop in stops if before(stop.condition).value == 0 and after(stop.condition).value}
