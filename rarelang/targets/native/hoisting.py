"""Takes out of a step what can have only a few values, such as the tilted chances of each regime.

A value that depends on nothing but table positions and conditions is computed beforehand for each combination of
them, and the step looks it up. A check that fails for none of them goes.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.ir.expr import FALSE, TRUE, Array, Expr, Table, constant, rebuild
from rarelang.ir.graph import postorder
from rarelang.ir.maths import floor
from rarelang.ir.operations import IN_NUMPY, implementation
from rarelang.ir.statements import Check, rewritten
from rarelang.kernel.program import Kernel, Stage
from rarelang.support.records import record

_MOST_KEYS, _MOST_ENTRIES = 6, 40_000
_MOST_WORK = 4e6  # entries, over a whole step
_COSTLY = {"exp", "log", "log1p", "expm1", "pow", "sin", "cos", "tan", "tanh", "arctan"}
_DIVIDING = {"div", "sqrt"}


@record
class _Listing:
    """`values` has an axis for each key: a position in a table, or a condition."""

    keys: tuple[Expr, ...]
    values: Array
    lookups: frozenset[Expr] = frozenset()
    saves_work: bool = False

    def along(self, sizes: dict[Expr, int]) -> Array:
        """On more keys. A position beyond a table reads its last entry, here as in the kernel."""
        places = dict(zip(sizes, np.ix_(*map(np.arange, sizes.values())), strict=True))
        own = zip(self.keys, self.values.shape, strict=True)
        return self.values[tuple(np.minimum(places[key], size - 1) for key, size in own)]


class _Hoister:
    def __init__(self) -> None:
        self._listings: dict[Expr, _Listing] = {}
        self._done: dict[Expr, Expr] = {}
        self._work = 0

    def __call__(self, root: Expr) -> Expr:
        done = self._done
        for node in postorder([root], lambda node: node.known or node in done):
            if node in done:
                continue
            if node.known or not node.args:
                done[node] = node
                continue
            args = tuple(done[arg] for arg in node.args)
            done[node] = self._simplest(node if args == node.args else rebuild(node, args))
        return done[root]

    def _simplest(self, node: Expr) -> Expr:
        listing = None if node.known or node in self._listings or not node.args else self._listing(node)
        if listing is None:
            return node
        if np.all(listing.values == (only := listing.values.flat[0])):
            if node.is_bool:
                return TRUE if only else FALSE
            if np.all(np.signbit(listing.values) == np.signbit(only)):
                return constant(only, "hoisted")
        if listing.saves_work and not node.is_bool:
            keys = tuple(key if key.is_bool else floor(key) for key in listing.keys)
            node = Table("hoisted", listing.values.astype(float))[keys]
        self._listings[node] = listing
        return node

    def _operand(self, node: Expr, position: int) -> _Listing | None:
        arg = node.args[position]
        if arg.known:
            return _Listing((), np.array(bool(arg.value) if arg.is_bool else arg.value))
        if arg in self._listings:
            return self._listings[arg]
        if node.op == "lookup":
            return _Listing((arg,), np.arange(node.data.values.shape[position], dtype=float))
        return _Listing((arg,), np.array([False, True])) if node.op in ("select", "number") and arg.is_bool else None

    def _listing(self, node: Expr) -> _Listing | None:
        operands = [each for i in range(len(node.args)) if (each := self._operand(node, i)) is not None]
        if len(operands) < len(node.args):
            return None
        sizes: dict[Expr, int] = {}
        for each in operands:
            for key, size in zip(each.keys, each.values.shape, strict=True):
                sizes[key] = max(size, sizes.get(key, 0))
        entries = math.prod(sizes.values())
        if len(sizes) > _MOST_KEYS or entries > _MOST_ENTRIES or self._work > _MOST_WORK:
            return None
        self._work += entries + 1000
        compute = node.data.read if node.op == "lookup" else implementation(node.op)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(compute(*(each.along(sizes) for each in operands)), tuple(sizes.values()))
        lookups = frozenset([node] * (node.op == "lookup")).union(*(each.lookups for each in operands))
        is_costly = (
            node.op in _COSTLY or (node.op in _DIVIDING and entries <= 4) or node.op not in (*IN_NUMPY, "lookup")
        )
        saves_work = is_costly or len(lookups) > 1 or any(each.saves_work for each in operands)
        return _Listing(tuple(sizes), values, lookups, saves_work)


def hoisted(kernel: Kernel) -> Kernel:
    hoist, step = _Hoister(), kernel.step
    body = tuple(each for each in rewritten(step.body, hoist) if not (isinstance(each, Check) and each.failed is FALSE))
    return replace(kernel, step=Stage(body, {var: hoist(value) for var, value in step.results.items()}))
