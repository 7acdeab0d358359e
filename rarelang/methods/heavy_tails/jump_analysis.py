"""What both heavy-tail methods need: how far each threshold is, what counts as a jump, and how often one comes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rarelang.analysis.cumulants.affine_transform import chain_axes
from rarelang.analysis.printing.expressions import phrase
from rarelang.analysis.structure.finite_chain import finite_sites
from rarelang.analysis.structure.tabulation import Axis, axes_of, tabulate
from rarelang.analysis.structure.tail_classes import TailClasses
from rarelang.analysis.structure.typical_draws import typical_draws
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import INF, ONE, ZERO, Array, Expr, Table, constant, select, variable
from rarelang.ir.graph import Substitution, postorder, reads, variables
from rarelang.ir.maths import log_add, maximum, minimum
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.statements import Carried, flatten
from rarelang.kernel.jumps import Tallied, log_beyond
from rarelang.kernel.moves import Plain
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.laws.numerical import Numerical
from rarelang.laws.truncated import Truncated
from rarelang.methods.heavy_tails.jump_strata import CountTilt, JumpStratum, count_tilts_for, few_values, strata_of
from rarelang.methods.heavy_tails.rewritten_model import JumpModel, Limits
from rarelang.methods.heavy_tails.structure import JumpSite, JumpStructure, Threshold
from rarelang.methods.shared.tail_derivation import tails_section
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Section
from rarelang.planning.problem import Problem
from rarelang.support.lazy import lazy
from rarelang.support.numbers import format_number
from rarelang.targets.executable import Paths

_PILOT_PATHS = 2048  # more measures the typical total better, and slows every heavy-tailed plan
_PILOT_STEPS = 1.5e6  # in a pilot. More keeps its size for longer paths, and takes longer
# Of a typical factor. It keeps a capped draw bounded: less is truer to tiny factors, and leaves a wider bound.
_LEAST_FACTOR = 1e-9


def jump_analysis_of(problem: Problem, event: Expr, pilots: Pilots) -> JumpAnalysis:
    """The analysis of an event, made once for both methods."""
    return pilots.once("jumps", (problem, event), lambda own: JumpAnalysis(problem, event, own))


def structure_of(problem: Problem, event: Expr) -> JumpStructure:
    """The thresholds and the heavy draws of an event, found once and with no sampling."""
    return problem.once(("jump structure", event), lambda: JumpStructure(problem.dynamics(event), problem.tails, event))


class Survey(NamedTuple):
    """For each path of a pilot: the log of its summed chances of a jump, and its count of each stratum."""

    log_totals: Array
    counts: list[Array]


class JumpAnalysis:
    """For each threshold, from plain paths: the `typical` total, its `spread`, and the `distance` left to jump."""

    def __init__(self, problem: Problem, event: Expr, pilots: Pilots) -> None:
        self.pilots = pilots
        self.problem, self.event, self.structure = problem, event, structure_of(problem, event)
        self._require_jumps_to_be_all()
        plain = pilots.plain_paths(problem, event)
        if plain.undecided.mean() > 0.02 and plain[plain.kernel.steps].max() > problem.latest_time:
            raise NotApplicable("with no deadline, a jump may come at any time, and paths without one never end")
        self.steps_per_path = max(plain.steps / plain.count, problem.latest_time if plain.undecided.any() else 0)
        self._measure()
        self.thresholds = list(dict.fromkeys(self._hardest(way) for way in self.structure.ways if way))

    def _require_jumps_to_be_all(self) -> None:
        structure = self.structure
        view = JumpModel(structure, capped=dict.fromkeys(structure.targets, (ZERO, ZERO)))
        rest = view.read_at(view.capped_total, 1)
        tails = TailClasses(view.model, self.problem.on(view.model).supports)(rest)
        self.rest_tails = [
            tails.right if threshold.sign > 0 else tails.left
            for threshold in structure.thresholds
            if threshold.total == 0
        ]
        if any(tail.is_heavy for tail in self.rest_tails):
            raise NotApplicable(
                "a heavy tail also reaches the event by way of a nonlinear term, or of state with memory"
            )

    def paths(self, policy: Policy) -> Paths:
        """A pilot of the event under a policy."""
        count = int(np.clip(_PILOT_STEPS / max(self.steps_per_path, 1), 256, _PILOT_PATHS))
        limit = 100 * self.steps_per_path + self.problem.latest_time + 1e3
        return self.pilots.paths(self.problem.kernel(policy, self.event), count, limit, self.steps_per_path)

    def _measure(self) -> None:
        """From plain paths: how far each threshold lies beyond a typical total, and how much totals vary."""
        structure, model = self.structure, self.problem.model
        initial = model.at_time_zero
        following = model.after_step
        memory = []
        for threshold in structure.thresholds:
            reach, value = variable("reach"), threshold.sign * structure.totals[threshold.total]
            later = (
                maximum(reach, following(value))
                if structure.stop is not None
                else select(model.clock <= structure.horizon, following(value), reach)
            )
            memory.append(Carried(reach, initial(value), later))
        seen = self.paths(
            Policy(memory=tuple(memory), extras={f"threshold{i}": each.var for i, each in enumerate(memory)})
        )
        self.typical: dict[Threshold, float] = {}
        self.spread: dict[Threshold, float] = {}
        self.distance: dict[Threshold, float] = {}
        for number, threshold in enumerate(structure.thresholds):
            low, middle, high = np.quantile(seen[f"threshold{number}"], [0.16, 0.5, 0.84], method="nearest")
            self.typical[threshold], self.spread[threshold] = float(middle), float(high - low) / 2
            distance = max(threshold.level - middle, self.spread[threshold])
            self.distance[threshold] = float(distance) if distance > 0 else 1.0

    def _hardest(self, way: list[Threshold]) -> Threshold:
        """Of thresholds that must all be cleared, the one that needs the jump."""
        unmet = [threshold for threshold in way if threshold.level > self.typical[threshold]]
        if len({(threshold.total, threshold.sign) for threshold in unmet}) > 1:
            raise NotApplicable("the event needs several sums to be large at once, which may take several jumps")
        return max(unmet or way, key=lambda threshold: threshold.level - self.typical[threshold])

    def _jump_size(self, threshold: Threshold) -> float:
        """A little short of the distance, whose sampling error could leave a sliver of the event with no jump."""
        return self.distance[threshold] - min(0.25 * self.spread[threshold], 0.05 * self.distance[threshold])

    def limits(
        self,
        share: float = 1.0,
        jumps: Sequence[JumpSite] | None = None,
        distances: Mapping[Threshold, Expr] | None = None,
    ) -> Limits:
        """Between which values a draw takes a total less than `share` of the way to any threshold."""
        found = {}
        for original, jump in zip(self.structure.jumps, jumps or self.structure.jumps, strict=True):
            low, high, tails = -INF, INF, self.structure.tails(original.site.target)
            for threshold in self.thresholds:
                if not self.structure.pushes(original, threshold):
                    continue
                factor = threshold.sign * jump.factors[threshold.total]
                distance = (
                    constant(share * self._jump_size(threshold), "distance")
                    if distances is None
                    else distances[threshold]
                )
                least = self._least_factor(original.factors[threshold.total])
                if tails.right.is_heavy:
                    edge = jump.centre + distance / (maximum(factor, least) if least else factor)
                    high = _nearer(minimum, high, select(factor > 0, edge, INF))
                if tails.left.is_heavy:
                    edge = jump.centre + distance / (minimum(factor, -least) if least else factor)
                    low = _nearer(maximum, low, select(factor < 0, edge, -INF))
            found[jump.site.target] = (low, high)
        return found

    @lazy
    def _typical(self) -> Substitution:
        return typical_draws(self.structure.dynamics.start + self.structure.dynamics.step)

    def _least_factor(self, factor: Expr) -> float:
        typical = self._typical(factor)
        axes = None if typical is factor else few_values(typical, self._own_axes)
        return 0.0 if axes is None else _LEAST_FACTOR * float(np.nan_to_num(np.abs(tabulate(typical, axes)).max()))

    @lazy
    def _own_axes(self) -> list[Axis]:
        dynamics, supports = self.structure.dynamics, self.problem.supports
        start, step = tuple(flatten(dynamics.start)), tuple(flatten(dynamics.step))
        sites = finite_sites(start, supports.start, 64) | finite_sites(step, supports.in_step(), 64)
        own = [
            Axis.counting(var, len(values), values[0])
            for var, (_, values) in sites.items()
            if var not in set(dynamics.chain.variables)
        ]
        return chain_axes(dynamics) + own

    def tabled(self, root: Expr) -> Expr:
        """`root`, of the original model, as a table if it takes few values: a tail is slow to work out at each step."""
        axes = None if root.known else few_values(root, self._own_axes)
        if axes is not None:
            root = Table("log_chance_of_jump", tabulate(root, axes))[tuple(axis.position for axis in axes)]
        return root

    @lazy
    def _coins(self) -> dict[Expr, Expr]:
        """A stand-in for each test of a continuous value, such as `u < 1e-7`, on which a heavy draw depends."""
        roots = [root for jump in self.structure.jumps for root in (*jump.factors, *jump.site.args)]
        tests = [node for node in postorder(roots) if node.op in COMPARISONS]
        return {test: variable("coin") for test in tests if axes_of(test, self._own_axes) is None}

    @lazy
    def _all_axes(self) -> list[Axis]:
        coins = [Axis(select(test, 1, 0), {coin: np.arange(2.0)}) for test, coin in self._coins.items()]
        return self._own_axes + coins

    def _on_axes(self, root: Expr, *kept: Expr) -> Expr:
        """With continuous draws at typical values, and anything else that no table can list taken as 1."""
        root = self._typical(Substitution({test: coin > 0 for test, coin in self._coins.items()})(root))
        listed = {*kept, *(each for axis in self._all_axes for each in axis.values)}
        return Substitution({each: ONE for each in variables(root) if each not in listed})(root)

    def largest(self, root: Expr, var: Expr, values: Array) -> Array:
        """About the most that `root` can be at each value of `var`."""
        root = self._on_axes(root, var)
        axes = [axis for axis in self._all_axes if reads(root, axis.values)]
        table = tabulate(root, [*axes, Axis(var, {var: values})]).reshape(-1, len(values))
        return np.nan_to_num(table, nan=-np.inf, neginf=-np.inf).max(axis=0)

    @lazy
    def log_chances(self) -> dict[Expr, tuple[Expr, Expr]]:
        """For each heavy draw, of a jump down and of a jump up."""
        limits = self.limits()
        chances = {jump.site.target: log_beyond(jump.site, *limits[jump.site.target]) for jump in self.structure.jumps}
        return {var: (self.tabled(below), self.tabled(above)) for var, (below, above) in chances.items()}

    @lazy
    def strata(self) -> list[JumpStratum]:
        """The heavy draws by their chance of a jump at typical values, the likeliest first."""
        chances = {var: self._on_axes(log_add(*sides)) for var, sides in self.log_chances.items()}
        return strata_of(chances, self._all_axes)

    @property
    def has_draws_in_no_stratum(self) -> bool:
        """A draw may have no chance of a jump at typical values, and so no stratum, yet have one at others."""
        return any(axes_of(log_add(*sides), self._own_axes) is None for sides in self.log_chances.values())

    def counting(self, capped: Limits | None = None) -> JumpModel:
        """A view of the model that counts the draws of each stratum."""
        return JumpModel(self.structure, capped=capped, counted=[stratum.members for stratum in self.strata])

    @lazy
    def count_tilts(self) -> list[CountTilt]:
        """The strata whose draws a tilt should make more common than they are on plain paths."""
        return count_tilts_for(self.survey(self.counting()).counts)

    def survey(self, view: JumpModel, policy: Policy = PLAIN) -> Survey:
        """Runs a pilot of `view` that adds up the chances of a jump along each path."""
        log_total = variable("log_chances")
        moves = dict(policy.moves)
        for old, jump in zip(self.structure.jumps, view.jumps, strict=True):
            term = view.rename(log_add(*self.log_chances[old.site.target]))
            moves[jump.site.target] = Tallied(log_total, term, moves.get(jump.site.target, Plain()))
        memory = (*policy.memory, Carried(log_total, log_total, log_total))
        extras = {var.data: var for var in [log_total, *view.counts]}
        policy = replace(policy, closing=(), log_share=ZERO, moves=moves, memory=memory, ledger={log_total: -INF})
        seen = self.paths(replace(policy, model=view.model, extras=extras))
        return Survey(seen[log_total.data], [seen[var.data] for var in view.counts])

    @property
    def length(self) -> float | None:
        """The number of steps of a path, or their limit, where that is fixed."""
        structure = self.structure
        time = structure.horizon if structure.stop is None else structure.deadline.time
        return time if time < math.inf else None

    def verdict(self) -> Verdict:
        """Efficient for a regularly varying sum far out at a fixed time (Murthy, Juneja and Blanchet, Theorem 1)."""
        gap = self._gap_in_theorem()
        if gap:
            text = f"{gap}, so the theorem does not cover it; the estimate is unbiased all the same"
            return Verdict("undetermined", text)
        laws = [jump.site.law for jump in self.structure.jumps]
        is_measured = any(isinstance(law.base if isinstance(law, Truncated) else law, Numerical) for law in laws)
        text = "the tail is regularly varying, so the relative error stays bounded as the event gets rarer"
        return Verdict("efficient", text, is_proved=not is_measured)

    def _gap_in_theorem(self) -> str | None:
        structure = self.structure
        heaviest = [
            max((structure.effect(jump, threshold).right for jump in structure.jumps), key=lambda tail: tail.weight)
            for threshold in self.thresholds
        ]
        if any(tail.kind != "regular" for tail in heaviest):
            return "the tail is not regularly varying"
        factors = [structure.tails(factor).size for jump in structure.jumps for factor in jump.factors]
        if any(tail.kind == "unknown" for tail in [*self.rest_tails, *factors]):
            return "the tail of another term is not known"
        if any(axes_of(arg, self._own_axes) is None for jump in structure.jumps for arg in jump.site.args):
            return "the law of a heavy draw varies continuously"
        is_far = all(self.distance[threshold] > 8 * self.spread[threshold] for threshold in structure.thresholds)
        if not (structure.is_exact and structure.stop is None and is_far):
            return "the event is not a sum far beyond its bulk at a fixed time"
        return None

    def sections(self, lines: list[str]) -> list[Section]:
        """The tails and the thresholds for `explain`, followed by a method's own `lines`."""
        structure, names = self.structure, self.problem.model.names
        thresholds = [
            f"{phrase(structure.totals[threshold.total], names)} must {'rise' if threshold.sign > 0 else 'fall'} "
            f"{format_number(self.distance[threshold])} beyond its typical "
            f"{format_number(threshold.sign * self.typical[threshold])}"
            for threshold in self.thresholds[:6]
        ]
        draws = ", ".join(
            [jump.site.target.data for jump in structure.jumps[:6]] + ["..."] * (len(structure.jumps) > 6)
        )
        return [
            *tails_section(self.problem, self.event),
            Section("One big jump", [*thresholds, f"one large value of {draws} does that", *lines]),
        ]


def _nearer(pick: Callable[[Expr, Expr], Expr], old: Expr, new: Expr) -> Expr:
    return new if old.value is not None and math.isinf(old.value) else pick(old, new)
