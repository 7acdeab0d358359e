"""An event as a few aims, in each of which a sum of independent items must reach a level that the factors set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rarelang.analysis.events.normal_form import Atom, Inequality, NormalForm, as_condition
from rarelang.errors import NotApplicable
from rarelang.ir.expr import ONE, ZERO, Expr, constant, number
from rarelang.ir.graph import dependents, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import every, total
from rarelang.ir.statements import Block, flatten, live_variables, pruned
from rarelang.model.model import CompoundSum, Draw, Fetch, Plate, Repetition
from rarelang.planning.problem import Problem
from rarelang.support.records import entity

_MOST_AIMS = 6  # each has a search of its own


class Term(NamedTuple):
    """The sum of `item` over the turns of a repetition."""

    repetition: Repetition
    item: Expr


@entity
class Aim:
    """Where the terms add up to `level` or more, and the factors meet `condition`."""

    terms: tuple[Term, ...]
    level: Expr
    condition: Expr
    factors: Block  # what the rest is independent given
    region: Expr  # the part of the event that it serves
    is_whole: bool  # or else the region asks for more, which is left to chance


def aims_of(problem: Problem, event: Expr) -> list[list[Aim]]:
    """For each region of the event, the ways of aiming at it: one for each of its bounds on a plate."""
    return problem.once(("aims", event), lambda: _aims_of(problem, event))


def _aims_of(problem: Problem, event: Expr) -> list[list[Aim]]:
    dynamics, supports = problem.dynamics(event), problem.supports
    if dynamics.observers:
        raise NotApplicable("the event reads the state, and only a plate of time 0 can be tilted given its factors")
    form = NormalForm(problem.model.clock, supports.start, supports.whole, lambda _: False, lambda _: True)
    regions = form.union(event)
    if len(regions) > _MOST_AIMS:
        raise NotApplicable(f"the event splits into more than {_MOST_AIMS} regions")
    found = [_options(problem, dynamics.start, region) for region in regions]
    if not any(isinstance(term.repetition, Plate) for options in found for aim in options for term in aim.terms):
        raise NotApplicable("the event sets no bound on the sum or the extreme of a long array of independent draws")
    return found


def _options(problem: Problem, block: Block, atoms: Sequence[Atom]) -> list[Aim]:
    conditions = list(map(as_condition, atoms))
    whole = Aim((), ZERO, every(conditions), _needed(block, conditions), every(conditions), True)
    options = []
    for atom in atoms:
        terms, level = _terms(problem, block, atom) if isinstance(atom, Inequality) else ((), ZERO)
        if terms:
            own = {var for term in terms for var in term.repetition.writes()}
            others = [as_condition(each) for each in atoms if each is not atom]
            met = [each for each in others if own.isdisjoint(live_variables([each], block))]
            inputs = [read for term in terms for read in _inputs(term)]
            factors = _needed(block, [level, *met, *inputs])
            first = min(block.index(term.repetition) for term in terms)
            is_before = {var for each in block[:first] for var in each.writes()}.issuperset(variables(level, *inputs))
            if is_before and own.isdisjoint(var for each in factors for var in each.writes()):
                options.append(
                    replace(
                        whole,
                        terms=terms,
                        level=level,
                        condition=every(met),
                        factors=factors,
                        is_whole=len(met) == len(others),
                    )
                )
    return options or [whole]


def _needed(block: Block, roots: Sequence[Expr]) -> Block:
    return pruned(block, live_variables(roots, block), keep_checks=False)


def _inputs(term: Term) -> list[Expr]:
    """What it reads from outside its repetition."""
    node = term.repetition
    own = {var for each in flatten([node]) for var in each.writes()}
    return [var for var in live_variables([term.item, node.control, node.guard], node.body) if var not in own]


def _is_independent(node: object) -> bool:
    if not isinstance(node, Plate | CompoundSum) or not any(isinstance(each, Draw) for each in flatten(node.body)):
        return False
    return not isinstance(node, Plate) or (node.control.known and not node.carried)


def _terms(problem: Problem, block: Block, bound: Inequality) -> tuple[tuple[Term, ...], Expr]:
    """An extreme or an order statistic is beyond a level if enough items are. So it becomes a count."""
    outputs: dict[Expr, tuple[Repetition, str, Expr]] = {}
    read = set(variables(*(root for each in flatten(block) for root in each.reads())))
    for node in (each for each in block if isinstance(each, Repetition) and _is_independent(each)):
        folds = node.folds if isinstance(node, Plate) else ("sum",) * len(node.targets)
        if read.isdisjoint(node.targets):
            outputs |= {
                var: (node, fold, item) for var, fold, item in zip(node.targets, folds, node.items, strict=True)
            }
    ranks = _order_statistics(block)
    outputs |= {var: (node, "rank", item) for var, (node, item, _) in ranks.items()}
    form = linear_form(bound.gap, dependents([bound.gap], outputs).__contains__)
    rest = form.pop(ONE, ZERO)
    if not form or not set(form) <= set(outputs):
        return (), ZERO
    if all(outputs[var][1] == "sum" for var in form):
        nodes = dict.fromkeys(outputs[var][0] for var in form)
        items = (total(c * outputs[var][2] for var, c in form.items() if outputs[var][0] is node) for node in nodes)
        return tuple(map(Term, nodes, items)), -rest
    (var, factor), *others = form.items()
    (node, fold, item), (low, high) = outputs[var], problem.supports.start(factor)
    if others or fold not in ("min", "max", "rank") or low < 0 < high:
        return (), ZERO
    passes = factor * item > -rest if bound.is_strict else factor * item >= -rest
    assert isinstance(node, Plate)
    rank = ranks[var][2] if fold == "rank" else 0 if fold == "min" else node.size - 1
    needed = node.size - rank if low >= 0 else rank + 1
    if needed <= node.size / 2:
        return (Term(node, number(passes)),), constant(needed)
    return (Term(node, -number(~passes)),), constant(needed - node.size)


def _order_statistics(block: Block) -> dict[Expr, tuple[Plate, Expr, int]]:
    """The picked elements of sorted plates, each with the plate's item and its own rank."""
    plates = [each for each in block if isinstance(each, Plate) and _is_independent(each)]
    sorts = {each.target: (node, each.item) for node in plates for each in node.outputs if each.fold == "sort"}
    picks = (each for each in block if isinstance(each, Fetch) and each.array in sorts and each.position.known)
    return {each.target: (*sorts[each.array], int(float(each.position))) for each in picks}
