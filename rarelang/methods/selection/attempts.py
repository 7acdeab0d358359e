"""Gives a method its share of the budget, and turns each way in which it can fail into a value."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

from rarelang.diagnostics.concerns import Concern
from rarelang.errors import ModelError, NotApplicable
from rarelang.planning.candidate import Refusal
from rarelang.support import budget, faults

T = TypeVar("T")

SHARE = 0.6  # of the work that is left, for one method. More finishes slower searches, and starves those after them


def attempt(name: str, search: Callable[[], T], share: float = SHARE) -> T | Refusal:
    """What the search returns, or why it returned nothing."""
    try:
        with budget.share(share):
            return search()
    except NotApplicable as reason:
        return Refusal(name, "does not apply", str(reason))
    except ModelError as error:  # only plain paths and the final ones may convict a model
        return Refusal(name, "strayed", f"where the model is undefined, on line {error.line}", error)
    except budget.OverBudget as lack:
        return Refusal(name, "cut", str(lack))
    except MemoryError:
        return Refusal(name, "cut", "memory")
    except Exception as error:
        return Refusal(name, "broke", faults.described(error))


def warnings_of(refusals: Iterable[Refusal]) -> list[Concern]:
    """For the methods that were cut or broke down. They cost precision, and no trust."""
    refusals, found = list(dict.fromkeys(refusals)), []
    cut = {each.method.rstrip(","): each.reason for each in refusals if each.kind == "cut"}
    if cut:
        listed = ", ".join(
            f"{name} (out of {lack if lack in ('memory', 'calls') else 'time'})" for name, lack in cut.items()
        )
        advice = "; a higher --max-time may find a better plan" * any(
            lack not in ("memory", "calls") for lack in cut.values()
        )
        found.append(Concern("planning-cut", f"planning gave up on {listed}{advice}", is_fatal=False))
    for each in refusals:
        if each.kind == "broke":
            text = f"{each.method} broke down ({each.reason}), and was skipped; {faults.ADVICE}"
            found.append(Concern("method-failed", text, is_fatal=False))
    return found
