"""The cumulant of an aim's terms at any tilt, as statements that sum it over the rows of each plate."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import Expr, Table, number, select, variable
from rarelang.ir.graph import Substitution, dependents, postorder
from rarelang.ir.maths import maximum, minimum, total, unequal
from rarelang.ir.statements import Block, live_variables, pruned
from rarelang.kernel.moves import Move
from rarelang.methods.two_step.aims import Aim, Term
from rarelang.methods.two_step.digests import all_rows, digest_of
from rarelang.methods.two_step.turns import Cumulant, Turn
from rarelang.model.fusion import renumbered, with_rows_tabulated
from rarelang.model.model import Fetch, Output, Plate, plate
from rarelang.support.clustering import Classes

_MOST_KEPT = 20_000  # values of a path, which do not change with the tilt. More would leave the processor's cache
_WORTH_KEEPING = 12  # operations, from which it is quicker to load a value than to work it out again


class Summed(NamedTuple):
    once: Block  # for all tilts
    block: Block
    cumulant: Cumulant


class _Sum:
    def __init__(self, term: Term, cap: Expr | None, bounds: Bounds) -> None:
        self.node, self.turn = term.repetition, Turn(term.repetition.body, term.item, bounds)
        if cap is not None and not self.turn.has_closed_forms and bounds(term.item).high > bounds(cap).low:
            with contextlib.suppress(NotApplicable):
                self.turn = Turn(self.node.body, minimum(term.item, cap), bounds)
        self._digests: dict[int, Classes] = {}

    def digest(self, most: int) -> Classes:
        if not isinstance(self.node, Plate):
            return all_rows(1)
        if most not in self._digests:
            self._digests[most] = digest_of(
                self.node, self.turn.setting, [*self.turn.cumulant(variable("theta"))], most
            )
        return self._digests[most]

    def summed(self, theta: Expr, most: int, *, is_repeated: bool) -> Summed:
        node, rows, parts = self.node, self.digest(most), list(self.turn.cumulant(theta))
        index, size, setting, at_row = variable("row"), len(rows.masses), self.turn.setting, Substitution({})
        if not isinstance(node, Plate):
            parts = [select(node.guard & (node.control > 0), node.control * part, 0) for part in parts]
        elif size == node.size:
            index = node.index
        else:
            parts = [Table("rows_like", rows.masses)[index] * part for part in parts]
            at_row = Substitution({node.index: Table("typical_row", 1.0 * rows.typical)[index]})

        def loop(body: Block, outputs: list[Output]) -> Block:
            body = pruned(body, live_variables([each.item for each in outputs], body))
            made = with_rows_tabulated(plate(index, size, body, outputs, node.span).rewritten(at_row))
            return renumbered((made,), Substitution({}), {})

        once, fixed = (
            tuple[Plate, ...](),
            _costly_and_fixed(parts, theta, setting, {index, node.index}) if isinstance(node, Plate) else [],
        )
        if is_repeated and 0 < len(fixed) * size <= _MOST_KEPT:
            once = loop(setting, [Output(variable("kept"), "keep", number(each)) for each in fixed])  # type: ignore[assignment]
            setting = tuple(Fetch(variable("kept"), array, index, size) for array in once[0].targets) + setting
            kept = (each.writes()[0] for each in setting)
            parts = list(
                map(
                    Substitution(
                        {old: unequal(new, 0) if old.is_bool else new for old, new in zip(fixed, kept, strict=False)}
                    ),
                    parts,
                )
            )
        block = loop(
            setting, [Output(variable(name), "sum", part) for name, part in zip(Cumulant._fields, parts, strict=True)]
        )
        return Summed(once, block, Cumulant(*block[0].writes()[:3]))


def _costly_and_fixed(roots: list[Expr], theta: Expr, setting: Block, indices: set[Expr]) -> list[Expr]:
    """The parts that do not read the tilt, and that take each path more work than to load them."""
    tilted, looped = dependents(roots, {theta}), {var for each in setting for var in each.writes()}
    costs = dict[Expr, float]()  # of the nodes that differ from path to path
    for node in (each for each in postorder(roots, lambda node: node.known) if each not in tilted and not each.known):
        if any(arg in costs for arg in node.args) or (node.op == "var" and node not in indices):
            is_dear = node in looped or node.op in ("ndtr", "exp", "log", "pow")
            costs[node] = _WORTH_KEEPING if is_dear else bool(node.args) + sum(costs.get(arg, 0) for arg in node.args)
    return [node for node in postorder(roots, lambda node: node not in tilted) if costs.get(node, 0) >= _WORTH_KEEPING]


class Sums:
    """An item that reaches the level by itself counts as no larger."""

    def __init__(self, aim: Aim, bounds: Bounds) -> None:
        is_rising = all(bounds(term.item).low >= 0 for term in aim.terms)
        cap = maximum(aim.level, 0) * (1 + 1e-6) if is_rising else None
        self._sums = [_Sum(term, cap, bounds) for term in aim.terms]
        self.level, self.span = aim.level, aim.terms[0].repetition.span
        self.is_exact = all(each.turn.is_exact for each in self._sums)
        self.size = max(each.node.size if isinstance(each.node, Plate) else 1 for each in self._sums)

    def moves(self, theta: Expr) -> dict[Expr, Move]:
        return {var: move for each in self._sums for var, move in each.turn.moves(theta).items()}

    def is_exact_in(self, rows: int) -> bool:
        return all(each.digest(rows).is_exact for each in self._sums)

    def summed(self, theta: Expr, rows: int, *, is_repeated: bool) -> Summed:
        """From that many rows of each plate."""
        onces, blocks, parts = zip(
            *(each.summed(theta, rows, is_repeated=is_repeated) for each in self._sums), strict=True
        )
        return Summed(sum(onces, ()), sum(blocks, ()), Cumulant(*map(total, zip(*parts, strict=True))))
