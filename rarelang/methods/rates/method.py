"""Multiplies each rate by h(next state) / h(state), where h adds up the chances of the ways to the event.

This is failure biasing with the bias worked out: Doob's transform by an approximate h, which comes from a small chain
for each way. No state is listed, so their number does not matter.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import ZERO, Expr, Table, apply, constant, select, variable
from rarelang.ir.maths import exp, floor, log, maximum, total
from rarelang.kernel.deadlines import TiltedWait
from rarelang.kernel.decision import Decider
from rarelang.kernel.moves import Reweigh
from rarelang.kernel.policy import Policy
from rarelang.methods.rates.levels import LevelChain
from rarelang.methods.rates.ways import Seen, Ways
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem
from rarelang.support import budget

NAME = "rates"
_MOST_LEVELS, _MOST_TIMED_LEVELS = 3000, 300  # against a deadline, the work grows as their cube
_PATHS, _STEPS, _CELLS = 4096, 3e5, 3e6  # of a pilot: its paths, their steps, and states times outcomes that are read
_WORK, _MEMORY = 6e8, 1e7  # and its work, and the cells of its components
_ROUNDS, _ENOUGH = 10, 0.05  # of learning, which ends after two rounds with that share of hits
_LATER = 1.08  # times the time left, from one row of a table to the next
_SOONEST = 1e-3  # of a usual wait, or of the deadline: the least time left that has a row
_SELDOM = 1e-9  # the chance that a step ends the path, where every end is foreseen. It keeps the chain solvable


def _level(shortfall: Expr, unit: float) -> Expr:
    return apply("ceil", shortfall * constant(1 / unit, "levels_per_unit") - 1e-9)


def _when(is_on: Expr, scores: Sequence[Expr]) -> tuple[Expr, ...]:
    return tuple(each if each is ZERO else select(is_on, each, 0) for each in scores)


def _without_deadline(ways: Ways, chains: Sequence[LevelChain], unit: float, is_on: Expr, length: float) -> Policy:
    tables = [Table("chance_from_level", x.chances(1 / length if ways.has_unseen_end else _SELDOM)) for x in chains]
    scores = ways.scores(lambda way, shortfall: tables[way][_level(shortfall, unit)])
    return Policy({ways.site.target: Reweigh(0, _when(is_on, scores))})


def _with_deadline(
    problem: Problem, ways: Ways, chains: Sequence[LevelChain], unit: float, is_on: Expr, length: float
) -> Policy:
    """h depends on the time that is left, so the rates no longer keep their sum, and the wait is tilted too."""
    embedding, deadline, site = problem.model.embedding, ways.deadline, ways.site
    assert embedding is not None and embedding.source.jumps is not None and deadline
    least = _SOONEST * deadline / length
    times = least * _LATER ** np.arange(math.log(deadline / least, _LATER) + 1)
    tables = [Table("chance_from_level", each.chances_within(times)) for each in chains]

    def scores(left: Expr) -> tuple[Expr, ...]:
        row = floor(log(maximum(left / least, 1)) / math.log(_LATER) + 0.5)
        return _when(is_on & (left > 0), ways.scores(lambda way, shortfall: tables[way][row, _level(shortfall, unit)]))

    wait, left = embedding.source.jumps.wait, deadline - embedding.now
    rates = site.args[: len(embedding.source.jumps.transitions)]
    slowing = total(
        rate * (1 - exp(score)) for rate, score in zip(rates, scores(left), strict=False) if score is not ZERO
    )
    return Policy({wait: TiltedWait(slowing, left), site.target: Reweigh(0, scores(left - wait))})


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    ways, plain = Ways(problem.dynamics(event), event), pilots.plain_paths(problem, event)
    is_on = ~Decider(problem.dynamics(event).observers, problem.model.clock - 1)(event).decided
    length = max(
        naive.strategy(problem, pilots).steps_per_path if plain.undecided.any() else plain.steps / plain.count, 1
    )
    gauges, rng = {variable("gauge"): var for var in ways.inputs}, np.random.default_rng(pilots.streams.seed())
    policy, chains, unit, good_rounds, steps = Policy(), list[LevelChain](), 1.0, 0, length
    for _ in range(_ROUNDS):
        kernel = problem.kernel(replace(policy, gauges=gauges), event)
        weight = [] if kernel.running_weight is None else [kernel.running_weight]
        most = min(_STEPS / steps, _WORK / kernel.work(1, steps), _MEMORY / max(kernel.arrays, 1))
        count = int(np.clip(most, 32, _PATHS))
        trace = pilots.trace(kernel, count, [*gauges, *weight], max(_STEPS / 30, 10 * steps), max(int(steps / 200), 1))
        size = min(len(trace.path), int(_CELLS / (len(ways.after) * len(ways.shortfalls))) + 200)
        rows = rng.choice(len(trace.path), size, replace=False)
        seen = ways.at([trace[each][rows] for each in gauges])
        budget.spend(20 * budget.ARRAY_CELL * seen.after.size)
        if not chains:
            unit = _least_change(seen, _MOST_TIMED_LEVELS if ways.deadline else _MOST_LEVELS)
            sizes = zip(1.5 * seen.now.max(axis=0) / unit + 4, ways.shortfalls.values(), strict=True)
            chains = [LevelChain(int(levels), is_passage=is_passage) for levels, is_passage in sizes]
        is_open = (seen.now[:, list(ways.shortfalls.values())] > 0).all(axis=1)
        log_weights = (np.nan_to_num(trace[weight[0]][rows]) if weight else np.zeros(size))[is_open]
        for way, chain in enumerate(chains if is_open.any() else ()):
            levels, following = (
                np.ceil(x[is_open][..., way] / unit - 1e-9).astype(int) for x in (seen.now, seen.after)
            )
            chain.learn(levels, log_weights, seen.rates[is_open], following, seen.ends[is_open])
        policy = (
            _with_deadline(problem, ways, chains, unit, is_on, length)
            if ways.deadline
            else _without_deadline(ways, chains, unit, is_on, length)
        )
        steps, good_rounds = max(trace.ends.steps / count, 1), good_rounds + (trace.ends["value"].mean() > _ENOUGH)
        if good_rounds == 2:
            break
    lines = [
        f"ways to the event: {len(chains)}, each with up to {max(x.size for x in chains)} levels",
        "the levels of each way are solved as a chain, and h is the sum of their chances"
        + ", in the time that is left" * bool(ways.deadline),
        f"each outcome of {ways.site.target.data} is weighed by h(next state) / h(state)",
    ]
    verdict = Verdict("undetermined", "each way is followed by itself, as if the rest of the state were typical")
    sections = [Section("Biased rates", lines, {"ways": len(chains)})]
    limit = max(STEP_LIMIT, 100 * steps, problem.latest_time + 1)
    return Candidate(Strategy(NAME, (policy,), verdict, lambda: sections, step_limit=limit, steps_per_path=steps))


def _least_change(seen: Seen, most_levels: int) -> float:
    changes = np.abs(seen.after - seen.now[:, None])[seen.rates > 0]
    if not np.isfinite(seen.now).all() or not np.any(changes > 1e-12):
        raise NotApplicable("no transition moves the state towards the event")
    return float(max(changes[changes > 1e-12].min(), 1.5 * seen.now.max() / most_levels))
