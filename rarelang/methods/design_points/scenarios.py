"""The few ways in which the small discrete draws of time 0 can fall. A search along slopes takes each in turn."""

from __future__ import annotations

import math

import numpy as np

from rarelang.analysis.structure.discretisation import count_range
from rarelang.analysis.structure.listing import joint_outcomes
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import Array, constant
from rarelang.ir.statements import Block, Statement
from rarelang.laws.base import Discrete, ExponentialFamily
from rarelang.model.model import Draw

MOST_SCENARIOS = 32  # more takes more discrete draws, and each scenario repeats the whole search


def is_choice(site: Statement) -> bool:
    """It picks among outcomes that lie on no scale, with chances that are known."""
    if not isinstance(site, Draw) or not isinstance(site.law, Discrete) or not all(arg.known for arg in site.args):
        return False
    return site.law.name == "Bernoulli" or not isinstance(site.law, ExponentialFamily)


class Scenarios:
    """`outcomes` has a row for each scenario and a column for each site. `masses` has an array for each site."""

    def __init__(self, start: Block, bounds: Bounds) -> None:
        self.sites = [site for site in start if isinstance(site, Draw) and is_choice(site)]
        sizes = [int(count_range(site, bounds).high) + 1 for site in self.sites]
        if math.prod(sizes) > MOST_SCENARIOS:
            raise NotApplicable("its discrete draws can fall in too many ways to search each")
        self.masses = [_masses(site, size) for site, size in zip(self.sites, sizes, strict=True)]
        self.outcomes = joint_outcomes(map(np.flatnonzero, self.masses))
        self.rates: Array = np.array(
            [
                -sum(math.log(masses[k]) for masses, k in zip(self.masses, row, strict=True))
                for row in self.outcomes.astype(int)
            ]
        )


def _masses(site: Draw, size: int) -> Array:
    assert isinstance(site.law, Discrete)
    return np.array([float(site.law.mass(constant(k), *site.args)) for k in range(size)])
