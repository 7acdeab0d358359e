"""The cumulant of one turn of a plate, with its mean and variance under the tilt, and the moves that sample the tilt.

A draw in which the item is linear is tilted in closed form. Any other is split into a few outcomes, to reweigh.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rarelang.analysis.structure.discretisation import tilted_mean
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import INF, ONE, ZERO, Expr, rebuild, select
from rarelang.ir.graph import dependents, is_known, postorder, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import dot, total
from rarelang.ir.statements import Block, Check, Statement, expressions, flatten, live_variables, pruned, rewritten
from rarelang.kernel.moves import Move, Tilt
from rarelang.laws.base import ExponentialFamily
from rarelang.methods.two_step.outcomes import ByOutcome, has_few_outcomes, outcomes_of, weighed
from rarelang.model.model import CompoundSum, Draw

_MOST_BRANCHES = 400  # joint outcomes of one turn. More serves richer items, and slows every element of every path


class Cumulant(NamedTuple):
    """ψ(θ), ψ'(θ) and ψ''(θ)."""

    value: Expr
    mean: Expr
    variance: Expr


def _added(parts: Sequence[Cumulant]) -> Cumulant:
    return Cumulant(*(total(each) for each in zip(*parts, strict=True)))


def _only_if(guard: Expr, cumulant: Cumulant) -> Cumulant:
    return Cumulant(*(select(guard, part, 0) for part in cumulant))


def _without_zeros(root: Expr) -> Expr:
    """An amount that an outcome switches off need not be summed over."""
    done: dict[Expr, Expr] = {}
    for node in postorder([root], is_known):
        args = () if node.known else tuple(done[arg] for arg in node.args)
        is_zero = node.value == 0 or (node.op == "mul" and ZERO in args) or (node.op == "div" and args[:1] == (ZERO,))
        done[node] = ZERO if is_zero and not node.is_bool else rebuild(node, args) if args else node
    return done[root]


class Turn:
    """`setting` is the part of the body that draws nothing. The draws are independent of other turns' given that."""

    def __init__(self, body: Block, item: Expr, bounds: Bounds) -> None:
        body = pruned(body, live_variables([item], body), keep_checks=False)
        self._draws = tuple(each for each in body if any(isinstance(own, Draw) for own in flatten([each])))
        self.setting = tuple(each for each in body if each not in self._draws)
        if not _written(self._draws).isdisjoint(variables(*expressions(self.setting))):
            raise NotApplicable("an element of the array picks from another by a draw of its own")
        self._item, self._bounds, self._branches = item, bounds, 0
        self.is_exact, self.has_closed_forms = True, False
        self.cumulant(ONE)

    def cumulant(self, theta: Expr) -> Cumulant:
        self._branches = 0
        return self._of(self._item, self._draws, theta, {})

    def moves(self, theta: Expr) -> dict[Expr, Move]:
        """Each draw is tilted by what it and the later ones add, given those before it."""
        found: dict[Expr, Move] = {}
        self._moves(self._item, self._draws, theta, found)
        return found

    def _moves(self, item: Expr, draws: Block, theta: Expr, found: dict[Expr, Move]) -> None:
        for place, each in enumerate(draws):
            self._branches, own = 0, dict[Expr, Move]()
            self._of(item, draws[place:], theta, own)
            found |= {var: own[var] for var in each.writes() if var in own}
            if isinstance(each, CompoundSum):
                form = linear_form(item, dependents([item], _written(draws[place:])).__contains__)
                self._moves(dot([form.get(var, ZERO) for var in each.targets], each.items), _drawn(each), theta, found)

    def _of(self, item: Expr, draws: Block, theta: Expr, moves: dict[Expr, Move]) -> Cumulant:
        """Terms that share no draw are independent. `moves` gets that of the first draw behind each."""
        item = _without_zeros(item)
        form = linear_form(item, dependents([item], _written(draws)).__contains__)
        rest, groups = form.pop(ONE, ZERO), list[tuple[dict[Expr, Expr], set[Statement]]]()
        for term, factor in form.items():
            live = live_variables([term], draws)
            terms, behind = {term: factor}, {each for each in draws if not live.isdisjoint(each.writes())}
            for other in [each for each in groups if not each[1].isdisjoint(behind)]:
                groups.remove(other)
                terms, behind = other[0] | terms, other[1] | behind
            groups.append((terms, behind))
        parts = [
            self._of_linked(terms, tuple(each for each in draws if each in own), theta, moves) for terms, own in groups
        ]
        return _added([Cumulant(theta * rest, rest, ZERO), *parts])

    def _of_linked(self, form: dict[Expr, Expr], draws: Block, theta: Expr, moves: dict[Expr, Move]) -> Cumulant:
        first, last = draws[0], draws[-1]
        if isinstance(last, CompoundSum) and set(form) <= set(last.targets):
            is_counted = (
                isinstance(first, Draw) and isinstance(first.law, ExponentialFamily) and last.control is first.target
            )
            is_counted = is_counted and last.control not in variables(*expressions(last.body), *last.items)
            if len(draws) == 1 + is_counted:
                self.has_closed_forms = True
                one = self._of(dot([form.get(var, ZERO) for var in last.targets], last.items), _drawn(last), theta, {})
                summed = (
                    self._tilted(first, one, moves) if is_counted else Cumulant(*(last.control * part for part in one))
                )
                return _only_if(last.guard, summed)
        if not isinstance(first, Draw):
            raise NotApplicable(f"{first.writes()[0].data} enters an element otherwise than as a sum")
        is_linear = len(draws) == 1 and set(form) == {first.target} and isinstance(first.law, ExponentialFamily)
        if is_linear and not has_few_outcomes(first, self._bounds):
            self.has_closed_forms, factor = True, form[first.target]
            return _only_if(first.guard, self._tilted(first, Cumulant(theta * factor, factor, ZERO), moves))
        return self._by_outcomes(first, dot(form, form.values()), draws[1:], theta, moves)

    def _tilted(self, site: Statement, each: Cumulant, moves: dict[Expr, Move]) -> Cumulant:
        """Of a draw each unit of which adds that."""
        assert isinstance(site, Draw) and isinstance(site.law, ExponentialFamily)
        moves[site.target], (mean, variance) = Tilt(each.value), tilted_mean(site, each.value)
        value = select(site.law.in_domain(each.value, *site.args), site.law.cumulant(each.value, *site.args), INF)
        return Cumulant(value, mean * each.mean, variance * each.mean * each.mean + mean * each.variance)

    def _by_outcomes(self, site: Draw, item: Expr, later: Block, theta: Expr, moves: dict[Expr, Move]) -> Cumulant:
        outcomes = outcomes_of(site, [item, *expressions(later)], _written([site, *later]), self._bounds)
        self.is_exact &= outcomes.is_exact
        self._branches += len(outcomes.masses)
        if self._branches > _MOST_BRANCHES:
            raise NotApplicable("too many draws act together in one element to sum over their outcomes")
        branches = [self._of(case(item), rewritten(later, case), theta, {}) for case in outcomes.cases]
        # A draw that is not made may have any arguments, and adds nothing.
        masses = [select(site.guard, mass, float(k == 0)) for k, mass in enumerate(outcomes.masses)]
        scores = [each.value for each in branches]
        moves[site.target], tilted = ByOutcome(outcomes, tuple(scores)), weighed(masses, scores)
        scale, (first, *others) = 1 / total(tilted.weights), branches
        chances = [weight * scale for weight in tilted.weights]
        shift = dot(chances[1:], [each.mean - first.mean for each in others])
        if len(branches) == 2:
            between = chances[0] * shift * (others[0].mean - first.mean)
        else:
            between = dot(chances, [(each.mean - first.mean - shift) ** 2 for each in branches])
        return Cumulant(
            tilted.log_mean, first.mean + shift, between + dot(chances, [each.variance for each in branches])
        )


def _written(block: Sequence[Statement]) -> set[Expr]:
    return {var for each in block for var in each.writes()}


def _drawn(node: CompoundSum) -> Block:
    if not all(isinstance(each, Draw | CompoundSum | Check) for each in node.body):
        raise NotApplicable(f"the items of {node.targets[0].data} are not made of draws alone")
    return tuple(each for each in node.body if not isinstance(each, Check))
