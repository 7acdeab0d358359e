"""What an event compares with what, for a picture of it."""

from __future__ import annotations

from dataclasses import dataclass, field

from rarelang.analysis.printing.expressions import phrase
from rarelang.ir.expr import ZERO, Expr, number
from rarelang.ir.graph import Substitution, postorder, reads, variables
from rarelang.ir.operations import COMPARISONS
from rarelang.kernel.build import observers_of
from rarelang.model.model import Model, Reading, Stop
from rarelang.support.records import record


@record
class Barrier:
    """A level with which the event compares a quantity."""

    level: Expr  # may read the clock
    time: float | None  # if it counts at one time only


@dataclass
class Quantity:
    """A function of the state to draw over time, with its barriers."""

    label: str
    value: Expr
    barriers: list[Barrier] = field(default_factory=list)


def quantities_of(model: Model, roots: list[Expr]) -> list[Quantity]:
    """Each as a function of the state at any time. With no comparison to show, they are the state itself."""
    observers = observers_of(model, roots)
    conditions = [each.condition for each in observers if isinstance(each, Stop)]
    running = Substitution({each.var: each.source for each in observers if isinstance(each, Reading)})
    names = {running(node): name for node, name in model.names.items() if not node.known} | dict(model.names)
    names |= {value: name for name, value in reversed(list(model.values.items()))}
    found: dict[Expr, Quantity] = {}

    def is_fixed(side: Expr) -> bool:
        return {model.clock}.issuperset(variables(side))

    for test in postorder([*conditions, *roots]):
        if test.op not in COMPARISONS or reads(running(test), model.stops):
            continue
        value, level = sorted(map(running, test.args), key=is_fixed)
        if not is_fixed(value):
            value, level = (value, level) if is_fixed(level) else (value - level, ZERO)
            times = {each.time.value for var in variables(test) if (each := model.readings.get(var))}
            quantity = found.setdefault(value, Quantity(names.get(value) or phrase(value, names), value))
            quantity.barriers.append(Barrier(level, times.pop() if len(times) == 1 else None))
    if found:
        return list(found.values())
    read = [running(number(root)) for root in roots if not root.is_bool and not reads(running(root), model.stops)]
    values = [value for value in read if not is_fixed(value)] or [
        value for value in model.values.values() if value not in model.stops
    ]
    return [Quantity(names.get(value) or phrase(value, names), number(value)) for value in values]
