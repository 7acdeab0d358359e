"""A union, by "at least one" sampling (Owen, Maximov and Chertkov 2019).

A path picks a half-space by its mass, and is drawn from within it. Its weight is the sum of all the masses, over the
number of half-spaces that hold on it.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from rarelang.analysis.events.normal_form import as_condition
from rarelang.ir.evaluate import log_sum_exp
from rarelang.ir.expr import ONE, ZERO, Expr, Table, constant, select, variable
from rarelang.ir.maths import log, log_complement, maximum, sqrt, total
from rarelang.ir.statements import Builder
from rarelang.kernel.moves import Move, Weighable
from rarelang.kernel.policy import Policy
from rarelang.laws.normal import Normal
from rarelang.methods.half_spaces.geometry import HalfSpaces
from rarelang.methods.shared.mixture_weights import pick_component
from rarelang.model.model import Draw, Output


def within_one(spaces: HalfSpaces) -> tuple[Policy, float]:
    """The policy, and the log of the union bound."""
    log_masses, opening, left = special.log_ndtr(-spaces.levels), Builder(), variable("distance_left")
    log_bound = float(log_sum_exp(log_masses))
    picked = pick_component(opening, np.exp(log_masses - log_bound))
    log_tail = Table("log_mass", log_masses)[picked] - opening.exponential()
    distance = opening.let(
        "distance", Normal().quantile(log_complement(log_tail), log_tail, ZERO, ONE), "along its normal"
    )
    squares = np.pad(spaces.normals**2, ((0, 0), (0, 1)))
    normal, room = Table("normal", spaces.normals), Table("variance_left", np.cumsum(squares[:, ::-1], axis=1)[:, ::-1])
    positions = {each.site.target: each.position for each in spaces.shocks}

    def draw(code: Builder, site: Draw) -> Expr:
        """Each shock is drawn given what the rest must still add up to, as in a Brownian bridge."""
        place, (mean, sd), noise = positions[site.target], site.args, code.normal()
        own, before, after = normal[picked, place], room[picked, place], room[picked, place + 1]
        shock = code.let(
            "shock", select(before > 0, own * code.ledger[left] / before + sqrt(after / before) * noise, noise)
        )
        code.ledger[left] -= own * shock
        code.assign(site.target, mean + sd * shock, f"{site.span.text}, within the half-space")
        return ZERO

    riders: dict[Expr, tuple[Output, ...]] = {}
    counts: list[Expr] = []
    for inequality, plate in spaces.bounds:
        counts.append(as_condition(inequality) if plate is None else variable("half_spaces_met"))
        if plate is not None:
            riders[plate.index] = (
                *riders.get(plate.index, ()),
                Output(counts[-1], "sum", ZERO + as_condition(inequality)),
            )
    moves: dict[Expr, Move] = dict.fromkeys(positions, Weighable(draw, lambda *_: ZERO))
    log_share = constant(log_bound, "log_union_bound") - log(maximum(total(counts), 1))
    return Policy(moves, opening.block, ledger={left: distance}, log_share=log_share, riders=riders), log_bound
