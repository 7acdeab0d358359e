"""The tail class of each increment, for `explain`."""

from __future__ import annotations

from rarelang.analysis.printing.expressions import phrase
from rarelang.ir.expr import ZERO, Expr
from rarelang.model.model import Plate
from rarelang.planning.plan import Section
from rarelang.planning.problem import Problem

_SHOWN = 8  # lines. More is complete, and harder to read


def tails_section(problem: Problem, event: Expr) -> list[Section]:
    """The increments of the walks, or else the draws, grouped by the class of their tails."""
    dynamics = problem.dynamics(event)
    subjects = {f"increment of {var.data}": amount for var, amount in dynamics.walks.items() if amount is not ZERO}
    if not subjects:
        written = (
            each.targets if isinstance(each, Plate) else each.writes() for each in dynamics.start + dynamics.step
        )
        subjects = {phrase(var): var for own in written for var in own}
    found = {label: problem.tails(value) for label, value in subjects.items()}
    by_class: dict[str, list[str]] = {}
    for label, tails in found.items():
        by_class.setdefault(str(tails), []).append(label)
    lines = [f"{', '.join(labels[:3] + ['...'] * (len(labels) > 3))}: {text}" for text, labels in by_class.items()]
    facts = [{"of": label, "left": str(tails.left), "right": str(tails.right)} for label, tails in found.items()]
    return [Section("Tails", lines[:_SHOWN], {"tails": facts})] if lines else []
