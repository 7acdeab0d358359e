"""An event as thresholds that a sum must clear, and the heavy-tailed draws that can clear them in one jump."""

from __future__ import annotations

import math
from collections.abc import Sequence

from rarelang.analysis.events.deadlines import Timing
from rarelang.analysis.events.normal_form import Atom, Inequality, NormalForm, as_condition
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.tail_classes import TailClasses, Tails
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import ONE, ZERO, Expr, constant
from rarelang.ir.graph import Substitution, dependents, reads, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import LOG_HALF, dot
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.params import params_in
from rarelang.ir.statements import Block, Statement, flatten, live_variables
from rarelang.laws.base import Invertible
from rarelang.model.model import CompoundSum, Draw, Reading
from rarelang.support.lazy import lazy
from rarelang.support.records import entity, record


@record
class Threshold:
    """`sign` * total number `total` > `level`."""

    total: int
    sign: float
    edge: Expr  # the level, in terms of the params

    @property
    def level(self) -> float:
        return float(self.edge)


@entity
class JumpSite:
    """It adds factor * (draw - `centre`) to each total, beyond what is typical."""

    site: Draw
    factors: tuple[Expr, ...]
    centre: Expr


@record
class Deadline:
    """A passage counts up to `time`, and until `rival` fires; at that very step only if `allows_tie`."""

    time: float = math.inf
    rival: Expr | None = None
    allows_tie: bool = False


def factor_of(root: Expr, var: Expr) -> Expr | None:
    """The coefficient of `var`, or None if `root` is not linear in it."""
    form = linear_form(root, dependents([root], {var}).__contains__)
    return form.get(var, ZERO) if set(form) <= {ONE, var} else None


class JumpStructure:
    """`is_exact`: the event is that some threshold is cleared, at `horizon` or, for a passage, before the deadline."""

    def __init__(self, dynamics: Dynamics, tails: TailClasses, event: Expr) -> None:
        self.dynamics, self.tails, self._model = dynamics, tails, dynamics.model
        self._heavy = [
            each
            for each in flatten(dynamics.start + dynamics.step)
            if isinstance(each, Draw) and tails(each.target).size.is_heavy
        ]
        if not self._heavy:
            raise NotApplicable("no draw is heavy-tailed")
        self.totals: list[Expr] = []  # of the state, the clock and the draws of time 0
        self.thresholds: list[Threshold] = []
        self.ways: list[list[Threshold]] = []  # the thresholds that each way to the event must clear together
        self.stop: Expr | None = None
        self.is_exact, self.horizon, self.deadline = True, 0.0, Deadline()
        self.read_at: set[Expr] = set()
        self.fixed: set[str] = set()  # params that the totals and the deadline hold as numbers
        self._read_event(event)
        self.jumps = self._find_jumps()
        if not any(self.pushes(jump, threshold) for jump in self.jumps for threshold in self.thresholds):
            raise NotApplicable("no heavy-tailed draw adds directly to a sum that the event bounds on that side")

    def _normal_form(self) -> NormalForm:
        model, supports = self._model, self.dynamics.supports
        waiting = {*model.stops, *(var for var, each in model.readings.items() if not each.time.known)}
        bounds = Bounds({**supports.at_end.ranges, **supports.state_during(1, math.inf)})
        is_of_start = lambda node: self.dynamics.start_draws.issuperset(variables(node))  # noqa: E731
        return NormalForm(
            model.clock, bounds, (), lambda test: test.op in COMPARISONS and reads(test, waiting), is_of_start
        )

    def _read_event(self, event: Expr) -> None:
        normal_form, stops = self._normal_form(), self._model.stops
        ways = normal_form.union(event)
        timings = [self._timing(atoms) for atoms in ways]
        fired = dict.fromkeys(stop for timing in timings for stop in timing.deadlines)
        if fired:
            self.stop, timing = next(iter(fired)), timings[0]
            self.fixed |= params_in(event)
            self.is_exact = len(ways) == len(fired) == 1 and timing.is_exact
            self.is_exact &= not timing.not_before and len(timing.races) <= 1
            if self.is_exact:
                _, rival, allows_tie = timing.races[0] if timing.races else (None, None, False)
                self.deadline = Deadline(timing.deadlines[self.stop], rival, allows_tie)
            fixed = [tuple(atom for atom in atoms if isinstance(atom, Inequality)) for atoms in ways]
            ways = [atoms for stop in fired for atoms in normal_form.union(stops[stop].condition)] + [
                each for each in fixed if each
            ]
            self.is_exact &= len(ways) == 1
        times: set[float] = set()
        for atoms in ways:
            self.is_exact &= len(atoms) == 1
            first = len(self.thresholds)
            for atom in atoms:
                is_threshold = isinstance(atom, Inequality) and self._add_threshold(atom.gap, times)
                self.is_exact &= is_threshold
            self.ways.append(self.thresholds[first:])
        self.horizon = max(times, default=0.0)
        self.is_exact &= (
            len(self.totals) == 1
            and len(times) <= (not fired)
            and len({threshold.sign for threshold in self.thresholds}) == len(self.thresholds)
        )

    def _timing(self, atoms: Sequence[Atom]) -> Timing:
        timing, readings = Timing(self._model.stops), self._model.readings
        for atom in atoms:
            times = [readings[var].time for var in variables(as_condition(atom)) if var in readings]
            if isinstance(atom, Inequality) or times:
                timing.is_exact = False
            if isinstance(atom, Expr):
                timing.add(atom)
                for stop in (var for var in variables(*times) if var in timing.stops):
                    timing.must_fire(stop)
        return timing

    def _add_threshold(self, gap: Expr, times: set[float]) -> bool:
        read = [each for var in variables(gap) if isinstance(each := self._model.readings.get(var), Reading)]
        moments = {each.time.value for each in read}
        if reads(gap, self._model.stops) or None in moments or len(moments) > 1:
            return False
        gap = Substitution({each.var: each.source for each in read})(gap)
        form = linear_form(gap, lambda node: not node.known)
        level = -form.pop(ONE, ZERO)
        if not form or not math.isfinite(float(level)):
            return False
        size = float(next(iter(form.values())))
        total = dot(form, [float(factor) / size for factor in form.values()])
        number = next((i for i, each in enumerate(self.totals) if each is total), len(self.totals))
        if number == len(self.totals):
            self.totals.append(total)
        self.thresholds.append(Threshold(number, math.copysign(1, size), level / abs(size)))
        times.update(moment for moment in moments if moment is not None)
        self.read_at.update(each.time for each in read)
        self.fixed |= params_in(*form.values())
        return True

    def _find_jumps(self) -> list[JumpSite]:
        dynamics = self.dynamics
        at_start = dynamics.model.at_time_zero
        walk_factors = [{var: factor_of(total, var) for var in dynamics.walks} for total in self.totals]
        is_steady = all(factor is not None and factor.known for factors in walk_factors for factor in factors.values())
        others = [each for each in dynamics.state if each.var not in dynamics.walks]
        found = self._in_block(
            dynamics.start, [at_start(total) for total in self.totals], [each.initial for each in others]
        )
        if is_steady:
            added = [
                dot([ZERO if factor is None else factor for factor in factors.values()], dynamics.walks.values())
                for factors in walk_factors
            ]
            found += self._in_block(dynamics.step, added, [each.next for each in others])
        # In a product of heavy draws, the heaviest makes the jump and the others are its factor.
        kept: dict[Expr, JumpSite] = {}
        factors_of_kept: set[Expr] = set()
        for jump in sorted(found, key=lambda jump: self.tails(jump.site.target).size.weight, reverse=True):
            inputs = set(variables(*jump.factors))
            if jump.site.target not in factors_of_kept and inputs.isdisjoint(kept):
                self._require_lighter_factor(jump)
                kept[jump.site.target] = jump
                factors_of_kept |= inputs
        return [jump for jump in found if jump.site.target in kept]

    def _require_lighter_factor(self, jump: JumpSite) -> None:
        own = self.tails(jump.site.target).size
        for factor in map(self.tails, jump.factors):
            is_outweighed = own.kind == "regular" and (
                factor.size.kind != "regular" or factor.size.power > 2 * own.power
            )
            if factor.size.is_heavy and not is_outweighed:
                raise NotApplicable(
                    f"{jump.site.target.data} multiplies a draw of a like tail, so one jump is not the only way"
                )

    def _in_block(self, block: Block, sums: list[Expr], elsewhere: list[Expr]) -> list[JumpSite]:
        """The heavy draws of `block` that enter `sums` linearly, and that nothing else reads."""
        read_elsewhere = set(variables(*elsewhere, *(part for each in block for part in _own_reads(each))))
        heavy, found = set(self._heavy), []
        for statement in block:
            if not read_elsewhere.isdisjoint(statement.writes()) or not any(
                each in heavy for each in flatten([statement])
            ):
                continue
            factors = [[factor_of(total, var) for var in statement.writes()] for total in sums]
            if any(factor is None for row in factors for factor in row):
                continue
            rows = [[factor for factor in row if factor is not None] for row in factors]
            if isinstance(statement, CompoundSum):
                found += self._in_block(statement.body, [dot(row, statement.items) for row in rows], [])
            elif (
                isinstance(statement, Draw)
                and isinstance(statement.law, Invertible)
                and any(row[0] is not ZERO for row in rows)
            ):
                is_fixed = all(arg.known for arg in statement.args)
                median = (
                    statement.law.quantile(constant(LOG_HALF), constant(LOG_HALF), *statement.args)
                    if is_fixed
                    else ZERO
                )
                found.append(JumpSite(statement, tuple(row[0] for row in rows), constant(float(median))))
        return found

    def effect(self, jump: JumpSite, threshold: Threshold) -> Tails:
        """The tails of what the draw adds to the threshold's total, with the right one towards the threshold."""
        return self.tails(threshold.sign * jump.factors[threshold.total] * jump.site.target)

    def pushes(self, jump: JumpSite, threshold: Threshold) -> bool:
        """Whether the draw has a heavy tail towards the threshold."""
        return jump.factors[threshold.total] is not ZERO and self.effect(jump, threshold).right.is_heavy

    @lazy
    def targets(self) -> set[Expr]:
        """The variables of the draws that can jump."""
        return {jump.site.target for jump in self.jumps}

    def depends_on_jumps(self, root: Expr) -> bool:
        """Whether `root` reads such a draw, directly or through the state."""
        model = self._model
        return not self.targets.isdisjoint(live_variables([root], model.start + model.step, model.state))


def _own_reads(statement: Statement) -> list[Expr]:
    """What a statement reads from outside itself."""
    inner = {var for each in flatten(statement.body) for var in each.writes()}
    return [
        var for var in variables(*(part for each in flatten([statement]) for part in each.reads())) if var not in inner
    ]
