"""The states at which a value function is known: a `Lattice` of every reachable one, or a `Grid`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from rarelang.ir.expr import Array, Expr
from rarelang.ir.statements import Builder


class Nodes(Protocol):
    """Numbered states. With `is_exact`, no state that a path can reach lies between them."""

    is_exact: bool

    @property
    def states(self) -> Array:
        """A row for each node."""

    def spread(self, values: Sequence[Array]) -> tuple[Array, Array]:
        """For each of some states, the nodes around it and their weights."""

    def nearest(self, code: Builder, values: Sequence[Expr]) -> Expr:
        """The number of the node nearest to a state, as code for a kernel."""

    def smoothed(self, log_values: Array) -> Array:
        """The log values, made safe to interpolate."""
