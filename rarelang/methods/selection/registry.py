"""The methods by name."""

from __future__ import annotations

import functools
import importlib
import pkgutil
from collections.abc import Callable

from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.planning.job import Job
from rarelang.planning.plan import Strategy

Steer = Callable[[Job, Expr], Strategy]

# Methods of one family share a derivation, and so would share a blind spot. The quicker come first.
FAMILIES = (
    ("mixture", "tilt", "partition"),
    ("big-jump",),
    ("conditional",),
    ("doob",),
    ("duo", "duo-ce"),
    ("likely-paths",),
    ("splitting",),
)
_HOMES = {
    "auto": "selection.race:steer",
    "naive": "shared.naive:steer",
    "mixture": "tilting.mixture:steer",
    "tilt": "tilting.single:steer",
    "partition": "tilting.partition:steer",
    "big-jump": "heavy_tails.big_jump:steer",
    "conditional": "heavy_tails.asmussen_kroese:steer",
    "doob": "doob.method:steer",
    "duo": "duo.method:steer",
    "duo-ce": "duo.method:steer_by_cross_entropy",
    "likely-paths": "design_points.method:steer",
    "splitting": "splitting.method:steer",
}
METHODS = ("auto", "naive", *(method for family in FAMILIES for method in family))


def independent_of(method: str) -> list[str]:
    return [family[0] for family in FAMILIES if method not in family]


def _loaded(method: str) -> Steer:
    return pkgutil.resolve_name(f"rarelang.methods.{_HOMES[method]}")


def unchecked(method: str) -> Steer:
    def steer(job: Job, event: Expr) -> Strategy:
        with job.engine.compiling():
            search = _loaded(method)
        return guarded(lambda: search(job, event))

    return _loaded(method) if method in ("auto", "naive") else steer


def guarded(search: Callable[[], Strategy]) -> Strategy:
    """A numerical search that breaks down on an odd model costs that method, and not the run."""
    try:
        return search()
    except (ArithmeticError, LookupError, ValueError, RecursionError) as error:
        raise NotApplicable(f"its search broke down on this model ({type(error).__name__}: {error})") from error


def steering(method: str) -> Steer:
    """A method that the caller names gets the probe for missed regions that `auto` runs for itself."""
    if method in ("auto", "naive"):
        return unchecked(method)
    return functools.partial(importlib.import_module("rarelang.methods.selection.second_opinion").probed, method)
