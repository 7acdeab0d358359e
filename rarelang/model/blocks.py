"""Runs the statements of a step or of a `dist` on expressions, which leaves each variable as a formula."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rarelang.errors import ModelError
from rarelang.ir.expr import TRUE, Expr, apply, constant, select
from rarelang.model import indexing
from rarelang.model.broadcasting import common_shape, mapped
from rarelang.model.context import Context, as_size
from rarelang.model.expressions import (
    condition_of,
    distribution_of,
    evaluate,
    subscripts_of,
    unknown_name,
    value_of,
)
from rarelang.model.long_arrays import LONG, LongArray, Value, as_numbers, elements_of, is_value, written_out
from rarelang.model.loops import keep_as_loop
from rarelang.model.mentions import descendants
from rarelang.model.scope import Binding, Scope
from rarelang.model.tensors import describe, scalar
from rarelang.syntax import tree

_CHANGEABLE = ("local", "latent", "walk")
_COMBINATIONS: dict[str, Callable[[Expr, Expr], Expr]] = {
    "=": lambda old, new: new,
    "~": lambda old, new: new,
    "+=": lambda old, new: apply("add", old, new),
    "-=": lambda old, new: apply("sub", old, new),
    "*=": lambda old, new: apply("mul", old, new),
    "/=": lambda old, new: apply("div", old, new),
}


class _Exit(NamedTuple):
    """A `return`, and the paths that have reached it."""

    taken: Expr
    value: Value
    node: tree.Node


def run(context: Context, statements: Sequence[tree.Node]) -> Value | None:
    """Returns the value of `return`, if there is one."""
    leaving = _run(context, statements)
    if leaving is not None and not _always_returns(statements):
        raise ModelError("one branch returns a value and the other does not", leaving.node.span)
    return None if leaving is None else leaving.value


def _run(context: Context, statements: Sequence[tree.Node]) -> _Exit | None:
    earlier: _Exit | None = None
    for statement in statements:
        context.work.spend(1, statement.span)
        try:
            with context.code.under(TRUE if earlier is None else ~earlier.taken):
                later = _statement(context, statement)
        except ModelError as error:
            raise error.reached_from(statement.span) from None
        if later is None:
            continue
        if earlier is not None:
            value = _merge(context, earlier.taken, earlier.value, later.value, statement)
            later = _Exit(earlier.taken | later.taken, value, statement)
        if _always_returns([statement]):
            return later._replace(taken=TRUE)
        earlier = later
    return earlier


def _statement(context: Context, node: tree.Node) -> _Exit | None:
    match node:
        case tree.Definition():
            value = evaluate(context, node.value)
            if is_value(value):
                value = context.work.named(node.name.name, value)
            _declare_local(context, node.name, value)
        case tree.Update():
            _update(context, node)
        case tree.If():
            return _branch(context, node)
        case tree.For():
            _loop(context, node)
        case tree.Return() if context.place == "function":
            return _Exit(TRUE, value_of(context, node.value), node)
        case _:
            raise ModelError("this statement belongs at the top level of a dist", node.span)
    return None


def _always_returns(statements: Sequence[tree.Node]) -> bool:
    return any(
        isinstance(each, tree.Return)
        or (isinstance(each, tree.If) and _always_returns(each.chosen) and _always_returns(each.otherwise))
        for each in statements
    )


def _declare_local(context: Context, name: tree.Name, value: object) -> None:
    outer = context.scope.find(name.name)
    if outer is not None and context.place == "step" and outer.kind in _CHANGEABLE:
        hint = f"to change it, write {name.name} = ..."
        raise ModelError(f"{name.name} is already declared, on line {outer.span.line}", name.span, hint)
    context.scope.declare(name, Binding("local", value, name.span))


def _update(context: Context, node: tree.Update) -> None:
    name, binding = node.name.name, context.scope.find(node.name.name)
    is_plain_draw = node.operator == "~" and not node.subscripts
    shadows = (
        binding is None or binding.kind in ("fn", "dist") or (context.place == "function" and binding.kind != "local")
    )
    if is_plain_draw and shadows:
        _declare_local(context, node.name, distribution_of(context, node.value).draw(context, name))
        return
    if binding is None:
        error = unknown_name(context, node.name, list(context.scope.visible()))
        hint = error.hint or f"for a new local, write let {name} = ...; for state, declare latent {name} above"
        raise ModelError(error.message, error.span, hint)
    _require_changeable(context, node, binding)
    subscripts = subscripts_of(context, node.subscripts)
    old = indexing.read(context, binding.value, subscripts) if subscripts else binding.value
    if node.operator == "~":
        new = distribution_of(context, node.value).draw(context, name)
    else:
        new = value_of(context, node.value)
    combine = _COMBINATIONS[node.operator]
    shape = new.shape if node.operator in ("=", "~") else common_shape([old, new], node.span)
    if shape != old.shape and (new.ndim or node.operator == "~"):
        hint = f"add size = {old.shape[0]}" if node.operator == "~" and old.ndim == 1 and not new.ndim else ""
        raise ModelError(
            f"{name} holds {describe(old.shape)} here, and cannot take {describe(new.shape)}", node.span, hint
        )
    if subscripts:
        whole = indexing.write(context, binding.value, subscripts, new, combine)
    else:
        context.work.spend(old.cost if isinstance(old, LongArray) else old.size, node.span)
        whole = new if node.operator in ("=", "~") and new.ndim else mapped(context, combine, [old, new], node.span)
    binding.value = (
        whole if binding.kind == "local" or not any(x.is_bool for x in elements_of(new)) else as_numbers(whole)
    )


def _require_changeable(context: Context, node: tree.Update, binding: Binding) -> None:
    name = node.name.name
    if binding.kind == "walk" and node.operator not in ("+=", "-=") and context.place == "step":
        raise ModelError(f"the walk {name} changes only by += or -=", node.span, f"or declare it as latent {name}")
    is_changeable = binding.kind == "local" or (binding.kind in _CHANGEABLE and context.place == "step")
    if not is_changeable or not is_value(binding.value):
        is_global = binding.kind in ("param", "let", "draw") and context.place == "step"
        hint = f"to let it change, declare it as latent {name}" if is_global else "make a new local with let"
        raise ModelError(f"{name}, from line {binding.span.line}, cannot change here", node.name.span, hint)


def _branch(context: Context, node: tree.If) -> _Exit | None:
    """Runs both sides, and merges what they leave."""
    condition = condition_of(context, node.condition)
    before = {binding: binding.value for binding in context.scope.visible().values() if binding.kind in _CHANGEABLE}
    sides = []
    for guard, statements in ((condition, node.chosen), (~condition, node.otherwise)):
        inner = context.nested()
        with context.code.under(guard):
            leaving = _run(inner, statements)
        sides.append((leaving, {binding: binding.value for binding in before}, inner.scope))
        for binding, value in before.items():
            binding.value = value
    (first, chosen, chosen_scope), (second, otherwise, otherwise_scope) = sides
    for binding in before:
        if chosen[binding] is not otherwise[binding]:
            binding.value = _merge(context, condition, chosen[binding], otherwise[binding], node)
    _keep_locals(context, node, condition, chosen_scope, otherwise_scope)
    if first is not None and second is not None:
        value = _merge(context, condition, first.value, second.value, node)
        return _Exit(select(condition, first.taken, second.taken), value, node)
    if first is not None:
        return _Exit(condition & first.taken, first.value, node)
    return None if second is None else _Exit(~condition & second.taken, second.value, node)


def _keep_locals(context: Context, node: tree.If, condition: Expr, chosen: Scope, otherwise: Scope) -> None:
    """A local outlives the `if` when every branch that goes on has made it."""
    for scope in (chosen, otherwise):
        context.scope.expired.update(scope.bindings, scope.expired)
    if _always_returns(node.chosen) or _always_returns(node.otherwise):
        context.scope.bindings.update((otherwise if _always_returns(node.chosen) else chosen).bindings)
        return
    for name, one in chosen.bindings.items():
        other = otherwise.bindings.get(name)
        if other is not None and is_value(one.value) and is_value(other.value):
            merged = _merge(context, condition, one.value, other.value, node)
            context.scope.bindings[name] = Binding("local", context.work.named(name, merged), one.span)


def _merge(context: Context, condition: Expr, chosen: Value, otherwise: Value, node: tree.Node) -> Value:
    if chosen.shape != otherwise.shape:
        raise ModelError(f"one branch gives {describe(chosen.shape)}, the other {describe(otherwise.shape)}", node.span)
    return mapped(context, select, [scalar(condition), chosen, otherwise], node.span)


def turns_of(context: Context, node: tree.For) -> range:
    call = node.values
    if not (isinstance(call, tree.Call) and call.callee.name == "range" and 1 <= len(call.arguments) <= 3):
        raise ModelError("a loop runs over a range", call.span, f"write for {node.name.name} in range(k)")
    ends = [as_size(value_of(context, each.value), each.span, "the range of a loop") for each in call.arguments]
    if ends[2:] == [0] or max(map(abs, ends)) > 2**53:
        raise ModelError("this range never ends", call.span)
    return range(*ends)


def _loop(context: Context, node: tree.For) -> None:
    call, turns = node.values, turns_of(context, node)

    def make_turn(outer: Context, index: Expr) -> None:
        inner = outer.nested()
        inner.scope.declare(node.name, Binding("index", scalar(index), node.name.span))
        if _run(inner, node.body) is not None:
            raise ModelError("return cannot stand inside a loop", node.span)
        context.scope.expired.update(inner.scope.bindings)

    written = {each.name.name for each in descendants(node) if isinstance(each, tree.Update)}
    changeable = {
        name: each for name in sorted(written) if (each := context.scope.find(name)) and each.kind in _CHANGEABLE
    }
    if keep_as_loop(context, changeable, turns, make_turn, node.span):
        return
    for binding in changeable.values() if len(turns) >= LONG else ():  # each turn would add to every element's formula
        binding.value = written_out(binding.value, node.span)
    context.work.spend(len(turns), call.span)
    cheapest = math.inf
    for done, turn in enumerate(turns):
        if done > 1:
            context.work.foresee(cheapest * (len(turns) - done), call.span)
        before = context.work.expanded
        make_turn(context, constant(turn))
        cheapest = min(cheapest, context.work.expanded - before)
