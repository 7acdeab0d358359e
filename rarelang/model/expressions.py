"""Checks an expression of the tree, and gives its value."""

from __future__ import annotations

import functools
import math
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rarelang.errors import ModelError, Span, nearest
from rarelang.ir.expr import FALSE, INF, TRUE, Expr, apply, constant, number, select, variable
from rarelang.ir.graph import substitute, variables
from rarelang.ir.maths import PI, equal
from rarelang.model import functions, imports, indexing, margins, reductions
from rarelang.model.arguments import Given, as_array
from rarelang.model.broadcasting import check_each, mapped, stacked
from rarelang.model.compound_laws import DISTRIBUTIONS
from rarelang.model.context import Context, as_scalar, as_size
from rarelang.model.data_calls import read_data
from rarelang.model.distributions import Distribution
from rarelang.model.long_arrays import (
    LongArray,
    Value,
    elements_of,
    is_value,
)
from rarelang.model.model import STEADY, Cause, Reading, Stop
from rarelang.model.tensors import describe, elementwise, scalar
from rarelang.support.records import record
from rarelang.syntax import tree
from rarelang.syntax.habits import OTHER_SPELLINGS

LATEST_TIME = 1e15

_CONSTANTS = {"inf": INF, "pi": PI, "true": TRUE, "false": FALSE}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "%": "mod", "^": "pow"}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "ne"}
COST_OF_A_NODE = 10  # in elements: checking a node takes about as long as computing ten
_NOT_YET = "is not known yet here: it depends on how the path goes on"


@record
class Callee:
    """A model's own `fn` or `dist`."""

    call: Callable[[Context, Sequence[Given], Span], Any]
    terms: int  # about how many a call writes out


def evaluate(context: Context, node: tree.Node) -> Any:
    """An array, a distribution, a list of distributions, a string or a tuple of strings."""
    match node:
        case tree.Number():
            return scalar(constant(node.value))
        case tree.String():
            return node.text
        case tree.Name():
            return _name(context, node)
        case tree.Vector():
            return _vector(context, node)
        case tree.Call() if node in context.work.invariants:
            return _invariant(context, node)
        case tree.Call():
            return _call(context, node)
        case tree.Index():
            return indexing.read(context, value_of(context, node.base), subscripts_of(context, node.subscripts))
        case tree.Prefix():
            return _prefix(context, node)
        case tree.Choice():
            return _choice(context, node)
        case tree.Reading():
            return _reading(context, node)
        case tree.Chain() if node.operators[0] in ("and", "or"):
            return _connected(context, node)
        case tree.Chain() if node.operators[0] in _COMPARISONS:
            return _compared(context, node)
        case tree.Chain():
            value = value_of(context, node.operands[0])
            for operator, operand in zip(node.operators, node.operands[1:], strict=True):
                value = arithmetic(context, operator, value, value_of(context, operand), node.span)
            return value
        case tree.Conditional():
            raise ModelError("given can stand only in a query", node.span, "write estimate m = expect(X given B)")
    raise ModelError("a slice can stand only inside [ ]", node.span)


def value_of(context: Context, node: tree.Node) -> Value:
    value = evaluate(context, node)
    if isinstance(value, str | tuple):
        raise ModelError("expected a number here, not text", node.span)
    if not is_value(value):
        raise ModelError("a distribution is not a number", node.span, f"draw from it first: x ~ {node.span.text}")
    size = value.cost if isinstance(value, LongArray) else value.size
    context.work.spend(COST_OF_A_NODE + (0 if isinstance(node, tree.Name) else size), node.span)
    return value


def number_of(context: Context, node: tree.Node) -> Expr:
    return number(as_scalar(value_of(context, node), node.span))


def condition_of(context: Context, node: tree.Node) -> Expr:
    return context.condition(as_scalar(value_of(context, node), node.span, "one condition"), node.span)


def distribution_of(context: Context, node: tree.Node) -> Distribution:
    value = evaluate(context, node)
    if not isinstance(value, Distribution):
        raise ModelError("expected a distribution after ~", node.span, "to give a value, write = in place of ~")
    return value


def subscripts_of(context: Context, nodes: Sequence[tree.Node]) -> list[indexing.Subscript]:
    def end(node: tree.Node | None) -> int | None:
        return None if node is None else as_size(value_of(context, node), node.span, "the end of a slice")

    return [
        (slice(end(n.start), end(n.stop)) if isinstance(n, tree.Slice) else value_of(context, n), n.span) for n in nodes
    ]


def arithmetic(context: Context, operator: str, left: Value, right: Value, span: Span) -> Value:
    if operator == "·":
        if left.shape and right.shape:
            raise ModelError("between vectors, a dot has two meanings", span, "write @ for the dot product, or *")
        operator = "*"
    if operator == "@":
        return reductions.matrix_product(context, left, right, span)
    return mapped(context, functools.partial(apply, _ARITHMETIC[operator]), [left, right], span)


def unknown_name(context: Context, name: tree.Name, candidates: Sequence[str]) -> ModelError:
    if any(name.name in scope.expired for scope in context.scope.chain()):
        hint = f"give it a value before the block (let {name.name} = 0), or in every branch"
        return ModelError(f"{name.name} exists only inside the block that made it", name.span, hint)
    if name.name in context.work.estimates:
        hint = "for the mean beyond a quantile, write shortfall(X, q); for arithmetic, estimate r = a / b"
        return ModelError(f"{name.name} is an estimate, and no path can read it", name.span, hint)
    line = context.work.later_names.get(name.name)
    if line is not None and context.depth:
        return ModelError(f"{name.name} is not declared before this function, and there is no recursion", name.span)
    if line is not None and line >= name.span.line:
        return ModelError(f"{name.name} is used before it is declared, on line {line}", name.span)
    hint = "write pi" if name.name == "π" else nearest(name.name, candidates)
    if name.name[-1] in "²³⁴⁵⁶⁷⁸⁹" and name.name[:-1] in candidates:
        hint = f"write {name.name[:-1]}^{unicodedata.digit(name.name[-1])}"
    return ModelError(f"unknown name {name.name}", name.span, hint)


def _name(context: Context, node: tree.Name) -> Any:
    name, binding = node.name, context.scope.find(node.name)
    if name in _CONSTANTS:
        return scalar(_CONSTANTS[name])
    if name == "time":
        return _state(context, node, scalar(context.work.clock))
    if binding is None:
        if name in functions.NAMES or name in DISTRIBUTIONS:
            raise ModelError(f"{name} needs its arguments", node.span, f"write {name}(...)")
        raise unknown_name(context, node, [*context.scope.visible(), *_CONSTANTS, "time"])
    binding.used = True
    match binding.kind:
        case "walk" if context.place == "step":
            hint = f"to read it, declare it as latent {name}"
            raise ModelError(f"the step may add to the walk {name}, but not read it", node.span, hint)
        case "walk" | "latent":
            return _state(context, node, binding.value)
        case "stop" | "event" | "outcome":
            if context.place in ("step", "start", "function"):
                raise ModelError(f"{name} {_NOT_YET}", node.span)
            for check in binding.checks:
                context.code.check(check.failed, check.message, check.values, check.span, check.hint)
        case "fn" | "dist":
            raise ModelError(f"{name} needs its arguments", node.span, f"write {name}(...)")
    return binding.value


def as_it_stands(var: Expr) -> Expr:
    return var


def _state(context: Context, node: tree.Name, value: Value) -> Value:
    if context.place == "function":
        raise ModelError(f"a function cannot read {node.name}", node.span, "pass it as an argument")
    if context.read_state is None and context.place == "stop":
        hint = "to look back, keep the earlier value in a latent"
        raise ModelError(f"the time after at cannot depend on the running value of {node.name}", node.span, hint)
    if context.read_state is None:
        stops = [each.var.data for each in context.work.observers if isinstance(each, Stop)]
        when = "0" if context.place == "start" else stops[0] if stops else "100"
        hint = "compare a stop, as in tau <= 100" if node.name == "time" else f"say when, as in {node.name} at {when}"
        raise ModelError(f"{node.name} changes with time", node.span, hint)
    if context.read_state is as_it_stands:
        return value
    if isinstance(value, np.ndarray):
        return elementwise(context.read_state, [value], node.span)
    state = {var: context.read_state(var) for var in variables(value.element) if var in context.work.initial}
    return LongArray(value.shape, substitute(value.element, state)) if state else value


def _reading(context: Context, node: tree.Reading) -> Value:
    if context.place in ("step", "function"):
        hint = "keep the earlier value in a latent" if context.place == "step" else "pass the value as an argument"
        raise ModelError(f"at cannot stand in a {context.place}", node.span, hint)
    work = context.work
    if isinstance(node.time, tree.Name) and node.time.name == "steady" and context.scope.find("steady") is None:
        if context.place != "query":
            raise ModelError("only a query can read the long run", node.span)
        time = STEADY
    else:
        time = number_of(replace(context, read_state=None) if context.place == "stop" else context, node.time)
    if time.value == math.inf:
        raise ModelError("time inf never comes", node.time.span, "read the value at a step or at a stop")
    is_named = time is STEADY or any(each.var is time for each in work.observers if isinstance(each, Stop))
    if work.is_continuous and not is_named:
        context.require(time >= 0, "a time must be from 0 on, but this is {}", [time], node.time.span)
    elif not is_named:
        message = "a time must be a whole number of steps, from 0 on, but this is {}"
        context.require_whole(time, 0, LATEST_TIME if time.known else math.inf, message, node.time.span)
    if context.place == "start" and time.value != 0:
        raise ModelError(f"this value {_NOT_YET}", node.span)

    def read(source: Expr) -> Expr:
        if source is work.clock and time.known:
            return time
        if time.value == 0:
            return work.initial[source]
        for each in work.observers:
            if isinstance(each, Reading) and each.source is source and _is_same_time(each.time, time):
                return each.var
        when = node.time.span.text if len(node.time.span.text) < 20 else "t"
        work.observers.append(Reading(variable(f"{source.data} at {when}"), source, time, node.span))
        return work.observers[-1].var

    place = "start" if context.place == "start" else "reading"
    return value_of(replace(context, place=place, read_state=read), node.value)


def _is_same_time(one: Expr, other: Expr) -> bool:
    return one is other or (one.known and equal(one, other) is TRUE)


def reads_the_path(context: Context, value: Value) -> bool:
    observed = {each.var for each in context.work.observers}
    return bool(observed) and not observed.isdisjoint(variables(*elements_of(value)))


def _vector(context: Context, node: tree.Vector) -> Any:
    if not node.items:
        raise ModelError("a vector needs at least one element", node.span)
    items = [evaluate(context, item) for item in node.items]
    if all(isinstance(item, str) for item in items):
        return tuple(items)
    if any(isinstance(item, Distribution) for item in items):
        return [_as_distribution(item, each.span) for item, each in zip(items, node.items, strict=True)]
    for item, item_node in zip(items, node.items, strict=True):
        if as_array(item, item_node.span).shape != items[0].shape:
            message = f"this is {describe(item.shape)}, but the first element is {describe(items[0].shape)}"
            raise ModelError(message, item_node.span)
    return stacked(context, items, node.span)


def _as_distribution(value: Any, span: Span) -> Distribution:
    """Among distributions, a number is the law that always gives it."""
    if isinstance(value, Distribution):
        return value
    fixed = as_array(value, span)
    return Distribution(lambda context, name: fixed)


def _invariant(context: Context, node: tree.Call) -> Any:
    """It is worked out again if it needs a check, which holds only under the guard of its turn."""
    if (value := context.work.invariants[node]) is None:
        before, value = len(context.code.statements), _call(context, node)
        context.work.invariants[node] = value if len(context.code.statements) == before else None
    return value


def _call(context: Context, node: tree.Call) -> Any:
    name = node.callee.name
    own = context.scope.find_callee(name)
    if own is None and name not in functions.NAMES and name not in DISTRIBUTIONS:
        raise unknown_callee(context, node.callee)
    arguments = [Given(each.keyword, evaluate(context, each.value), each.value.span) for each in node.arguments]
    if own is not None:
        context.work.foresee(own.value.terms, node.span)
        return own.value.call(context, arguments, node.span)
    if name in DISTRIBUTIONS:
        return DISTRIBUTIONS[name](name, arguments, node.span)
    if name in functions.OF_LAWS:
        return margins.call(name, context, node.span, arguments)
    if name == "data":
        return read_data(context, arguments, node.span)
    return functions.call(name, context, node.span, arguments)


def unknown_callee(context: Context, callee: tree.Name) -> ModelError:
    name, span = callee.name, callee.span
    if (
        name in ("prob", "expect", "quantile", "shortfall", "contribution", "derivative")
        and name not in context.work.later_names
    ):
        return ModelError(f"{name}(...) must be a whole estimate", span, f"write estimate name = {name}(...)")
    if name == "first":
        return ModelError("first(...) must be a whole stop", span, "write stop name = first(...)")
    if context.scope.find(name) is not None:
        return ModelError(f"{name} is not a function", span, f"to index it, write {name}[...]; to multiply, write *")
    if name not in context.work.later_names:
        module = imports.module_that_defines(name)
        hint = f"add import {module} above" if module else OTHER_SPELLINGS.get(name)
        if hint:
            return ModelError(f"unknown name {name}", span, hint)
    own = [each for each, binding in context.scope.visible().items() if binding.kind in ("fn", "dist")]
    return unknown_name(context, callee, [*own, *functions.NAMES, *DISTRIBUTIONS])


def _conditions(context: Context, node: tree.Node) -> Value:
    return mapped(context, lambda item: context.condition(item, node.span), [value_of(context, node)], node.span)


def _prefix(context: Context, node: tree.Prefix) -> Value:
    if node.operator == "not":
        return mapped(context, Expr.__invert__, [_conditions(context, node.operand)], node.span)
    return mapped(
        context, Expr.__neg__ if node.operator == "-" else number, [value_of(context, node.operand)], node.span
    )


def _connected(context: Context, node: tree.Chain) -> Value:
    """An operand that the ones before it make irrelevant may be undefined."""
    is_and = node.operators[0] == "and"
    connect = Expr.__and__ if is_and else Expr.__or__
    result: Value = scalar(TRUE if is_and else FALSE)
    causes: list[Cause] = []
    for operand in node.operands:
        with context.code.under(_guard(result, is_and)):
            side = _conditions(context, operand)
            result = mapped(context, connect, [result, side], node.span)
        if not (is_and or isinstance(side, LongArray) or side.ndim):
            inner = context.work.causes.get(side.item()) if isinstance(operand, tree.Chain) else None
            causes += inner or [Cause(operand.span.text, side.item())]
    if causes and isinstance(result, np.ndarray) and not result.ndim and result.item().op == "or":
        context.work.causes[result.item()] = tuple(causes)
    return result


def _guard(condition: Value, wanted: bool) -> Expr:
    """Where a condition is as wanted. A vector of conditions guards nothing."""
    if isinstance(condition, LongArray) or condition.ndim:
        return TRUE
    return condition.item() if wanted else ~condition.item()


def _compared(context: Context, node: tree.Chain) -> Value:
    """`a < x < b` means `a < x and x < b`."""
    values = [value_of(context, operand) for operand in node.operands]
    for value, operand in zip(values, node.operands, strict=True):
        check_each(context, functools.partial(context.require_defined, span=operand.span), [value], node.span)
    result: Value = scalar(TRUE)
    for operator, left, right in zip(node.operators, values, values[1:], strict=False):
        pair = [right, left] if operator.startswith(">") else [left, right]
        holds = mapped(context, functools.partial(apply, _COMPARISONS[operator]), pair, node.span)
        result = mapped(context, Expr.__and__, [result, holds], node.span)
    return result


def _choice(context: Context, node: tree.Choice) -> Any:
    condition = _conditions(context, node.condition)
    if not condition.ndim and _guard(condition, True).known:
        taken, other = (node.chosen, node.otherwise) if _guard(condition, True).value else (node.otherwise, node.chosen)
        with context.code.under(FALSE):
            evaluate(context, other)  # for its errors of name and shape
        return evaluate(context, taken)
    branches = []
    for branch, wanted in ((node.chosen, True), (node.otherwise, False)):
        with context.code.under(_guard(condition, wanted)):
            branches.append(evaluate(context, branch))
    if not condition.ndim and all(isinstance(branch, Distribution) for branch in branches):
        return _either_distribution(_guard(condition, True), branches, node.span)
    chosen, otherwise = as_array(branches[0], node.chosen.span), as_array(branches[1], node.otherwise.span)
    return mapped(context, select, [condition, chosen, otherwise], node.span)


def _either_distribution(condition: Expr, branches: list[Distribution], span: Span) -> Distribution:
    def draw(context: Context, name: str) -> Value:
        drawn = []
        for guard, branch in zip((condition, ~condition), branches, strict=True):
            with context.code.under(guard):
                drawn.append(branch.draw(context, name))
        return mapped(context, select, [scalar(condition), *drawn], span)

    return Distribution(draw)
