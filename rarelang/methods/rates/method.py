"""Multiplies each rate by h(next state) / h(state), where h adds up the chances of the ways to the event.

This is failure biasing with the bias worked out: Doob's transform by an approximate h, which comes from a small chain
for each way. No state is listed, so their number does not matter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import ZERO, Expr, variable
from rarelang.ir.statements import Carried
from rarelang.kernel.decision import Decider
from rarelang.kernel.policy import Policy
from rarelang.methods.rates.bias import Bias
from rarelang.methods.rates.ways import Ways
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem
from rarelang.support import budget

NAME = "rates"
_PATHS, _STEPS, _CELLS = 4096, 3e5, 3e6  # of a pilot: its paths, their steps, and states times outcomes that are read
_WORK, _MEMORY = 6e8, 1e7  # and its work, and the cells of its components
_ROUNDS, _ENOUGH = 10, 0.05  # of learning, which ends after two rounds with that share of hits


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    ways, plain = Ways(problem.dynamics(event), event), pilots.plain_paths(problem, event)
    is_on = ~Decider(problem.dynamics(event).observers, problem.model.clock - 1)(event).decided
    length = max(
        naive.strategy(problem, pilots).steps_per_path if plain.undecided.any() else plain.steps / plain.count, 1
    )
    gauges, rng = {variable("gauge"): var for var in ways.inputs}, np.random.default_rng(pilots.streams.seed())
    gauges |= {(seen_mode := variable("gauge")): (mode := variable("mode"))}
    policy, bias, good_rounds, steps = Policy(memory=(Carried(mode, ZERO, mode),)), None, 0, length
    for _ in range(_ROUNDS):
        kernel = problem.kernel(replace(policy, gauges=gauges), event)
        weight = [] if kernel.running_weight is None else [kernel.running_weight]
        most = min(_STEPS / steps, _WORK / kernel.work(1, steps), _MEMORY / max(kernel.arrays, 1))
        count = int(np.clip(most, 32, _PATHS))
        trace = pilots.trace(kernel, count, [*gauges, *weight], max(_STEPS / 30, 10 * steps), max(int(steps / 200), 1))
        size = min(len(trace.path), int(_CELLS / (len(ways.after) * len(ways.shortfalls))) + 200)
        rows = rng.choice(len(trace.path), size, replace=False)
        seen = ways.at([trace[each][rows] for each in gauges if each is not seen_mode])
        budget.spend(20 * budget.ARRAY_CELL * seen.after.size)
        bias = bias or Bias(ways, mode, seen, length)
        bias.learn(seen, trace[seen_mode][rows], np.nan_to_num(trace[weight[0]][rows]) if weight else np.zeros(size))
        policy = bias.policy(problem.model, is_on)
        steps, good_rounds = max(trace.ends.steps / count, 1), good_rounds + (trace.ends["value"].mean() > _ENOUGH)
        if good_rounds >= 2 and bias.knows_its_modes:
            break
    chains = bias.chains if bias else []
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
