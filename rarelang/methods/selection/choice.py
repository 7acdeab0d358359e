"""How the events of a query get their strategies: from the method that the caller named, or from `auto`."""

from __future__ import annotations

from dataclasses import replace

from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.methods.selection import race
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.registry import Method
from rarelang.methods.selection.second_opinion import probed
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate, Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.support import faults
from rarelang.support.records import record


@record
class Choice:
    method: Method | None = None
    barred: frozenset[str] = frozenset()  # from the race: they have had an unsound run, or have used up a share
    is_cross_check: bool = False  # it checks another estimate, and needs no check of its own

    @property
    def is_automatic(self) -> bool:
        return self.method is None

    @property
    def may_steer(self) -> bool:
        return self.method is None or self.method.steers

    @property
    def automatic(self) -> Choice:
        return replace(self, method=None)

    def after(self, earlier: Candidate) -> Choice:
        """For a like event, on which a method that was cut would be cut again."""
        return replace(self, barred=self.barred | {each.method for each in earlier.refusals if each.kind == "cut"})

    def steer(self, problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
        """A named method that cannot apply raises `NotApplicable`. One that is cut leaves plain paths."""
        if (method := self.method) is None:
            return race.choose(problem, event, pilots, self.barred)
        found = attempt(method.name, lambda: method.candidate(problem, event, pilots.under(method.name)), share=1.0)
        if not isinstance(found, Refusal):
            return found if self.is_cross_check or not method.steers else probed(found, problem, event, pilots)
        if found.kind == "cut":
            return Candidate(naive.strategy(problem, pilots), notes=(str(found),), refusals=(found,))
        if found.error is not None:
            raise found.error
        raise NotApplicable(
            f"it broke down ({found.reason}); {faults.ADVICE}" if found.kind == "broke" else found.reason
        )
