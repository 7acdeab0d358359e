"""A rare union of independent causes, such as ruin at any time or a flood this year.

Each is planned as a query of its own, by the method that suits it, and their probabilities add up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from rarelang.analysis.events.as_logic import as_logic
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.ir.graph import postorder
from rarelang.ir.maths import some
from rarelang.ir.statements import flatten
from rarelang.model.model import Query
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.queries.assembly import side_by_side
from rarelang.queries.modules import MOST_MODULES, draws_of, most_overlap
from rarelang.queries.scouting.causes import text_of, unreached
from rarelang.queries.scouting.yardstick import is_telling, pilot_of

_MOST_SIDES = 40  # that are sorted into parts. More serves wider unions, and delays each
_PILOT, _PILOT_WORK = 16_384, 1e9


def independent_parts(problem: Problem, pilots: Pilots) -> list[Problem]:
    """Empty unless the event is such a union."""
    query = problem.query
    if not problem.asks_only_probability or pilots.plain_paths(problem)["value"].any():
        return []
    sides = [each.condition for each in query.causes] or [
        node for node in postorder([as_logic(query.subject)], lambda node: node.op != "or") if node.op != "or"
    ]
    groups: list[tuple[list[Expr], set[Expr]]] = []
    for side in sides if 1 < len(sides) <= _MOST_SIDES else ():
        own, draws = [side], draws_of(problem, side)
        for group in [each for each in groups if not each[1].isdisjoint(draws)]:
            groups.remove(group)
            own, draws = group[0] + own, group[1] | draws
        groups.append((own, draws))
    if not 1 < len(groups) <= MOST_MODULES:
        return []
    return [
        problem.on(problem.model, _query_of(query, own))
        for own, _ in sorted(groups, key=lambda each: _length(problem, each[0]))
    ]


def _length(problem: Problem, sides: Sequence[Expr]) -> int:
    """The shortest part is planned first, since a long one may use up the time."""
    return sum(
        len(list(flatten(each.start))) + 10 * len(list(flatten(each.step))) for each in map(problem.dynamics, sides)
    )


def _query_of(query: Query, sides: Sequence[Expr]) -> Query:
    causes = tuple(each for each in query.causes if each.condition in set(sides))
    return replace(query, subject=some(sides), causes=causes if len(causes) > 1 else ())


def summed(problem: Problem, parts: Sequence[Problem], pilots: Pilots, plan: Callable[[Problem, Pilots], Plan]) -> Plan:
    """The plan that adds up those of the parts. Raises `NotApplicable` if they overlap too much for that."""
    plans, logs = list[Plan](), dict[Expr, float]()
    lost: list[str] = []
    for number, part in enumerate(parts):
        own = plan(part, streams := pilots.under(f"part {number}"))
        if own.exact != 0:
            summary, _ = pilot_of(part, own, streams, _PILOT, _PILOT_WORK)
            if not summary.hits and own.exact is None and own.is_plain:
                lost.append(text_of(problem, part.query.subject))
                continue
            if not is_telling(summary) or own.exact is not None:
                raise NotApplicable
            plans.append(own)
            logs[part.query.subject] = summary.log_value
    if not plans:
        raise NotApplicable
    lead, log_largest = plans[max(range(len(plans)), key=list(logs.values()).__getitem__)], max(logs.values())
    overlap = sum(sorted(map(math.exp, logs.values()))[:-1])
    if all(each.is_plain for each in plans) or overlap > most_overlap(problem):
        raise NotApplicable
    total = sum(math.exp(each - log_largest) for each in logs.values())
    shares = dict[str, float]()
    for own, (event, log_value) in zip(plans, logs.items(), strict=True):
        within = own.causes or [(text, 1.0) for text, condition in problem.query.causes if condition is event]
        shares |= {text: float(f"{share * math.exp(log_value - log_largest) / total:.3g}") for text, share in within}
    is_proved = all(each.verdict.has_bounded_weights for each in plans)
    note = f"the event is a union of {len(parts)} independent parts. Each has its own plan, and they add up"
    whole = side_by_side(plans, lead, lead.verdict if is_proved else Verdict("undetermined", note), note, overlap)
    causes = tuple((text, shares.get(text, 0.0)) for text, _ in problem.query.causes)
    return replace(whole, concerns=(*[unreached(lost)] * bool(lost), *whole.concerns), causes=causes)
