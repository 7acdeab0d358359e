"""A kernel: the program of one path, as three stages over columns of numbers. Both targets run exactly this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from rarelang.ir.expr import Expr
from rarelang.ir.statements import Block


@dataclass(frozen=True, eq=False)
class Stage:
    """Runs `body`, then sets the columns in `results`, all at once."""

    body: Block
    results: Mapping[Expr, Expr]


@dataclass(frozen=True, eq=False)
class Kernel:
    """`start` sets the state. `step` repeats while `going` is not 0. `finish` sets the outputs."""

    start: Stage
    step: Stage
    finish: Stage
    steps: Expr
    going: Expr
    outputs: Mapping[str, Expr]
    """`log_weight`, `given` and `value`, then a policy's extras: each a column, or a known constant."""

    names: Mapping[Expr, str]

    @property
    def columns(self) -> list[Expr]:
        return [*self.start.results, *self.finish.results]
