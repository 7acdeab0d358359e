"""Draws the normal scores of some sites from a mixture of normal laws, and weighs them all together at the end."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import ZERO, Array, Expr, Table
from rarelang.ir.maths import dot, exp, largest, log, total
from rarelang.ir.statements import Builder
from rarelang.kernel.policy import Policy
from rarelang.laws.base import Invertible
from rarelang.methods.shared.mixture_weights import pick_component
from rarelang.model.model import Draw
from rarelang.support.records import record

_EVEN_SHARE = 0.1  # of the paths go to the lobes alike, in case a mass was misjudged


class Lobe(NamedTuple):
    log_mass: float
    centre: Array
    root: Array | None  # of its covariance, unless that is the identity


@record
class AtScore:
    """Sets a draw from its normal score. The policy weighs all such draws together, at the end."""

    score: Expr

    def draw(self, code: Builder, site: Draw) -> Expr:
        assert isinstance(site.law, Invertible)
        code.assign(site.target, site.law.at_score(self.score, *site.args), f"{site.span.text}, along a way")
        return ZERO

    def weigh(self, code: Builder, site: Draw) -> Expr:
        return ZERO


def _log_ratio(lobe: Lobe, scores: Sequence[Expr]) -> Expr:
    """Of its density to the standard one."""
    if lobe.root is None:
        return dot(lobe.centre, scores) - lobe.centre @ lobe.centre / 2
    away = [z - centre for z, centre in zip(scores, lobe.centre, strict=True)]
    own = [dot(row, away) for row in np.linalg.inv(lobe.root)]
    return (dot(scores, scores) - dot(own, own)) / 2 - np.linalg.slogdet(lobe.root)[1]


def normal_mixture(sites: Sequence[Draw], lobes: Sequence[Lobe]) -> Policy:
    size, code = len(sites), Builder()
    lobes = [
        x._replace(root=None) if x.root is None or np.allclose(x.root @ x.root.T, np.eye(size), atol=0.05) else x
        for x in lobes
    ]
    masses = np.exp((logs := np.array([each.log_mass for each in lobes])) - logs.max())
    chances = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(lobes)
    picked, shocks = pick_component(code, chances), [code.normal() for _ in sites]
    if any(each.root is not None for each in lobes):
        roots = Table("root", np.array([np.eye(size) if each.root is None else each.root for each in lobes]))
        shocks = [dot([roots[picked, i, j] for j in range(size)], shocks) for i in range(size)]
    centres = Table("centre", np.array([each.centre for each in lobes]))
    moves = {site.target: AtScore(centres[picked, i] + shocks[i]) for i, site in enumerate(sites)}
    scores = [site.law.score_at(site.target, *site.args) for site in sites]  # type: ignore[attr-defined]
    top = largest(
        terms := [math.log(chance) + _log_ratio(each, scores) for chance, each in zip(chances, lobes, strict=True)]
    )
    return Policy(moves, opening=code.block, log_share=-top - log(total(exp(each - top) for each in terms)))
