"""`extern fn`: a function that the caller supplies. A model names no code, and can run only what it is handed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rarelang.errors import ModelError, Span, nearest
from rarelang.ir.expr import apply
from rarelang.ir.maths import isnan
from rarelang.model.arguments import Given, bind
from rarelang.model.context import Context, numeric
from rarelang.model.expressions import Callee
from rarelang.model.long_arrays import Value
from rarelang.model.scope import Binding
from rarelang.model.tensors import element_name, scalar
from rarelang.syntax import tree

_SHOWN = 8  # numbers of the input, in an error


def declare(node: tree.Extern, start: Context) -> None:
    label, names, functions = node.name.name, [each.name for each in node.parameters], start.work.functions
    for each in (each for each in node.parameters if each.default is not None or names.count(each.name) > 1):
        raise ModelError("the arguments of an extern fn have names of their own, and no defaults", each.span)
    if not callable(functions.supplied.get(label)):
        public = [name for name, each in functions.supplied.items() if callable(each)]
        hint = nearest(label, public) or f'pass --functions FILE.py, or functions={{"{label}": f}} in Python'
        raise ModelError(f"no function was supplied for the extern fn {label}", node.name.span, hint)

    def call(context: Context, arguments: Sequence[Given], span: Span) -> Value:
        bound = bind(label, names, arguments, span)
        inputs = [numeric(bound[name].tensor) for name in names]
        operation = functions.operation(label, names, [each.shape for each in inputs], node.name.span)
        value = apply(operation, context.code.guard, *(item for each in inputs for item in each.flat))
        items = [
            (element_name(x, at), item)
            for x, own in zip(names, inputs, strict=True)
            for at, item in np.ndenumerate(own)
        ]
        where = ", ".join(f"{name} = {{}}" for name, _ in items[:_SHOWN]) + ", ..." * (len(items) > _SHOWN)
        context.require(~isnan(value), f"{label} returned NaN at {where}", [x for _, x in items[:_SHOWN]], span)
        return scalar(value)

    start.scope.declare(node.name, Binding("fn", Callee(call, 1), node.name.span))
