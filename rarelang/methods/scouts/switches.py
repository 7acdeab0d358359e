"""The conditions on which a model's course turns, and how near a path comes to meeting each.

A thin one, such as two draws lying close together, is met by no throw. Its shortfall leads scouts to it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from rarelang.analysis.events.as_logic import as_logic
from rarelang.analysis.events.sides import Sides
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.ir.expr import INF, Expr, constant, select, variable
from rarelang.ir.graph import postorder, variables
from rarelang.ir.maths import every, isnan, maximum, minimum
from rarelang.ir.statements import Block, Carried
from rarelang.model.model import Draw, Query, Stop
from rarelang.support.records import record

MET = 1.0  # the nearness of a condition that holds. Otherwise it is minus the shortfall
_FAR = 1e6  # the shortfall of an event that has no slope, such as a stop that has not come
_MOST_SWITCHES = 48  # of the query, and of the step. More watches the whole of a larger model, and slows each scout


@record
class Switches:
    """`nearness` is read at the end of a path, and starts with that of each side of the query.

    The last is that of the query's own event and condition, without which a path is worth nothing.
    """

    at_end: tuple[Expr, ...]  # the conditions of the first of them, which a query could read
    nearness: tuple[Expr, ...]
    memory: tuple[Carried, ...]  # the nearest that each condition of the step has come


def switches_of(dynamics: Dynamics, query: Query, sides: Sides) -> Switches:
    """Conditions that are used as numbers, branches, sides of an `or`, kinks, peaks and stops."""
    model = dynamics.model
    at_end = [query.subject, query.given, *(each.initial for each in dynamics.state), *_arguments(dynamics.start)]
    stops = [model.after_step(each.condition) for each in dynamics.observers if isinstance(each, Stop)]
    in_step = [*(each.next for each in dynamics.state), *_arguments(dynamics.step), *stops]
    whole = every(each for each in (query.given, query.subject) if each.is_bool)
    of_end = _drawn(_switches(at_end), ())
    of_step = _drawn([*stops, *_switches(in_step)], [*model.stops, *model.readings], model.clock)
    memory = [Carried(var := variable("nearest"), -INF, maximum(var, _nearness(condition))) for condition in of_step]
    conditions = [*sides.conditions, *(each for each in of_end if each not in set(sides.conditions))]
    return Switches(
        tuple(conditions),
        (*map(_nearness, conditions), *(each.var for each in memory), maximum(_nearness(whole), -_FAR)),
        tuple(memory),
    )


def _arguments(block: Block) -> list[Expr]:
    return [root for each in block if isinstance(each, Draw) for root in each.reads()]


def _switches(roots: Sequence[Expr]) -> Iterator[Expr]:
    """From the roots downwards, so that those nearest to the answer come first."""
    nodes, folded = postorder(roots, lambda node: node.known), set[Expr]()
    for node in nodes:
        if _is_even(node) or not folded.isdisjoint(node.args):
            folded.add(node)
    for node in reversed(nodes):
        if node.op in ("number", "select"):
            yield from (node.args[0], ~node.args[0])[: 1 + (node.op == "select")]
        elif node.op == "or":
            yield from node.args
        elif node.op in ("max", "min"):
            low, high = sorted(node.args, key=lambda arg: not arg.known)[:: 1 if node.op == "max" else -1]
            yield from (low < high, high < low)[: 1 if low.known or high.known else 2]
        elif node in folded:
            yield from _near_its_peak(node)


def _is_even(node: Expr) -> bool:
    is_square = node.op == "mul" and node.args[0] is node.args[1]
    return not node.known and (is_square or node.op == "abs" or (node.op == "pow" and node.args[1].value in (2, 4)))


def _near_its_peak(node: Expr) -> Iterator[Expr]:
    """Of exp(-x²) or 1 / (c + x²), which are all but 0 elsewhere, however narrow the peak is."""
    if node.op == "exp":
        yield node.args[0] > -1
    elif node.op == "div" and node.args[1].op == "add":
        floor, rest = sorted(node.args[1].args, key=lambda arg: not arg.known)
        yield from [abs(rest) < abs(floor)] * floor.known


def _drawn(conditions: Iterable[Expr], barred: Iterable[Expr], clock: Expr | None = None) -> list[Expr]:
    """The first of those that a draw can change, and that read nothing barred."""
    found, unreadable = list[Expr](), set(barred)
    for condition in dict.fromkeys(conditions):
        if (
            len(found) < _MOST_SWITCHES
            and (read := set(variables(condition)) - {clock})
            and read.isdisjoint(unreadable)
        ):
            found.append(condition)
    return found


def _nearness(condition: Expr) -> Expr:
    shortfalls: dict[Expr, tuple[Expr, Expr]] = {}  # from holding, and from failing
    for node in postorder([logic := as_logic(condition)], lambda node: node.op not in ("and", "or", "not")):
        shortfalls[node] = _shortfalls(node, shortfalls)
    shortfall = shortfalls[logic][0]
    return select(condition, MET, select(isnan(shortfall), -INF, -shortfall))


def _shortfalls(node: Expr, known: dict[Expr, tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
    if node.op == "not":
        return known[node.args[0]][::-1]
    if node.op in ("and", "or"):
        (a, not_a), (b, not_b) = (known[arg] for arg in node.args)
        return (a + b, minimum(not_a, not_b)) if node.op == "and" else (minimum(a, b), not_a + not_b)
    if node.op in ("lt", "le"):
        gap = node.args[0] - node.args[1]
        return maximum(gap, 0), maximum(-gap, 0)
    if node.op in ("eq", "ne"):
        gap = abs(node.args[0] - node.args[1])
        return (gap, select(gap > 0, 0, 1)) if node.op == "eq" else (select(gap > 0, 0, 1), gap)
    return select(node, 0, constant(1)), select(node, constant(1), 0)
