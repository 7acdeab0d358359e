"""log E exp(exponent) over a block of draws, by integrating the sites out from the last to the first.

The part of the exponent that reads a site is that site's tilt, and leaves a cumulant behind for the sites before it.
So one pass gives both the cumulant of a step and the moves that sample its exponential change of measure.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from rarelang.analysis.cumulants.polynomials import polynomial_form
from rarelang.analysis.cumulants.quadrature import Quadrature, quadrature
from rarelang.analysis.cumulants.row_classes import by_classes
from rarelang.analysis.structure.tabulation import Axis
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import INF, ONE, TRUE, ZERO, Expr, constant, integral, select
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.ir.linear import Form, linear_form
from rarelang.ir.maths import NEVER, equal, exp, largest, log, total
from rarelang.ir.statements import Block, flatten
from rarelang.kernel.moves import Reweigh, SquareTilt, Tilt
from rarelang.laws.base import Discrete, ExponentialFamily
from rarelang.laws.normal import Normal
from rarelang.model.model import CompoundSum, Draw, Plate, Repetition

FEW_OUTCOMES = 16  # up to which a draw is summed term by term. More needs fewer tables, and writes longer formulas
DIVERGED = 1e10  # a sentinel for an infinite cumulant, where `NEVER` must outweigh it
_LONG_TERM = 60  # nodes. Each integral multiplies them by twelve
_LARGEST_TERM = 30_000  # nodes. More sums over more draws that act together, and is slower to evaluate

Recipe = Tilt | SquareTilt | Reweigh | Quadrature


def not_affine(state: Sequence[Expr]) -> NotApplicable:
    """The refusal for a step whose cumulant is not linear in these variables."""
    names = ", ".join(var.data for var in state)
    return NotApplicable(f"the step is not affine in {names}, so its cumulant has no closed form")


@dataclass(eq=False)
class Eliminator:
    """`axes` are the variables with few values. With `textbook`, formulas are written for people to read.

    With `confines`, an outcome whose score is `NEVER` drops out even if what would follow it has no cumulant.
    """

    block: Block
    bounds: Bounds
    axes: Sequence[Axis] = ()
    confines: bool = False
    pinned: Mapping[Expr, Expr] = field(default_factory=dict)  # discrete sites of which only one outcome counts
    affine_in: Collection[Expr] = ()  # state that may not end up inside an integral
    textbook: bool = False
    is_hurried: bool = False  # quicker methods are waiting
    recipes: dict[Expr, Recipe] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._sites = {each.target: each for each in flatten(self.block) if isinstance(each, Draw)}

    def __call__(self, exponent: Expr) -> Expr:
        return self._through(self.block, exponent)

    def _through(self, block: Block, exponent: Expr) -> Expr:
        terms = [exponent]
        for place, statement in reversed(list(enumerate(block))):
            if not statement.writes():
                continue
            rank = min(var.rank for var in statement.writes())
            involved = total(term for term in terms if term.rank >= rank)
            if involved is not ZERO:
                terms = [term for term in terms if term.rank < rank]
                if not isinstance(statement, Draw | Repetition):
                    raise NotApplicable("the model keeps an array of draws, which has no cumulant")
                rest, left = (
                    self._site(statement, involved, exponent, block[place + 1 :])
                    if isinstance(statement, Draw)
                    else self._sum(statement, involved)
                )
                terms += [rest, left if statement.guard is TRUE else select(statement.guard, self._capped(left), 0)]
        return total(terms)

    def _capped(self, cumulant: Expr) -> Expr:
        return select(cumulant < DIVERGED, cumulant, DIVERGED) if self.confines and not self.textbook else cumulant

    def _sum(self, node: Repetition, exponent: Expr) -> tuple[Expr, Expr]:
        name = node.writes()[0].data
        if isinstance(node, Plate):
            return self._over_plate(node, exponent)
        if not isinstance(node, CompoundSum):
            raise NotApplicable(f"{name} is drawn by rejection, so its cumulant is not known")
        form = linear_form(exponent, lambda each: each.rank >= node.targets[0].rank)
        rest = form.pop(ONE, ZERO)
        if not set(form) <= set(node.targets):
            raise NotApplicable(f"the compound sum {name} is used nonlinearly")
        per_item = total(form.get(target, ZERO) * item for target, item in zip(node.targets, node.items, strict=True))
        return rest, node.control * self._capped(self._through(node.body, per_item))

    def _over_plate(self, node: Plate, exponent: Expr) -> tuple[Expr, Expr]:
        """The cumulants of the turns add up."""
        form = linear_form(exponent, lambda each: each.rank >= node.index.rank)
        rest, items = form.pop(ONE, ZERO), {each.target: each.item for each in node.outputs if each.fold == "sum"}
        if node.carried or not node.control.known or not set(form) <= set(items):
            raise NotApplicable(
                f"the array on line {node.span.line} enters otherwise than by a sum of independent terms"
            )
        of_a_turn = self._capped(self._through(node.body, total(factor * items[var] for var, factor in form.items())))
        return rest, integral(of_a_turn, node.index, node.size, in_logs=False)

    def _site(self, site: Draw, exponent: Expr, whole: Expr, later: Block) -> tuple[Expr, Expr]:
        """What does not read the site, and the cumulant of what does. `whole` still reads the `later` draws."""
        x, law = site.target, site.law
        if x in self.pinned:
            return self._at_outcome(site, exponent, self.pinned[x])

        def varies(node: Expr) -> bool:
            return node.rank >= x.rank

        form = linear_form(exponent, varies)
        if isinstance(law, ExponentialFamily) and not isinstance(law, Discrete) and not set(form) <= {ONE, x}:
            expanded = polynomial_form(exponent, varies, 2 if isinstance(law, Normal) else 1)
            form = expanded if set(expanded) <= {ONE, x, x * x} else form
        rest, theta = form.pop(ONE, ZERO), form.get(x, ZERO)
        if not form:
            return rest, ZERO
        if isinstance(law, ExponentialFamily) and set(form) == {x}:
            self.recipes[x] = Tilt(theta)
            return rest, (law.textbook_cumulant if self.textbook else law.cumulant)(theta, *site.args)
        if isinstance(law, Normal) and set(form) <= {x, x * x}:
            self.recipes[x] = SquareTilt(theta, form[x * x])
            return rest, law.square_cumulant(theta, form[x * x], *site.args)
        own = _recombined(form)
        if self._has_few_outcomes(x):
            return rest, self._enumerate(site, own)
        return rest, self._by_tables(site, own, whole, later)

    def _by_tables(self, site: Draw, own: Expr, whole: Expr, later: Block) -> Expr:
        if trapped := [var for var in variables(own, *site.args) if var in self.affine_in]:
            raise not_affine(trapped)
        is_long = self.is_hurried and not isinstance(site.law, Discrete) and len(postorder([own])) > _LONG_TERM
        if is_long and self._companions(site, own):
            raise NotApplicable(
                f"{site.target.data} needs a double integral of a long term, which takes too long to search"
            )
        bounds = self.bounds(site.target)
        recipe = by_classes(site, own, bounds, whole, later)
        recipe = recipe or quadrature(site, own, bounds, self._companions(site, own), self.axes)
        self.recipes[site.target] = recipe
        return recipe.cumulant

    def _at_outcome(self, site: Draw, exponent: Expr, outcome: Expr) -> tuple[Expr, Expr]:
        assert isinstance(site.law, Discrete)
        (low, high), mass = self.bounds(site.target), site.law.mass(outcome, *site.args)
        is_possible = (outcome >= low) & (outcome <= high) & (mass > 0)
        return Substitution({site.target: outcome})(exponent), select(is_possible, log(mass), NEVER)

    def _has_few_outcomes(self, var: Expr) -> bool:
        low, high = self.bounds(var)
        return isinstance(self._sites[var].law, Discrete) and high - low < FEW_OUTCOMES

    def _companions(self, site: Draw, exponent: Expr) -> int:
        """How many other draws will be, or have been, integrated numerically along with this one."""
        earlier = [var for var in variables(exponent, *site.args) if var in self._sites and var is not site.target]
        depth: dict[Expr, int] = {}
        for node in postorder([exponent]):
            depth[node] = max((depth[arg] for arg in node.args), default=0) + (node.op == "integral")
        return sum(not self._has_few_outcomes(var) for var in earlier) + depth[exponent]

    def _enumerate(self, site: Draw, exponent: Expr) -> Expr:
        x, (low, high) = site.target, self.bounds(site.target)
        if len(postorder([exponent], lambda node: node.rank < x.rank)) * (high - low + 1) > _LARGEST_TERM:
            raise NotApplicable("too many discrete draws act together to sum over their outcomes")
        outcomes = [constant(k) for k in range(int(low), int(high) + 1)]
        scores = tuple(Substitution({x: k}, lambda node: node.rank < x.rank)(exponent) for k in outcomes)
        self.recipes[x] = Reweigh(int(low), scores)
        masses = [site.law.mass(k, *site.args) for k in outcomes]  # type: ignore[attr-defined]
        if self.textbook:
            return log(total(mass * exp(score) for mass, score in zip(masses, scores, strict=True)))
        possible = [select(mass > 0, score, -INF) for mass, score in zip(masses, scores, strict=True)]
        top = largest(possible)
        return top + log(total(mass * exp(score - top) for mass, score in zip(masses, possible, strict=True)))


def _recombined(form: Form) -> Expr:
    """A term from a branch that is not taken has the factor 0, and may be undefined."""

    def product(term: Expr, factor: Expr) -> Expr:
        is_switched = term.op != "var" and any(node.op == "select" for node in postorder([factor]))
        return select(equal(factor, 0), 0, factor * term) if is_switched else factor * term

    return total(product(term, factor) for term, factor in form.items())
