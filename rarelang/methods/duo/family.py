"""The duo-exponential family of Fuh, Jia and Kou (§3): each site's tilt is linear in the slopes of link functions.

The links are the margin to the event, the model's own `link` hints, and the state itself, which is the solution of the
Poisson equation for a linear drift (§4.1). A tilt of one standard deviation is the diffusion link (§4.2). The
coefficient of a link may change with time and, linearly, with the state, so the paper's constant tilts are a special
case.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rarelang.analysis.structure.discretisation import tilted_mean
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.typical_draws import typical_value
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import ONE, ZERO, Array, Expr, Table, constant, number, select
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.ir.linear import gradient
from rarelang.ir.maths import clip, dot, is_finite, log, maximum, minimum, sqrt, total
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.statements import Block, Statement, flatten
from rarelang.kernel.proposal_families import OutcomeFamily, ProposalFamily, ShiftFamily, TiltFamily
from rarelang.laws.base import Discrete, ExponentialFamily, Invertible
from rarelang.model.model import CompoundSum, Draw, Stop
from rarelang.support.records import entity, record

_SHARE_FROM = 9  # sites of one line that share coefficients. Less needs fewer paths, and fits unlike sites worse
_MOST_BASES = 4  # for one site. More follows more links, and needs more paths to fit
_MOST_MODULATORS = 6  # for one site. More follows more of the state, and needs more paths to fit
_MOST_OUTCOMES = 16  # of a draw that is reweighed. More steers larger laws, with a coefficient for each outcome
_KNOTS = 5  # in time. More follows the deadline more closely, and needs more paths to fit
_MOST_NODES = 3e4  # sites times the size of the links. More keeps the slopes of larger models, and slows each step
_MOST_COEFFICIENTS = 400  # more learns larger models, and needs more paths in every round

Vector = tuple[Expr, ...]  # a value for each control of a family


@entity
class SiteFeatures:
    """A site with its features. `shapes` are fixed functions; each of `modulators` is standardised as it is learned."""

    family: ProposalFamily
    is_in_step: bool
    bases: tuple[Vector, ...]
    shapes: tuple[Expr, ...]
    modulators: tuple[Expr, ...]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.bases) * len(self.shapes) + min(len(self.bases), self.family.size + 1) * len(self.modulators)

    def combined(self, coefficients: Iterator[Expr], modulators: Sequence[Expr]) -> list[Expr]:
        """Each control as the sum of the `features` times their coefficients, with the bases factored out."""
        strengths = [total(next(coefficients) * shape for shape in self.shapes) for _ in self.bases]
        for place in range(min(len(self.bases), self.family.size + 1)):
            strengths[place] += total(next(coefficients) * value for value in modulators)
        return [dot(strengths, [base[control] for base in self.bases]) for control in range(self.family.size)]

    def features(self, bases: Any, shapes: Any, modulators: Any) -> list[list[Any]]:
        """For each coefficient, its feature on each control."""
        modulated = bases[: self.family.size + 1]
        return [
            [value * factor for value in base]
            for group, factors in ((bases, shapes), (modulated, modulators))
            for base in group
            for factor in factors
        ]


@record
class Fit:
    """The coefficients of a group of sites, and for each modulator its centre, its spread and the range seen."""

    coefficients: Array
    scaling: Array
    strongest: float = 0.0  # the most that a control may be
    least_chance: float = 1e-300  # of each outcome of a small discrete law

    @classmethod
    def plain(cls, member: SiteFeatures) -> Fit:
        """The fit that tilts nothing."""
        return cls(np.zeros(member.size), np.tile([[0.0], [1.0], [0.0], [0.0]], len(member.modulators)))


def controls(members: Sequence[SiteFeatures], fit: Fit) -> list[list[Expr]]:
    """Each site's controls under a fit, as expressions of the state and the time.

    Beyond the range seen in learning a modulator is held, and so is a control, so that no feedback can run away.
    """
    coefficients, scaling = Table("coefficient", fit.coefficients), Table("scaling", fit.scaling)
    found, strongest = [], constant(fit.strongest, "strongest_control")
    for member in members:
        scaled = [
            (clip(value, scaling[2, i], scaling[3, i]) - scaling[0, i]) * (1 / scaling[1, i])
            for i, value in enumerate(member.modulators)
        ]
        fitted = member.combined((coefficients[j] for j in itertools.count()), scaled)
        held = [clip(control, -strongest, strongest) for control in fitted]
        found.append(_with_floor(member.family, held, constant(fit.least_chance, "least_chance")))
    return found


def outcomes_of(family: ProposalFamily) -> int:
    """The number of outcomes of a site that chooses among a few, and otherwise 0."""
    return family.size if isinstance(family, OutcomeFamily) else 2 * (family.site.law.name == "Bernoulli")


def _with_floor(family: ProposalFamily, fitted: list[Expr], least: Expr) -> list[Expr]:
    """Keeps each outcome in play. One that is too rare to matter at the first levels may decide the last."""
    site = family.site
    if not outcomes_of(family):
        return fitted
    assert isinstance(site.law, Discrete)
    if isinstance(family, OutcomeFamily):
        lowest = family.cumulant(fitted) + log(least)
        masses = [site.law.mass(constant(family.first + k), *site.args) for k in range(family.size)]
        return [
            select(mass > 0, maximum(control, lowest - log(mass)), 0)
            for control, mass in zip(fitted, masses, strict=True)
        ]
    log_odds = log(site.args[0] / (1 - site.args[0]))
    return [select(is_finite(log_odds), clip(fitted[0], log(least) - log_odds, -log(least) - log_odds), 0)]


def family_for(site: Draw, bounds: Bounds) -> ProposalFamily | None:
    """A tilt if the law has a cumulant; else a reweighing of its few outcomes, or a shift of its normal score."""
    low, high = bounds(site.target)
    if isinstance(site.law, ExponentialFamily):
        return TiltFamily(site)
    if isinstance(site.law, Discrete):
        return OutcomeFamily(site, int(low), int(high - low) + 1) if high - low < _MOST_OUTCOMES else None
    return ShiftFamily(site) if isinstance(site.law, Invertible) else None


def _hats(clock: Expr, horizon: float, is_passage: bool) -> tuple[Expr, ...]:
    """Piecewise linear shapes in time. State forgets, so the steps just before a reading need the finest knots."""
    if not 1 < horizon < math.inf:
        return (ONE,)
    before_the_end = np.linspace(1, 0, min(_KNOTS, int(horizon))) ** (1 if is_passage else 2)
    knots = np.unique(np.round(horizon - (horizon - 1) * before_the_end))
    ends = [knots[0] - 1, *knots, knots[-1] + 1]
    return tuple(
        maximum(minimum((clock - left) * (1 / (top - left)), (right - clock) * (1 / (right - top))), 0)
        for left, top, right in zip(ends, ends[1:], ends[2:], strict=False)
    )


def build_family(dynamics: Dynamics, margin: Expr, hints: Sequence[Expr], horizon: float) -> list[list[SiteFeatures]]:
    """Groups of sites; those in one group share their coefficients."""
    model, supports = dynamics.model, dynamics.supports
    known = {model.clock, *dynamics.start_draws, *(each.var for each in dynamics.state)}
    links = [margin, *(link for link in hints if known.issuperset(variables(link)))]
    state = [each.var for each in dynamics.state if each.next is not each.var]
    initial = dynamics.model.at_time_zero
    following = dynamics.model.after_step
    hats = _hats(model.clock, horizon, any(isinstance(each, Stop) for each in dynamics.observers))
    # The margin before the step reads the clock one step early, which is of no account.
    groups = _groups(
        dynamics.start, supports.start, _Stage(False, list(map(initial, links)), list(map(initial, state)), (ONE,), [])
    )
    stage = _Stage(True, list(map(following, links)), list(map(following, state)), hats, [*links, *state])
    groups += _groups(dynamics.step, supports.in_step(), stage)
    if not groups:
        raise NotApplicable("none of its draws can be tilted")
    if sum(group[0].size for group in groups) > _MOST_COEFFICIENTS:
        raise NotApplicable("it has too many different draws to learn a tilt for each")
    return groups


@record
class _Stage:
    is_step: bool
    links: list[Expr]  # after the draws
    state: list[Expr]
    shapes: tuple[Expr, ...]
    modulators: list[Expr]  # before them


def _sites(block: Block) -> list[tuple[Draw, Statement]]:
    """Each site that can be steered, with the outermost statement that holds it."""
    found = []
    for statement in block:
        inner = {var for each in flatten(statement.body) for var in each.writes()}
        if all(isinstance(each, Draw | CompoundSum) for each in flatten([statement])):
            found += [
                (each, statement)
                for each in flatten([statement])
                if isinstance(each, Draw) and inner.isdisjoint(variables(*each.args))
            ]
    return found


def _groups(block: Block, bounds: Bounds, stage: _Stage) -> list[list[SiteFeatures]]:
    by_line: dict[object, list[tuple[ProposalFamily, Statement]]] = {}
    for site, holder in _sites(block):
        if (family := family_for(site, bounds)) is not None:
            by_line.setdefault((site.span, type(family), family.size), []).append((family, holder))
    written = [var for statement in block for var in statement.writes()]
    slopes = [dict(zip(written, gradient(link, written), strict=True)) for link in [*stage.links, *stage.state[:12]]]
    count = sum(map(len, by_line.values()))
    if count * sum(len(list(postorder([link]))) for link in stage.links) > _MOST_NODES:
        slopes = [dict.fromkeys(written, ZERO) for _ in slopes]  # each site would need its own copy of a large link
    groups = []
    for families in by_line.values():
        is_shared = len(families) >= _SHARE_FROM
        members = [
            _member(family, holder, block, slopes[: len(stage.links)] if is_shared else slopes, stage, is_shared)
            for family, holder in families
        ]
        groups += (
            [members]
            if is_shared and len({(len(each.bases), len(each.modulators)) for each in members}) == 1
            else [[each] for each in members]
        )
    return groups


def _as_typical(roots: Sequence[Expr], block: Block, first_rank: int) -> list[Expr]:
    """With each draw from `first_rank` on, which is not known yet, at its typical value."""
    roots = list(roots)
    sources = {var: statement for statement in block for var in statement.writes()}
    while later := [var for var in variables(*roots) if var.rank >= first_rank and var in sources]:
        values = {var: typical_value(source) if isinstance(source := sources[var], Draw) else ZERO for var in later}
        roots = list(map(Substitution(values), roots))
    return [select(is_finite(root), root, 0) for root in roots]


def _member(
    family: ProposalFamily,
    holder: Statement,
    block: Block,
    slopes: list[dict[Expr, Expr]],
    stage: _Stage,
    is_shared: bool,
) -> SiteFeatures:
    site = family.site
    rank = min(var.rank for each in flatten([holder]) for var in each.writes())
    bases: list[Vector] = [(ONE,)]
    if isinstance(family, OutcomeFamily):
        bases = [tuple(ONE if k == j else ZERO for k in range(family.size)) for j in range(family.size - 1)] or [
            (ZERO,)
        ]
        for link in stage.links if holder is site else ():
            at_outcomes = [Substitution({site.target: constant(family.first + k)})(link) for k in range(family.size)]
            bases.append(tuple(_as_typical([value - at_outcomes[0] for value in at_outcomes], block, rank)))
    else:
        if isinstance(family, TiltFamily) and not isinstance(site.law, Discrete):
            probe = constant(1e-3 * (site.law.name == "Uniform"))
            sd = site.args[1] if site.law.name == "Normal" else sqrt(tilted_mean(site, probe)[1])
            bases = [] if sd.known and not is_shared else [(select(sd > 0, 1 / sd, 0),)]
            bases += [] if is_shared else [(ONE,)]
        for slope in _as_typical([each[holder.writes()[0]] for each in slopes], block, rank):
            bases += [(slope,)] * (is_shared or (not slope.known and all(slope is not base[0] for base in bases)))
        del bases[_MOST_BASES:]
    tests = [number(node) for node in postorder(site.args) if node.op in COMPARISONS]
    own = [
        log(maximum(arg, 1e-300)) if isinstance(site.law, Discrete) else arg
        for arg in site.args[:2]
        if not arg.known and arg.rank
    ]
    modulators = [value for value in dict.fromkeys([*tests[:3], *own, *stage.modulators]) if not value.known]
    return SiteFeatures(
        family,
        stage.is_step,
        tuple(bases),
        stage.shapes,
        tuple(select(is_finite(value), value, 0) for value in modulators[:_MOST_MODULATORS]),
    )
