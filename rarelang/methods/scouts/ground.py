"""Runs scouts: paths whose every draw is under control. Each says what it is worth, and what a plan would weigh it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from rarelang.analysis.events.sides import Sides
from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ZERO, Array, Expr, select, variable
from rarelang.ir.maths import log
from rarelang.ir.statements import Block, Builder, Carried, Check, Loop, Statement
from rarelang.kernel.moves import Move, Plain
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.kernel.program import Kernel, Stage
from rarelang.kernel.scouting import TYPICAL, Control, Custom, draw_far
from rarelang.methods.scouts.slots import Slots
from rarelang.methods.scouts.switches import MET, Switches, switches_of
from rarelang.model.model import Draw
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.support import budget
from rarelang.support.records import record
from rarelang.targets.executable import Executable, Paths

_ROWS = 5  # of the tape: the three controls of each slot, and then its record
_CELLS_AT_ONCE = 500_000  # slots, over the scouts of one batch; more would leave the processor's cache
_COST_OF_A_SLOT = 20 * budget.ARRAY_CELL  # in the arrays that lay out a scout and read it, for the budget
_COST_OF_A_BATCH = 1000 * budget.PYTHON_STEP
_UNTIED = 0.01  # in scores. A closer pair is a thin set, which is found by homing
_CANCELLED, _REPICKS = 1e9, 8  # the log share from which a weight is unsound, and how often it is then read again
_SPARE_TURNS = 1000  # of a loop, beyond its slots. A scout may ask for a sum of a billion items

Gain = Callable[[Expr], Expr]
"""From the value of a path that meets the condition: the log of what it adds to the estimate."""


class Orders(NamedTuple):
    """The `Control` of each scout and slot."""

    chance: Array
    centre: Array
    spread: Array


@record
class Scouts:
    """A row for each scout. `place` and `score` have a column for each slot, undefined where no draw was made."""

    log_gain: Array
    log_plan_weight: Array  # that the plan would give it
    log_weight: Array  # dP/dQ of the draws that its orders do not fix
    place: Array
    score: Array
    nearness: Array  # to each of the switches

    def __len__(self) -> int:
        return len(self.log_gain)

    def __getitem__(self, rows: Array | slice | list[int]) -> Scouts:
        return Scouts(*(getattr(self, each.name)[rows] for each in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Scouts]) -> Scouts:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))


class Ground:
    """`policies` are the parts of the plan that is being scouted. `reached` are the sides that scouts saw count.

    Scouts set out from the first state when the `skipped` steps have passed.
    """

    def __init__(
        self,
        problem: Problem,
        pilots: Pilots,
        steps: int,
        sides: Sides,
        policies: Sequence[Policy] = (PLAIN,),
        *,
        skipped: int = 0,
    ) -> None:
        dynamics = Dynamics(problem.model, problem.supports, [problem.query.subject, problem.query.given])
        self.slots, self.switches = (
            Slots(dynamics, steps - skipped, skipped),
            switches_of(dynamics, problem.query, sides),
        )
        self.rng, self.steps = np.random.default_rng(pilots.streams.seed()), steps
        # The place of each slot on the typical path. Like draws differ a little there, or they would all tie.
        self.typical: Array = np.where(self.slots.is_choice, TYPICAL, 0.0)
        self.typical += self.slots.is_continuous * self.rng.uniform(-_UNTIED, _UNTIED, self.slots.size)
        self.reached: set[Expr] = set()
        self.times_met = np.zeros(len(self.switches.nearness))
        self.sides = len(sides.conditions)  # how many of the switches are those
        self.cells = 0  # slots run so far
        self.overflows = 0  # scouts whose value was infinite
        self._problem, self._pilots, self._sides = problem, pilots, sides
        # A plan of several parts is asked for its weights afterwards, since each part may give up on some paths.
        self._policies = list(policies) if len(policies) == 1 else [PLAIN, *policies]
        self._executables: dict[int, Executable] = {}
        self.seek(lambda value: log(abs(value)))

    @property
    def is_in_real_time(self) -> bool:
        """Then a way has countless likes, with a jump more or less before it, and a mixture of some misses the rest."""
        return self._problem.model.embedding is not None

    @property
    def calls_left(self) -> float:
        return math.inf if (meter := self._problem.model.meter) is None else meter.left_to_plan

    def seek(self, gain: Gain) -> None:
        value = variable("value")
        self._gain = Function([value], [gain(value)])

    def _executable(self, part: int) -> Executable:
        if part not in self._executables:
            kernel = self._kernel(self._policies[part], self.switches if part == 0 else Switches((), (), ()))
            self._executables[part] = self._pilots.executable(kernel, "native", is_brief=True)
        return self._executables[part]

    def _kernel(self, policy: Policy, switches: Switches) -> Kernel:
        slots, opening, own = self.slots, Builder(), variable("own_log_weight")
        first = opening.let("first_cell", 1 + _ROWS * slots.size * opening.noise("path"))

        def move(planned: Move) -> Move:
            def draw(code: Builder, site: Draw) -> Expr:
                slot, is_listed = slots.of(site, code)
                cells = [first + (select(is_listed, slot, 0) + row * slots.size) for row in range(_ROWS)]
                chance, centre, spread = map(code.load, Control._fields, cells)
                control = Control(select(is_listed, chance, 0), centre, spread)
                log_ratio, record = draw_far(code, site, control, is_scout=True)
                code.ledger[own] -= select(code.guard & (spread > 0), log_ratio, 0)
                with code.under(is_listed):
                    for cell, value in zip(cells[3:], record, strict=True):
                        code.store(cell, value)
                return planned.weigh(code, site)

            return Custom(draw)

        moves = {site.target: move(policy.moves.get(site.target, Plain())) for site in slots.sites()}
        scouted = replace(
            policy,
            moves={**policy.moves, **moves},
            opening=opening.block + policy.opening,
            memory=(*policy.memory, Carried(own, own, own), *switches.memory),
            ledger={**policy.ledger, own: ZERO},
            log_floor=None,
            tape=_ROWS * slots.size,
            model=self._sides.model,
            extras={
                "own": own,
                "share": policy.log_share,
                **{f"near_{place}": each for place, each in enumerate(switches.nearness)},
            },
        )
        return _unchecked(self._problem.kernel(scouted), 2 * slots.longest_repetition + _SPARE_TURNS)

    def _paths(self, part: int, orders: Orders) -> tuple[Paths, Array]:
        executable, count = self._executable(part), len(orders.chance)
        paths = Paths(executable.kernel, count)
        tape = paths.tape[1:].reshape(count, _ROWS, self.slots.size)
        tape[:, 0], tape[:, 1], tape[:, 2] = orders
        generator = executable.generator(self._pilots.streams.seed(), budget.current().halt)
        for stage in ("start", "step", "finish"):
            executable.run_stage(stage, paths, generator, self.steps)
            if stage == "start":
                paths[executable.kernel.steps][:] = self.slots.skipped
        self._pilots.record(count, steps := paths.steps - count * self.slots.skipped)
        budget.spend(executable.kernel.work(count, steps) + _COST_OF_A_SLOT * tape[:, 0].size + _COST_OF_A_BATCH)
        return paths, tape

    def run(self, orders: Orders) -> Scouts:
        count, batch = len(orders.chance), max(_CELLS_AT_ONCE // self.slots.size, 8)
        self.cells += count * self.slots.size
        parts = [self._batch(Orders(*(each[i : i + batch] for each in orders))) for i in range(0, count, batch)]
        return parts[0] if len(parts) == 1 else Scouts.joined(parts)

    def _batch(self, orders: Orders) -> Scouts:
        paths, tape = self._paths(0, orders)
        (log_gain,) = self._gain(paths["value"])
        self.overflows += int(np.count_nonzero((log_gain == math.inf) & (paths["given"] != 0)))
        log_gain = np.where((log_gain < math.inf) & (paths["given"] != 0) & ~paths.undecided, log_gain, -np.inf)
        near = np.array([paths[f"near_{place}"] for place in range(len(self.switches.nearness))])
        near = np.fmax(near.reshape(-1, paths.count).T, -np.inf)
        self.times_met += (near == MET).sum(axis=0)
        self.reached.update(
            itertools.compress(
                self._sides.conditions, (near[~paths.undecided & (near[:, -1] == MET)] == MET).any(axis=0)
            )
        )
        scouts = Scouts(log_gain, paths["log_weight"].copy(), paths["own"].copy(), tape[:, 3], tape[:, 4], near)
        (hits,), parts = np.nonzero(log_gain > -np.inf), range(len(self._policies) > 1, len(self._policies))
        weights = np.tile(scouts.log_plan_weight, (len(parts), 1))
        for part, row in zip(parts, weights, strict=True):
            self._weigh(part, scouts, hits if part else hits[_is_cancelled(paths)[hits]], row)
        # The parts share the paths between them. One that no part would count is never sampled.
        largest = np.fmax.reduce(weights) + math.log(len(weights))
        return replace(scouts, log_plan_weight=np.where(largest > -np.inf, largest, np.inf))

    def _weigh(self, part: int, scouts: Scouts, rows: Array, log_weights: Array) -> None:
        """Sets those rows. A mixture weighs a path under a component that it picks, which must be able to draw it."""
        for _ in range(_REPICKS):
            if not len(rows):
                return
            paths, _ = self._paths(part, self.fixed(self.places(scouts[rows])))
            log_weights[rows], rows = paths["log_weight"], rows[_is_cancelled(paths)]

    def places(self, scouts: Scouts) -> Array:
        """At which to make their draws again. One that was not made, or a typical choice, is left typical."""
        return np.where(
            np.isnan(scouts.score) | (self.slots.is_choice & (scouts.score < 0)), self.typical, scouts.place
        )

    def rates(self, scouts: Scouts) -> Array:
        """For each draw, about minus the log of the chance of one as unusual."""
        return np.fmax(np.where(self.slots.is_choice, scouts.score, 0.5 * scouts.score**2), 0)

    def rarest_switch(self, scouts: Scouts) -> Array:
        """Of those that each scout meets."""
        return np.where(scouts.nearness == MET, self.times_met, np.inf).argmin(axis=1)

    def fixed(self, places: Array) -> Orders:
        return Orders(np.broadcast_to(1.0, places.shape), places, np.broadcast_to(0.0, places.shape))


def _is_cancelled(paths: Paths) -> Array:
    """A weight that is the product of a share of all but 0, and of a ratio that is all but infinite."""
    return (paths["share"] < -_CANCELLED) & (paths["log_weight"] > -_CANCELLED)


def _unchecked(kernel: Kernel, most_turns: int) -> Kernel:
    """A scout goes where the model may be undefined. That convicts nothing, and must not end the batch."""

    def lenient(block: Block) -> Block:
        return tuple(bounded(each) for each in block if not isinstance(each, Check))

    def bounded(each: Statement) -> Statement:
        if not isinstance(each, Loop):
            return each
        is_short = each.turns is not None or (
            each.going.op == "lt" and (each.going.args[1].value or math.inf) <= most_turns
        )
        going = each.going if is_short else each.going & (each.index < most_turns)
        return replace(each, going=going, statements=lenient(each.body))

    stages: Mapping[str, Stage] = {name: getattr(kernel, name) for name in ("start", "step", "finish")}
    return replace(kernel, **{name: replace(stage, body=lenient(stage.body)) for name, stage in stages.items()})  # type: ignore[arg-type]
