"""Multiplies each rate by h(next state) / h(state), where h adds up the chances of the ways to the event.

This is failure biasing with the bias worked out: Doob's transform by an approximate h, which comes from a small chain
for each way. No state is listed, so their number does not matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.analysis.events.margins import EventMargins
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import TRUE, ZERO, Array, Expr, Table, apply, constant, select, variable
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.ir.maths import log, maximum, total
from rarelang.kernel.decision import Decider
from rarelang.kernel.moves import Reweigh
from rarelang.kernel.policy import Policy
from rarelang.laws.categorical import Categorical
from rarelang.methods.rates.levels import LevelChain, shortfalls_of
from rarelang.methods.shared import naive
from rarelang.model.model import Draw, Routine
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem
from rarelang.support import budget

NAME = "rates"
_MOST_LEVELS = 3000
_PATHS, _STEPS, _CELLS = 512, 3e5, 3e6  # of a pilot: its paths, their steps, and states times outcomes that are read
_MEMORY = 1e7  # cells, for the components of a pilot's paths
_ROUNDS, _ENOUGH = 10, 0.05  # of learning, which ends after two rounds with that share of hits


class _Ways:
    """The level of each way in the present state, and after each outcome of the jump."""

    def __init__(self, problem: Problem, event: Expr) -> None:
        dynamics = problem.dynamics(event)
        choices = [
            x for x in dynamics.step if isinstance(x, Draw) and isinstance(x.law, Categorical) and x.guard is TRUE
        ]
        if not choices:
            raise NotApplicable("no draw chooses among transitions")
        self.site = site = max(choices, key=lambda each: len(each.args))
        self.shortfalls, state = shortfalls_of(EventMargins(dynamics, event)), {x.var: x for x in dynamics.state}
        read = variables(*self.shortfalls)
        self.inputs = variables(*read, *site.args)
        if not set(self.inputs) <= set(state):
            raise NotApplicable("the event or the rates read more than the state")
        guessed = Substitution(
            {x: y for s in dynamics.step if isinstance(s, Routine) for x, y in zip(s.targets, s.about, strict=False)}
        )
        self.after = []
        for outcome in range(len(site.args)):
            at = Substitution({site.target: constant(outcome)})
            changes = {var: _plainly(at(guessed(state[var].next))) for var in read}
            changed = Substitution({var: value for var, value in changes.items() if value is not var})
            self.after.append([changed(each) for each in self.shortfalls])
        self.inputs = variables(*self.inputs, *(each for row in self.after for each in row))
        if not set(self.inputs) <= set(state):
            raise NotApplicable("the distance to the event changes with time, or with other draws than the transition")
        self._function = Function(self.inputs, [*site.args, *self.shortfalls, *(x for row in self.after for x in row)])

    def at(self, columns: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Chances by state and outcome, shortfalls by state and way, and those after each outcome."""
        outcomes, ways = len(self.after), len(self.shortfalls)
        rates, now, after = np.split(self._function.stacked(*columns), [outcomes, outcomes + ways], axis=1)
        return rates / rates.sum(axis=1, keepdims=True), now, after.reshape(-1, outcomes, ways)

    def scores(self, tables: Sequence[Array], unit: float, is_on: Expr) -> tuple[Expr, ...]:
        chances, scale = [Table("chance_from_level", each) for each in tables], constant(1 / unit, "levels_per_unit")

        def chance(way: int, shortfall: Expr) -> Expr:
            return chances[way][apply("ceil", shortfall * scale - 1e-9)]

        terms = [chance(way, each) for way, each in enumerate(self.shortfalls)]
        whole, found = total(terms), []
        for row in self.after:
            moved = [way for way, each in enumerate(row) if each is not self.shortfalls[way]]
            rest = maximum(whole - total(terms[way] for way in moved), 0)
            found.append(
                select(is_on, log((rest + total(chance(way, row[way]) for way in moved)) / whole), 0) if moved else ZERO
            )
        return tuple(found)


def _plainly(value: Expr) -> Expr:
    """With an entry of a table as a number, so that a change of 0 is seen to be none."""
    entries = {
        x: constant(float(x))
        for x in postorder([value], lambda x: x.known)
        if x.op == "lookup" and x.known and not x.is_parametric
    }
    return Substitution(entries)(value)


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    ways, plain = _Ways(problem, event), pilots.plain_paths(problem, event)
    is_on = ~Decider(problem.dynamics(event).observers, problem.model.clock - 1)(event).decided
    length = max(
        naive.strategy(problem, pilots).steps_per_path if plain.undecided.any() else plain.steps / plain.count, 1
    )
    gauges, rng = {variable("gauge"): var for var in ways.inputs}, np.random.default_rng(pilots.streams.seed())
    policy, chains, unit, good_rounds, steps = Policy(), list[LevelChain](), 1.0, 0, length
    for _ in range(_ROUNDS):
        kernel = problem.kernel(replace(policy, gauges=gauges), event)
        weight = [] if kernel.running_weight is None else [kernel.running_weight]
        count = int(np.clip(_STEPS / steps, 32, min(8 * _PATHS, _MEMORY / max(kernel.arrays, 1) + 32)))
        seen = pilots.trace(kernel, count, [*gauges, *weight], max(_STEPS / 30, 10 * steps), max(int(steps / 200), 1))
        size = min(len(seen.path), int(_CELLS / (len(ways.after) * len(ways.shortfalls))) + 200)
        rows = rng.choice(len(seen.path), size, replace=False)
        chances, now, after = ways.at([seen[each][rows] for each in gauges])
        budget.spend(20 * budget.ARRAY_CELL * after.size)
        if not chains:
            unit = _least_change(chances, now, after)
            chains = [LevelChain(int(min(1.5 * top / unit + 4, _MOST_LEVELS))) for top in now.max(axis=0)]
        is_open = now.min(axis=1) > 0
        log_weights = np.nan_to_num(seen[weight[0]][rows]) if weight else np.zeros(size)
        for way, chain in enumerate(chains if is_open.any() else ()):
            levels, following = (np.ceil(x[is_open][..., way] / unit - 1e-9).astype(int) for x in (now, after))
            chain.learn(levels, log_weights[is_open], chances[is_open], following)
        tables = [chain.chances(1 / length) for chain in chains]
        policy = Policy({ways.site.target: Reweigh(0, ways.scores(tables, unit, is_on))})
        steps, good_rounds = max(seen.ends.steps / count, 1), good_rounds + (seen.ends["value"].mean() > _ENOUGH)
        if good_rounds == 2:
            break
    lines = [
        f"ways to the event: {len(chains)}, each with up to {max(x.size for x in chains)} levels",
        "the levels of each way are solved as a chain, and h is the sum of their chances",
        f"each outcome of {ways.site.target.data} is weighed by h(next state) / h(state)",
    ]
    verdict = Verdict("undetermined", "each way is followed by itself, as if the rest of the state were typical")
    sections = [Section("Biased rates", lines, {"ways": len(chains)})]
    limit = max(STEP_LIMIT, 100 * steps, problem.latest_time + 1)
    return Candidate(Strategy(NAME, (policy,), verdict, lambda: sections, step_limit=limit, steps_per_path=steps))


def _least_change(chances: Array, now: Array, after: Array) -> float:
    changes = np.abs(after - now[:, None])[chances > 0]
    if not np.isfinite(now).all() or not np.any(changes > 0):
        raise NotApplicable("no transition moves the state towards the event")
    return float(max(changes[changes > 1e-12].min(), 1.5 * now.max() / _MOST_LEVELS))
