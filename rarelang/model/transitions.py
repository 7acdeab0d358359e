"""Checks a `transitions` block: each rate with what it changes, and the speeds at which walks flow."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import INF, TRUE, ZERO, Expr, constant, outcome, select
from rarelang.ir.graph import postorder, substitute, variables
from rarelang.ir.maths import equal, is_finite
from rarelang.ir.statements import Check
from rarelang.model import blocks
from rarelang.model.context import Context
from rarelang.model.expressions import condition_of, number_of
from rarelang.model.mentions import descendants, names_in
from rarelang.model.model import Jumps, Transition
from rarelang.model.scope import Binding
from rarelang.model.tensors import scalar
from rarelang.syntax import tree

_SHOWN = 6  # variables of the state, in the error for a bad rate
_BAD_RATE = "a rate must be finite and not negative"


def _naming(message: str, shown: Sequence[Expr]) -> str:
    return f"{message}, but is {{}}" + " where " * bool(shown) + ", ".join(f"{var.data} = {{}}" for var in shown)


def rate_check(rate: Expr, span: Span) -> Check:
    shown = variables(rate)[:_SHOWN]
    return Check(~((rate >= 0) & (rate < INF)), _naming(_BAD_RATE, shown), (rate, *shown), span)


def jumps_of(context: Context, node: tree.Transitions, state: Mapping[Binding, Sequence[Expr]]) -> Jumps:
    reader = _Reader(state)
    reader.read(context, node.body)
    if not (reader.transitions or reader.flows):
        raise ModelError("these transitions hold no rate and no flow", node.span, "add one, as in rate 2 { x += 1 }")
    return Jumps(tuple(reader.transitions), reader.flows, context.code.block, reader.wait, reader.choice, node.span)


def _invariant_calls(loop: tree.For) -> list[tree.Node]:
    """Those in its rates that read nothing of a turn, such as a sum over all the components."""
    inside = list(descendants(loop))
    own = {each.name.name for each in inside if isinstance(each, tree.For | tree.Definition)}
    rates = (part for each in inside if isinstance(each, tree.Rate) for part in (each.value, each.condition) if part)
    calls = (each for part in rates for each in descendants(part) if isinstance(each, tree.Call))
    return [each for each in calls if own.isdisjoint(names_in(each))]


class _Reader:
    def __init__(self, state: Mapping[Binding, Sequence[Expr]]) -> None:
        self._state = state
        self._variables = {var for own in state.values() for var in own}
        self._read: dict[Expr, list[Expr]] = {}  # the first few variables under each node, since many rates share a sum
        self.wait, self.choice = outcome("wait"), outcome("jump")  # which come before the draws of any body
        self.transitions, self.flows = list[Transition](), dict[Expr, Expr]()

    def read(self, context: Context, nodes: Sequence[tree.Node]) -> None:
        for node in nodes:
            try:
                match node:
                    case tree.Rate():
                        self._rate(context, node)
                    case tree.Flow():
                        self._flow(context, node.update)
                    case tree.For():
                        self._loop(context, node)
                    case _:
                        blocks.run(context, [node])
            except ModelError as error:
                raise error.reached_from(node.span) from None

    def _loop(self, context: Context, node: tree.For) -> None:
        turns = blocks.turns_of(context, node)
        context.work.spend(len(turns), node.values.span)
        invariants = context.work.invariants
        calls = [each for each in _invariant_calls(node) if each not in invariants]
        invariants |= dict.fromkeys(calls)
        for turn in turns:
            inner = context.nested()
            inner.scope.declare(node.name, Binding("index", scalar(constant(turn)), node.name.span))
            self.read(inner, node.body)
        for each in calls:
            del invariants[each]

    def _require_steady(self, context: Context, what: str, nodes: Sequence[tree.Node | None]) -> None:
        """It must stay as it is from one jump to the next."""
        for name in (each for node in nodes if node for each in descendants(node) if isinstance(each, tree.Name)):
            if (binding := context.scope.find(name.name)) is not None and binding.kind == "walk":
                raise ModelError(
                    f"{what} cannot read the walk {name.name}", name.span, f"declare it as latent {name.name}"
                )

    def _in_state(self, context: Context, value: Expr, holds: Expr, message: str, span: Span) -> None:
        roots, read = (value, context.code.guard), self._read
        for node in postorder(roots, lambda node: node.known or node in read):
            if node not in read:
                own = [node] if node in self._variables or node is context.work.clock else []
                own += [] if node.known else [var for arg in node.args for var in read[arg]]
                read[node] = sorted(dict.fromkeys(own), key=lambda var: var is not context.work.clock)[:_SHOWN]
        shown = list(dict.fromkeys(var for root in roots for var in read[root]))
        if context.work.clock in set(shown):
            raise ModelError(
                f"{message.partition(' must')[0]} cannot depend on time", span, "let a latent hold the phase"
            )
        context.require(holds, _naming(message, shown[:_SHOWN]), [value, *shown[:_SHOWN]], span)

    def _changes(self, context: Context, statements: Sequence[tree.Node]) -> dict[Expr, Expr]:
        before = {binding: binding.value for binding in context.scope.visible().values()}
        blocks.run(context, statements)
        changes: dict[Expr, Expr] = {}
        for binding, old in before.items():
            new, binding.value = binding.value, old
            if new is not old and binding not in self._state:
                hint = "to let it change, declare it as a latent"
                raise ModelError("a jump cannot change a let of the transitions", statements[0].span, hint)
            if new is not old:
                is_changed = np.fromiter(map(operator.is_not, old.flat, new.flat), bool, old.size)
                changes |= zip(old.ravel()[is_changed], new.ravel()[is_changed], strict=True)
        return changes

    def _rate(self, context: Context, node: tree.Rate) -> None:
        self._require_steady(context, "a rate", [node.value, node.condition])
        is_enabled = TRUE if node.condition is None else condition_of(context, node.condition)
        with context.code.under(is_enabled):
            rate = number_of(context, node.value)
            before = len(context.code.statements)
            self._in_state(context, rate, (rate >= 0) & (rate < INF), _BAD_RATE, node.value.span)
            check = next((each for each in context.code.statements[before:] if isinstance(each, Check)), None)
        inner = context.inside().nested()
        with inner.code.under(equal(self.choice, len(self.transitions))):
            changes = self._changes(inner, node.body)
        self.transitions.append(Transition(select(is_enabled, rate, 0), inner.code.block, changes, node.span, check))

    def _flow(self, context: Context, node: tree.Update) -> None:
        binding = context.scope.find(node.name.name)
        if binding is not None and binding.kind != "walk":
            raise ModelError(
                f"only a walk can flow, and {node.name.name} is none",
                node.name.span,
                f"declare it as walk {node.name.name}",
            )
        if node.operator not in ("+=", "-="):
            raise ModelError("a flow is written with += or -=", node.span)
        self._require_steady(context, "a flow", [node.value])
        for var, value in self._changes(context, [node]).items():
            speed = substitute(value, {var: ZERO})
            self._in_state(context, speed, is_finite(speed), "a flow must be finite", node.value.span)
            self.flows[var] = self.flows.get(var, ZERO) + speed
