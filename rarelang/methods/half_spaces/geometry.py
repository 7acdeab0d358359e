"""An event as the half-spaces, in the standard shocks, of which one or all must hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rarelang.analysis.events.as_logic import as_logic
from rarelang.analysis.events.normal_form import Atom, Inequality, NormalForm, Union
from rarelang.errors import NotApplicable
from rarelang.ir.expr import ONE, ZERO, Array, Expr, number
from rarelang.ir.graph import dependents
from rarelang.ir.linear import linear_form
from rarelang.methods.half_spaces.affine import Affine, Shock
from rarelang.model.model import Plate
from rarelang.planning.problem import Problem
from rarelang.support.records import entity

FEWEST = 12  # half-spaces. Fewer are as well served by tilts, which also give each its rate
_NEGLIGIBLE = 1e-8  # a coefficient of a unit normal, which the sampler could not resolve
_MIXED = "the event mixes unions with intersections"


class Bound(NamedTuple):
    """One half-space, or one for each turn of a plate."""

    inequality: Inequality
    plate: Plate | None = None


@entity
class HalfSpaces:
    """`normals` @ shocks >= `levels`. The rows have length 1."""

    is_union: bool
    normals: Array
    levels: Array
    bounds: tuple[Bound, ...]
    shocks: tuple[Shock, ...]


def half_spaces_of(problem: Problem, event: Expr) -> HalfSpaces:
    return problem.once(("half-spaces", event), lambda: _half_spaces_of(problem, event))


def _half_spaces_of(problem: Problem, event: Expr) -> HalfSpaces:
    dynamics = problem.dynamics(event)
    if dynamics.observers:
        raise NotApplicable("the event reads the state")
    form = NormalForm(problem.model.clock, problem.supports.start, (), lambda _: False, lambda _: True)
    plates, regions = [each for each in dynamics.start if isinstance(each, Plate)], form.union(as_logic(event))
    is_union, bounds = _bounds([[_opened(atom, plates, form) for atom in region] for region in regions])
    if sum(1 if each.plate is None else each.plate.size for each in bounds) < FEWEST:
        raise NotApplicable(f"the event has fewer than {FEWEST} half-spaces, and tilts serve those")
    affine = Affine(dynamics.start)
    with np.errstate(all="ignore"):
        rows = np.vstack(
            [
                affine.rows(each.inequality.gap, {} if each.plate is None else affine.grid_of(each.plate))
                for each in bounds
            ]
        )
        lengths = np.linalg.norm(normals := rows[:, 1 : 1 + affine.size], axis=1)
        levels = -rows[:, 0] / lengths
    is_idle = levels == (np.inf if is_union else -np.inf)
    if not np.isfinite(levels[~is_idle]).all() or is_idle.all():
        raise NotApplicable("one of the event's bounds does not depend on any draw")
    normals = normals[~is_idle] / lengths[~is_idle, None]
    normals[np.abs(normals) < _NEGLIGIBLE] = 0
    return HalfSpaces(is_union, normals, levels[~is_idle], tuple(bounds), tuple(affine.shocks))


class _Opened(NamedTuple):
    bounds: list[Bound]
    is_any: bool | None  # None for a single half-space


def _opened(atom: Atom, plates: list[Plate], form: NormalForm) -> _Opened:
    """A bound on an extreme, or on a count, is one on some turn or on all."""
    if not isinstance(atom, Inequality):
        raise NotApplicable("the event is not made of inequalities")
    outputs = {each.target: (plate, each) for plate in plates for each in plate.outputs}
    outputs = {
        var: (plate, each)
        for var, (plate, each) in outputs.items()
        if each.fold in ("min", "max") or each.item.op == "number"
    }
    terms = linear_form(atom.gap, dependents([atom.gap], outputs).__contains__)
    rest = terms.pop(ONE, ZERO)
    if not terms:
        return _Opened([Bound(atom)], None)
    (var, factor), *others = terms.items()
    if others or var not in outputs or not factor.value:
        raise NotApplicable("the event joins several extremes")
    plate, (_, fold, item) = outputs[var]

    def passes(value: Expr) -> Expr:
        return factor * value > -rest if atom.is_strict else factor * value >= -rest

    if item.op == "number" and rest.known:
        is_any, holds = _of_a_count(fold, plate.size, lambda count: bool(passes(number(count)).value), item.args[0])
    else:
        is_any, holds = (fold == "max") == (factor.value > 0), passes(item)
    return _Opened([Bound(each, plate) for each in _flat(form.union(holds), is_any)], is_any)


def _of_a_count(fold: str, size: int, passes: Callable[[float], bool], test: Expr) -> tuple[bool, Expr]:
    most = size if fold == "sum" else 1
    holds, counts = (test, (0, 1, most - 1, most)) if passes(most) else (~test, (most, most - 1, 1, 0))
    none, one, all_but_one, every = map(passes, counts)
    if none or not every or (all_but_one and not one) or fold not in ("sum", "min", "max"):
        raise NotApplicable("the event asks for some of the half-spaces, and not for one or for all")
    return one if fold == "sum" else (fold == "max") == (holds is test), holds


def _flat(union: Union, is_any: bool) -> Iterator[Inequality]:
    atoms = [atom for conjunction in union for atom in conjunction]
    if (len(atoms) != len(union) if is_any else len(union) != 1) or not all(
        isinstance(each, Inequality) for each in atoms
    ):
        raise NotApplicable(_MIXED)
    return (each for each in atoms if isinstance(each, Inequality))


def _bounds(regions: list[list[_Opened]]) -> tuple[bool, list[Bound]]:
    parts = [part for region in regions for part in region]
    is_union = len(regions) > 1 or any(part.is_any for part in parts)
    if (is_union and any(len(region) != 1 for region in regions)) or any(
        part.is_any is (not is_union) for part in parts
    ):
        raise NotApplicable(_MIXED)
    return is_union, [bound for part in parts for bound in part.bounds]
