"""Whether an answer is a step function of a param, because the param is compared with values on a lattice."""

from __future__ import annotations

from rarelang.ir.expr import Expr
from rarelang.ir.graph import is_known, postorder
from rarelang.ir.statements import Check, flatten, live_variables
from rarelang.kernel.build import observers_of
from rarelang.laws.base import Discrete
from rarelang.model.model import Draw, Model, Query, Reading, Routine

_STEPS = ("lt", "le", "eq", "ne", "floor", "ceil", "rint")


class Lattices:
    """A value is smooth if a continuous draw moves it other than through a comparison or a rounding."""

    def __init__(self, model: Model, query: Query) -> None:
        self._roots = [query.subject, query.given, *query.others]
        self._sources: dict[Expr, tuple[Expr, ...]] = {each.var: (each.initial, each.next) for each in model.state}
        for each in observers_of(model, self._roots):
            self._roots += [each.source, each.time] if isinstance(each, Reading) else [each.condition]
            self._sources[each.var] = (each.source,) if isinstance(each, Reading) else ()
        statements = [each for each in flatten(model.start + model.step) if not isinstance(each, Check)]
        live = live_variables(self._roots, model.start + model.step, model.state)
        self._roots += [part for x in model.state if x.var in live for part in (x.initial, x.next)]
        self._roots += [read for x in statements if not live.isdisjoint(x.writes()) for read in x.reads()]
        self._smooth = {x.target for x in statements if isinstance(x, Draw) and not isinstance(x.law, Discrete)}
        for statement in statements:
            if not isinstance(statement, Draw | Routine):
                own = zip(getattr(statement, "targets", ()), getattr(statement, "items", ()), strict=False)
                self._sources |= {var: (*read,) for var, read in statement.sources().items()} | {
                    t: (i,) for t, i in own
                }

    def _behind(self, root: Expr) -> set[Expr]:
        """All that moves it continuously."""
        seen, waiting = set[Expr](), [*root.args] if root.op in _STEPS else [root]
        while waiting:
            if (node := waiting.pop()) not in seen and node.op not in _STEPS:
                seen.add(node)
                waiting += [] if node.known or node.op == "lookup" else self._sources.get(node, node.args)
        return seen

    def is_smooth(self, value: Expr) -> bool:
        return not self._smooth.isdisjoint(self._behind(value))

    def numbers_at_steps(self) -> list[bytes | float]:
        """Those that bear on a comparison or a rounding of values which are not smooth."""
        found = list[bytes | float]()
        for test in (each for each in postorder(self._roots, is_known) if each.op in _STEPS and not each.known):
            if self._smooth.isdisjoint(behind := self._behind(test)):
                found += [
                    x.data.values.tobytes() if x.value is None else x.value
                    for x in behind
                    if x.known or x.op == "lookup"
                ]
        return sorted(found, key=repr)
