"""What the methods for heavy tails share: how far each bar is, what counts as a jump, and how often one can come."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rarelang.analysis.chain import finite_sites
from rarelang.analysis.domains import Axis, axes_of, tabulate
from rarelang.analysis.jump_model import JumpModel, Limits
from rarelang.analysis.jump_structure import Bar, JumpSite, JumpStructure
from rarelang.analysis.phrases import phrase
from rarelang.analysis.recursion import chain_axes
from rarelang.analysis.tail_classes import TailClasses
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable, figure
from rarelang.ir.expr import INF, ONE, ZERO, Array, Expr, Table, constant, select, variable
from rarelang.ir.graph import Substitution, reads, variables
from rarelang.ir.maths import log_add, maximum, minimum
from rarelang.ir.statements import Carried
from rarelang.kernel.jumps import Tallied, log_beyond
from rarelang.kernel.moves import Plain
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.methods.job import Job
from rarelang.methods.plan import Section
from rarelang.methods.tail_derivation import tails_section
from rarelang.targets.executable import Paths

_PILOT_PATHS = 2048
_PILOT_STEPS = 1.5e6


def setting_of(job: Job, event: Expr) -> Setting:
    return job.once(("jumps", event), lambda: Setting(job, event))


def structure_of(job: Job, event: Expr) -> JumpStructure:
    return job.once(("jump structure", event), lambda: JumpStructure(job.dynamics(event), job.tails, event))


class Setting:
    def __init__(self, job: Job, event: Expr) -> None:
        self.job, self.event, self.structure = job, event, structure_of(job, event)
        self._require_jumps_to_be_all()
        plain = job.plain_paths_for(event)
        if plain.undecided.mean() > 0.02 and plain[plain.kernel.steps].max() > job.latest_time:
            raise NotApplicable("with no deadline, a jump may come at any time, and paths without one never end")
        self.steps_per_path = max(plain.steps / plain.count, job.latest_time if plain.undecided.any() else 0)
        self._measure()

    def _require_jumps_to_be_all(self) -> None:
        structure = self.structure
        view = JumpModel(structure, capped=dict.fromkeys(structure.targets, (ZERO, ZERO)))
        rest = view.read_at(view.capped_total, 1)
        tails = TailClasses(view.model, self.job.on(view.model).supports)(rest)
        self.rest_tails = [tails.right if bar.sign > 0 else tails.left for bar in structure.bars if bar.total == 0]
        if any(tail.is_heavy for tail in self.rest_tails):
            raise NotApplicable(
                "a heavy tail also reaches the event by way of a nonlinear term, or of state with memory"
            )

    def paths(self, policy: Policy) -> Paths:
        count = int(np.clip(_PILOT_STEPS / max(self.steps_per_path, 1), 256, _PILOT_PATHS))
        limit = 100 * self.steps_per_path + self.job.latest_time + 1e3
        return self.job.engine.pilot(self.job.kernel(policy, self.event), count, limit, self.steps_per_path)

    def _measure(self) -> None:
        """From plain paths: how far each bar lies beyond a typical total, and how much totals vary."""
        structure, model = self.structure, self.job.model
        initial = Substitution({model.clock: ZERO} | {each.var: each.initial for each in model.state})
        following = Substitution({each.var: each.next for each in model.state})
        memory = []
        for bar in structure.bars:
            reach, value = variable("reach"), bar.sign * structure.totals[bar.total]
            later = (
                maximum(reach, following(value))
                if structure.stop is not None
                else select(model.clock <= structure.horizon, following(value), reach)
            )
            memory.append(Carried(reach, initial(value), later))
        seen = self.paths(Policy(memory=tuple(memory), extras={f"bar{i}": each.var for i, each in enumerate(memory)}))
        self.typical: dict[Bar, float] = {}
        self.spread: dict[Bar, float] = {}
        self.distance: dict[Bar, float] = {}
        for number, bar in enumerate(structure.bars):
            low, middle, high = np.quantile(seen[f"bar{number}"], [0.16, 0.5, 0.84], method="nearest")
            self.typical[bar], self.spread[bar] = float(middle), float(high - low) / 2
            distance = max(bar.level - middle, self.spread[bar])
            self.distance[bar] = float(distance) if distance > 0 else 1.0

    def limits(
        self, share: float = 1.0, jumps: Sequence[JumpSite] | None = None, distances: Mapping[Bar, Expr] | None = None
    ) -> Limits:
        """Between which values a draw takes a total less than `share` of the way to any bar."""
        found = {}
        for original, jump in zip(self.structure.jumps, jumps or self.structure.jumps, strict=True):
            low, high = -INF, INF
            for bar in self.structure.bars:
                if self.structure.pushes(original, bar):
                    factor = bar.sign * jump.factors[bar.total]
                    distance = constant(share * self.distance[bar], "distance") if distances is None else distances[bar]
                    edge = jump.centre + distance / factor
                    tails = self.structure.tails(original.site.target)
                    if tails.right.is_heavy:
                        high = _nearer(minimum, high, select(factor > 0, edge, INF))
                    if tails.left.is_heavy:
                        low = _nearer(maximum, low, select(factor < 0, edge, -INF))
            found[jump.site.target] = (low, high)
        return found

    @cached_property
    def _own_axes(self) -> list[Axis]:
        dynamics, supports = self.structure.dynamics, self.job.supports
        sites = finite_sites(dynamics.start, supports.start, 64) | finite_sites(dynamics.step, supports.in_step(), 64)
        own = [
            Axis.counting(var, len(values), values[0])
            for var, (_, values) in sites.items()
            if var not in set(dynamics.chain.variables)
        ]
        return chain_axes(dynamics) + own

    def tabled(self, root: Expr) -> Expr:
        """`root`, of the original model, as a table if it takes few values: a tail is slow to work out at each step."""
        axes = None if root.known else axes_of(root, self._own_axes)
        if axes is not None and math.prod(map(len, axes)) <= 4096:
            root = Table("log_chance_of_jump", tabulate(root, axes))[tuple(axis.position for axis in axes)]
        return root

    def largest(self, root: Expr, var: Expr, values: Array) -> Array:
        """The most that `root` can be at each value of `var`, with any continuous factor taken as 1."""
        listed = {var, *(each for axis in self._own_axes for each in axis.values)}
        root = Substitution({each: ONE for each in variables(root) if each not in listed})(root)
        axes = [axis for axis in self._own_axes if reads(root, axis.values)]
        table = tabulate(root, [*axes, Axis(var, {var: values})]).reshape(-1, len(values))
        return np.nan_to_num(table, nan=-np.inf, neginf=-np.inf).max(axis=0)

    @cached_property
    def log_chances(self) -> dict[Expr, tuple[Expr, Expr]]:
        """For each heavy draw, of a jump down and of a jump up."""
        limits = self.limits()
        chances = {jump.site.target: log_beyond(jump.site, *limits[jump.site.target]) for jump in self.structure.jumps}
        return {var: (self.tabled(below), self.tabled(above)) for var, (below, above) in chances.items()}

    @cached_property
    def relative_chances(self) -> dict[Expr, Expr]:
        """The chance of a jump over the largest such chance; 1 where it varies continuously."""
        tables = {}
        for var, (below, above) in self.log_chances.items():
            both = log_add(below, above)
            axes = axes_of(both, self._own_axes)
            if axes is not None and math.prod(map(len, axes)) <= 4096:
                tables[var] = (np.nan_to_num(tabulate(both, axes), nan=-np.inf, neginf=-np.inf), axes)
        top = max((values.max() for values, _ in tables.values()), default=0.0)
        found = dict.fromkeys(self.log_chances, ONE)
        for var, (values, axes) in tables.items():
            relative = np.exp(values - top) if top > -math.inf else np.zeros_like(values)
            found[var] = (
                Table("relative_chance", relative)[tuple(axis.position for axis in axes)]
                if axes
                else constant(float(relative))
            )
        return found

    def survey(self, view: JumpModel, policy: Policy = PLAIN) -> tuple[Array, Array]:
        """For each path of a pilot, the log of its summed chances of a jump, and its relative chances."""
        log_total = variable("log_chances")
        moves = dict(policy.moves)
        for old, jump in zip(self.structure.jumps, view.jumps, strict=True):
            term = view.rename(log_add(*self.log_chances[old.site.target]))
            moves[jump.site.target] = Tallied(log_total, term, moves.get(jump.site.target, Plain()))
        memory = (*policy.memory, Carried(log_total, log_total, log_total))
        extras = {"log_chances": log_total, "relative": view.chance_count}
        policy = replace(policy, closing=(), log_share=ZERO, moves=moves, memory=memory, ledger={log_total: -INF})
        seen = self.paths(replace(policy, model=view.model, extras=extras))
        return seen["log_chances"], seen["relative"]

    @property
    def length(self) -> float | None:
        """The number of steps of a path, or their limit, where that is fixed."""
        structure = self.structure
        time = structure.horizon if structure.stop is None else structure.deadline.time
        return time if time < math.inf else None

    def wanted_chances(self, relative: Array) -> float | None:
        """The mean of the relative chances given a jump, if plain paths fall well short of it."""
        mean, variance = float(relative.mean()), float(relative.var())
        is_steady = mean > 0 and variance < 0.1 * mean**2
        return None if is_steady else mean + (variance / mean if mean > 0.2 else 1.0)

    def verdict(self, claim: str) -> Verdict:
        structure = self.structure
        effects = [structure.effect(jump, bar).right for jump in structure.jumps for bar in structure.bars]
        heaviest = max(effects, key=lambda tail: tail.weight)
        is_one_sided = all(any(structure.pushes(jump, bar) for jump in structure.jumps) for bar in structure.bars)
        is_far = all(self.distance[bar] > 8 * self.spread[bar] for bar in structure.bars)
        is_plain = (
            structure.is_exact and structure.stop is None and all(tail.kind != "unknown" for tail in self.rest_tails)
        )
        if heaviest.kind == "regular" and is_plain and is_one_sided and is_far:
            return Verdict("efficient", f"the tail is regularly varying, so {claim}", is_proved=True)
        why = (
            "the tail is not regularly varying"
            if heaviest.kind != "regular"
            else "the event is not a sum far beyond its bulk at a fixed time"
        )
        return Verdict(
            "undetermined", f"{why}, so the theorem does not cover it; the estimate is unbiased all the same"
        )

    def sections(self, lines: list[str]) -> list[Section]:
        structure, names = self.structure, self.job.model.names
        bars = [
            f"{phrase(structure.totals[bar.total], names)} must {'rise' if bar.sign > 0 else 'fall'} "
            f"{figure(self.distance[bar])} beyond its typical {figure(bar.sign * self.typical[bar])}"
            for bar in structure.bars[:6]
        ]
        draws = ", ".join(
            [jump.site.target.data for jump in structure.jumps[:6]] + ["..."] * (len(structure.jumps) > 6)
        )
        return [
            *tails_section(self.job, self.event),
            Section("One big jump", [*bars, f"one large value of {draws} does that", *lines]),
        ]


def _nearer(pick: Callable[[Expr, Expr], Expr], old: Expr, new: Expr) -> Expr:
    return new if old.value is not None and math.isinf(old.value) else pick(old, new)
