"""About one draw of each path is sent far into a tail, to the depths that pilots show to matter.

It needs no sum and no threshold, only quantile functions. For a mean, the depths are weighed by the value too. The tail
that is sampled is then as heavy as that of value times density, which keeps the variance finite wherever the mean is.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import ZERO, Array, Expr, constant, number, variable
from rarelang.ir.statements import Builder, Carried
from rarelang.kernel.moves import Move, Plain, Tilt, Weighable
from rarelang.kernel.policy import Policy
from rarelang.laws.base import Invertible
from rarelang.laws.counts import Bernoulli
from rarelang.methods.far_draws.move import CELLS, Far, masses_from
from rarelang.methods.shared import naive
from rarelang.model.model import Draw
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots, pilot_limit
from rarelang.planning.plan import Section, Strategy
from rarelang.planning.problem import Problem
from rarelang.targets.executable import Paths

NAME = "far-draws"
_ROUNDS, _PATHS, _WORK = 4, 8192, 1.5e9  # of the pilots
_MOST_SITES, _MOST_COINS = 200, 6
_NOTED = 3  # far draws of one site on a path, that a pilot learns from
_DEFENCE = 0.12  # far draws on a path that ignore the pilots
_BY_ROOT = 0.75  # more evens the weights of cells that seldom bring a hit, and starves the deep ones
_UNUSUAL = 1.5  # the depth of the first cell, beyond the deepest of a plain path
_SPREAD = 1 / (3 + np.tile(np.arange(CELLS), 2))  # of those, over the cells
_SMOOTHING = np.array([0.03, 0.12, 0.7, 0.12, 0.03])


def _ledger(variables: list[Expr], moves: dict[Expr, Move], extras: dict[str, Expr]) -> Policy:
    memory, noted = tuple(Carried(var, var, var) for var in variables), {f"own {k}": x for k, x in enumerate(variables)}
    return Policy(moves, memory=memory, ledger=dict.fromkeys(variables, ZERO), extras=extras | noted)


def _counts(problem: Problem, sites: list[Draw], pilots: Pilots, plain: Strategy) -> Array:
    """The draws of each site on a plain path."""

    def counting(var: Expr) -> Move:
        def draw(code: Builder, site: Draw) -> Expr:
            code.ledger[var] += number(code.guard)
            return Plain().draw(code, site)

        return Weighable(draw, Plain().weigh)

    own = [variable("draws") for _ in sites]
    kernel = problem.kernel(_ledger(own, {x.target: counting(var) for x, var in zip(sites, own, strict=True)}, {}))
    paths = pilots.paths(kernel, 64, pilot_limit(problem, plain.step_limit, plain.steps_per_path), plain.steps_per_path)
    if paths.undecided.mean() > 0.5:
        raise NotApplicable("its plain paths do not end")
    return np.array([max(paths[f"own {k}"].mean(), 1.0) for k in range(len(sites))])


def _shares(problem: Problem, paths: Paths) -> Array | None:
    """Of each path: in the event's mass, and for a mean in that of the value and of the condition too."""
    is_in, is_mean = (paths["event"] != 0) & ~paths.undecided, problem.query.kind == "expect"
    masses = [1.0 * is_in] if not is_mean else [is_in * np.abs(paths["value"]), 1.0 * (paths["given"] != 0)]
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(
            np.log(masses[: 2 - problem.query.given.known]) + paths["log_weight"],
            nan=-np.inf,
            posinf=-np.inf,
            neginf=-np.inf,
        )
        shares = np.exp(logs - logs.max(axis=1, keepdims=True))
    return (shares / shares.sum(axis=1, keepdims=True)).mean(axis=0) if np.isfinite(shares).all() else None


def _fitted(cells: Array, shares: Array, plain: Array, by_root: float) -> Array:
    """How much more often than on plain paths each cell comes.

    A chance has least variance if a cell gets its mass times the root of its chance of a hit, as `by_root` of them do.
    """
    places = np.where(cells > 0, np.minimum(cells, CELLS) - 1, np.minimum(-cells, CELLS) - 1 + CELLS).astype(int)
    found = np.bincount(places[cells != 0], shares[cells != 0], 2 * CELLS)
    sides = np.split(np.maximum(found - plain, 0), 2)
    more = np.concatenate([np.convolve(side, _SMOOTHING, "same") for side in sides])
    roots = np.sqrt(more * plain)
    return (1 - by_root) * more + by_root * more.sum() * roots / (roots.sum() or 1)


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    query, plain = problem.query, naive.strategy(problem, pilots)
    dynamics = problem.dynamics(event & query.given & (query.subject > 0) if query.kind == "expect" else event)
    sites = [each for each in dynamics.draws if isinstance(each.law, Invertible)]
    if not 0 < len(sites) <= _MOST_SITES:
        raise NotApplicable("it needs continuous draws, in no more than some hundreds of places")
    coins = [
        x
        for x in dynamics.start
        if isinstance(x, Draw) and isinstance(x.law, Bernoulli) and 0 < (x.args[0].value or 0) < 1
    ]
    coins, counts = coins * (len(coins) <= _MOST_COINS), _counts(problem, sites, pilots, plain)
    depth, spread = math.log(counts.sum()) + _UNUSUAL, np.tile(_SPREAD / _SPREAD.sum() / len(sites), (len(sites), 1))
    far, heads = spread, np.full(len(coins), 0.5)
    deepest = [tuple(variable("deepest") for _ in range(_NOTED)) for _ in sites]

    def moves(is_noted: bool) -> dict[Expr, Move]:
        chances = far / np.maximum(counts[:, None], far.sum(axis=1, keepdims=True) / 0.9)
        found: dict[Expr, Move] = {
            site.target: Far(depth, own, var * is_noted) for site, own, var in zip(sites, chances, deepest, strict=True)
        }
        odds = (math.log(q / (1 - q) * (1 / float(coin.args[0]) - 1)) for coin, q in zip(coins, heads, strict=True))
        return found | {coin.target: Tilt(constant(each, "theta")) for coin, each in zip(coins, odds, strict=True)}

    extras = {"event": event} | {f"coin {k}": x.target for k, x in enumerate(coins)}
    limit = pilot_limit(problem, plain.step_limit, plain.steps_per_path)
    by_root = _BY_ROOT * (query.kind != "expect")
    for _ in range(_ROUNDS):
        kernel = problem.kernel(_ledger([var for own in deepest for var in own], moves(True), extras))
        count = int(np.clip(_WORK / (kernel.work(1, plain.steps_per_path) + 100 * counts.sum()), 1000, _PATHS))
        if (shares := _shares(problem, paths := pilots.paths(kernel, count, limit, plain.steps_per_path))) is None:
            raise NotApplicable("no path with a far draw reached the event")
        noted = np.array([paths[f"own {k}"] for k in range(_NOTED * len(sites))]).reshape(len(sites), -1)
        seen = np.array(
            [
                _fitted(x, np.tile(shares, _NOTED), n * masses_from(depth), by_root)
                for x, n in zip(noted, counts, strict=True)
            ]
        )
        trust = 1 / (1 + 30 * shares @ shares)  # by the effective number of paths
        far = trust * (seen + _DEFENCE * spread) + (1 - trust) * (far + seen) / 2
        heads = np.clip([shares @ paths[f"coin {k}"] for k in range(len(coins))], 0.1, 0.9)
    likeliest = [
        f"{site.target.data}: {own.sum():.2f} far draws a path, most at a tail of e^-{depth + own.argmax() % CELLS:.0f}"
        for site, own in sorted(zip(sites, far, strict=True), key=lambda pair: -pair[1].sum())[:6]
    ]
    verdict = Verdict("undetermined", "the depths of the far draws are learned from pilots")
    made = replace(plain, method=NAME, policies=(Policy(moves(False)),), verdict=verdict)
    return Candidate(replace(made, derivation=lambda: [Section("Far draws", likeliest)]))
