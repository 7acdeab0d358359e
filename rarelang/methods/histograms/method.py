"""The method `histograms`: like draws all come from one of a few learned laws, and are weighed by their mixture."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from rarelang.analysis.events.sides import Sides
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import ZERO, Array, Expr, Table, select, variable
from rarelang.ir.maths import minimum, pick
from rarelang.ir.statements import Builder, Carried
from rarelang.kernel.moves import Move, Tabulated, Weighable
from rarelang.kernel.policy import Policy
from rarelang.laws.base import Invertible
from rarelang.methods.histograms.learning import CELLS, Histograms, learned
from rarelang.methods.scouts.ground import Ground, Orders
from rarelang.methods.scouts.slots import Group
from rarelang.methods.shared.mixture_weights import mixture_share, pick_component
from rarelang.methods.shared.plain_survey import plain_survey_of
from rarelang.model.model import Draw, Query
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Section, Strategy
from rarelang.planning.problem import Problem

NAME = "histograms"

_FEWEST, _MOST = 8, 2000  # like draws. With more, the noise of a fit adds up to too much
_MOST_GROUPS = 6


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    if problem.dynamics(event).step:
        raise NotApplicable("the event depends on steps")
    margin = plain_survey_of(problem, event, pilots).event_margins.now()
    height = select(event, 0, minimum(margin, -1e-12))
    own = problem.on(problem.model, Query(problem.query.name, "expect", height, problem.query.span))
    ground = Ground(own, pilots, 0, Sides(own.model, ()))
    ground.seek(lambda value: value)
    groups = [each for each in ground.slots.groups if _is_steered(each)]
    sizes = [math.prod(each.shape) for each in groups]
    if not groups or max(sizes) < _FEWEST or sum(sizes) > _MOST or len(groups) > _MOST_GROUPS:
        raise NotApplicable("its draws are not a few samples of like draws with a quantile function")

    def margins_at(scores: list[Array]) -> Array:
        chance, places = np.zeros((2, len(scores[0]), ground.slots.size))
        for group, values in zip(groups, scores, strict=True):
            chance[:, group.slots], places[:, group.slots] = 1, values
        return ground.run(Orders(chance, places, 1 - chance)).log_gain

    fit = learned(margins_at, sizes, ground.rng)
    names = ", ".join(each.sites[0].target.data.partition("[")[0] for each in groups)
    lines = [
        f"on a path, the draws of {names} follow one of {len(fit.weights)} histograms of {len(CELLS.inner)} cells",
        f"they were fitted in {fit.levels} rounds, and a path is weighed by their mixture",
    ]
    verdict = Verdict("undetermined", "the histograms were learned from pilots, and know only the ways that they found")
    sections = [Section("Learned histograms", lines, {"components": len(fit.weights)})]
    return Candidate(
        Strategy(NAME, (_policy(groups, fit),), verdict, lambda: sections, steps_per_path=problem.fixed_length or 0)
    )


def _is_steered(group: Group) -> bool:
    is_listed = group.is_array or not group.items
    return group.kind == "continuous" and is_listed and isinstance(group.sites[0].law, Invertible)


def _policy(groups: list[Group], fit: Histograms) -> Policy:
    opening, closing = Builder(), Builder()
    component, ratios = pick_component(opening, fit.weights), [variable("log_ratio") for _ in fit.weights]

    def move(log_chances: Array) -> Move:
        tables = [Table("log_ratio_of_cell", row - CELLS.log_masses) for row in log_chances]

        def entered(code: Builder, site: Draw, *, draws: bool) -> Expr:
            own = Tabulated(log_chances, (component,), variable("cell"), CELLS)
            log_ratio = own.draw(code, site) if draws else own.weigh(code, site)
            for slot, table in zip(ratios, tables, strict=True):
                code.ledger[slot] += select(code.guard, table[own.cell], 0)
            return log_ratio

        return Weighable(partial(entered, draws=True), partial(entered, draws=False))

    moves = {
        site.target: own
        for place, group in enumerate(groups)
        for own in [move(fit.log_chances[:, place])]
        for site in group.sites
    }
    share = mixture_share(closing, lambda k: pick(k, ratios), component, fit.weights)
    memory = tuple(Carried(slot, slot, slot) for slot in ratios)
    return Policy(
        moves, opening.block, closing=closing.block, memory=memory, ledger=dict.fromkeys(ratios, ZERO), log_share=share
    )
