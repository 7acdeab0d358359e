"""A kernel: the program of one path, as three stages over columns of numbers. Both targets run exactly this."""

from __future__ import annotations

import math
from collections.abc import Mapping

from rarelang.ir.expr import Expr
from rarelang.ir.externs import COST_OF_A_CALL, Extern
from rarelang.ir.graph import is_known, postorder
from rarelang.ir.operations import IN_NUMPY
from rarelang.ir.statements import ABREAST, ARRAYS, SPACES, Block, Load, Loop, Noise, Store, flatten
from rarelang.support.lazy import lazy
from rarelang.support.records import entity

_COST_OF_A_PATH = 200  # starting it, and summing it up
_IN_A_PLATE = 0.35  # of those costs. Its lanes read the same row and end together, so nothing is gathered or refilled
_COSTS = {
    "lookup": 8,
    "div": 4,
    "sqrt": 6,
    "ndtr": 70,
    "log_ndtr": 120,
    "ndtri_exp": 200,
    **dict.fromkeys(("exp", "log", "log1p", "expm1"), 25),
}


@entity
class Stage:
    """Runs `body`, then sets the columns in `results`, all at once."""

    body: Block
    results: Mapping[Expr, Expr]

    @lazy
    def size(self) -> float:
        """About how many simple operations one run takes."""
        return _size(self.body, list(self.results.values()))


def _size(block: Block, results: list[Expr]) -> float:
    roots = [*results, *(read for each in block if not isinstance(each, Loop) for read in each.reads())]
    size = sum(
        COST_OF_A_CALL if isinstance(node.op, Extern) else _COSTS.get(node.op, 1 if node.op in IN_NUMPY else 400)
        for node in postorder(roots, is_known)
        if node.args and not node.known
    )
    for each in block:
        if isinstance(each, Noise):
            size += 200 if each.args else 30
        elif isinstance(each, Load | Store):
            size += 2 * _COSTS["lookup"]
        elif isinstance(each, Loop):
            limit = each.going.args[-1]
            turns = None if each.going.op != "lt" else limit.data.values.mean() if limit.op == "lookup" else limit.value
            alike = each.turns or each.usual_turns
            size += (alike * _IN_A_PLATE if alike else int(turns or 8)) * _size(each.body, list(each.reads()))
    return size


@entity
class Kernel:
    """`start` sets the state. `step` repeats while `going` is above 0. `finish` sets the outputs."""

    start: Stage
    step: Stage
    finish: Stage
    steps: Expr
    going: Expr
    outputs: Mapping[str, Expr]
    """`log_weight`, `given` and `value`, then a policy's extras: each a column, or a known constant."""

    names: Mapping[Expr, str]
    running_weight: Expr | None = None  # the column of the log weight so far, if paths have steps and weights
    tape: int = 0  # cells for each path
    loop_work: float = 0.0  # of a path, in loops that are far longer than most
    notes: int = 0  # cells for each path
    arrays: int = 0  # likewise
    first_cell: Expr | None = None  # the column that says where a path's arrays lie, if its steps use them

    @property
    def spaces(self) -> dict[str, int]:
        """Those that it uses, with the cells of each path."""
        return {
            space: cells for space, cells in zip(SPACES, (self.tape, self.notes, self.arrays), strict=True) if cells
        }

    def room_in(self, space: str, count: int) -> int:
        """The cells for that many paths."""
        cells = self.spaces.get(space, 0)
        return ABREAST * (1 + -(-count // ABREAST) * cells) if space == ARRAYS else 1 + count * cells

    def work(self, paths: float, steps: float) -> float:
        """Operations, roughly. Plans are compared by this and not by the clock, so that a seed decides the result."""
        return paths * (_COST_OF_A_PATH + self.start.size + self.finish.size + self.loop_work) + steps * self.step.size

    def calls(self, paths: float, steps: float) -> int:
        """Of the user's own functions. It is exact unless they stand in a branch or a loop."""
        once, each = (self.start.size + self.finish.size) // COST_OF_A_CALL, self.step.size // COST_OF_A_CALL
        return math.ceil(paths * once + steps * each) if self.externs else 0

    @lazy
    def _code(self) -> tuple[int, list[Expr]]:
        stages = (self.start, self.step, self.finish)
        body = [statement for stage in stages for statement in flatten(stage.body)]
        roots = [*(read for each in body for read in each.reads()), *(v for s in stages for v in s.results.values())]
        return len(body), postorder(roots, is_known)

    @property
    def length(self) -> int:
        """Of its code, in statements and operations."""
        return self._code[0] + len(self._code[1])

    @lazy
    def externs(self) -> list[Expr]:
        return [node for node in self._code[1] if isinstance(node.op, Extern)]

    @property
    def columns(self) -> list[Expr]:
        return [*self.start.results, *self.finish.results]
