"""Checks what each `estimate` asks for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np

from rarelang.errors import ModelError, nearest
from rarelang.ir.expr import TRUE, Expr, number, variable
from rarelang.ir.graph import variables
from rarelang.ir.maths import equal, is_finite, total
from rarelang.ir.params import assume
from rarelang.ir.statements import Builder, Check
from rarelang.model.broadcasting import check_each
from rarelang.model.context import Context, as_scalar
from rarelang.model.expressions import condition_of, number_of, reads_the_path, value_of
from rarelang.model.long_arrays import LongArray, MustWriteOut, Value, as_numbers, element_at, written_out
from rarelang.model.long_run import in_the_long_run, require_walks
from rarelang.model.mentions import descendants, names_in
from rarelang.model.model import Composite, Query
from rarelang.model.reductions import flattened
from rarelang.model.scope import Binding, Scope
from rarelang.model.storage import fold_of
from rarelang.model.tensors import element_name, tensor
from rarelang.syntax import tree

_GROWTH = "long_run_rate"
_FORMS = {
    "prob": "prob(A)",
    "expect": "expect(X)",
    "quantile": "quantile(X, 0.99)",
    "shortfall": "shortfall(X, 0.99)",
    "contribution": "contribution(Y, X, 0.99)",
    "derivative": "derivative(p, capital)",
    _GROWTH: "long_run_rate(W)",
}
_MOST_RESULTS = 20_000  # of one estimate


class Estimates:
    """`aside(place)` is a context with checks of its own, and `of_kind` gives the latents or the walks."""

    def __init__(
        self,
        start: Context,
        aside: Callable[[str], Context],
        of_kind: Callable[[str], set[Expr]],
        parameters: Mapping[str, Any],
    ) -> None:
        self._start, self._work, self._aside, self._of_kind = start, start.work, aside, of_kind
        self._parameters, self.queries, self.composites = parameters, dict[str, Query](), dict[str, Composite]()

    def read(self, node: tree.Estimate) -> None:
        name, call = node.name.name, node.value
        if name in self._work.estimates:
            raise ModelError(f"there is already an estimate called {name}", node.name.span)
        if isinstance(call, tree.Call) and call.callee.name in _FORMS:
            (self._derivative if call.callee.name == "derivative" else self._query)(node, call, _arguments(call))
        else:
            self._derived(node)
        self._work.estimates[name] = self.composites[name].shape if name in self.composites else ()

    def _query(self, node: tree.Estimate, call: tree.Call, arguments: list[tree.Node]) -> None:
        name, word = node.name.name, call.callee.name
        context = self._aside("stop" if word == _GROWTH else "query")
        level = self._level(word, arguments.pop()) if word in ("quantile", "shortfall", "contribution") else 0.0
        conditions = [each.condition for each in arguments if isinstance(each, tree.Conditional)]
        if len(conditions) > 1:
            raise ModelError("a query has one condition", conditions[1].span, "join conditions with and")
        *parts, last = (each.value if isinstance(each, tree.Conditional) else each for each in arguments)
        given = condition_of(context, conditions[0]) if conditions else TRUE
        with context.code.under(given):
            vector = as_numbers(value_of(context, (parts or [last])[0])) if word in ("expect", "contribution") else None
            if vector is not None and not (vector.ndim or parts):
                subject, vector = as_scalar(vector, last.span), None
            elif vector is None or parts:
                subject = condition_of(context, last) if word == "prob" else number_of(context, last)
            others, width = ((), 0) if vector is None else self._elements(context, vector, (parts or [last])[0])
            if vector is not None and not parts:
                subject = others[0] if width else total(map(abs, others))
            context.require_defined(subject, last.span)
            if word not in ("prob", "quantile"):
                _require_finite(context, subject, last)
        kind = cast(
            Literal["prob", "expect", "quantile"], "quantile" if level else "prob" if word == "prob" else "expect"
        )
        checks = tuple(each for each in context.code.statements if isinstance(each, Check))
        causes = self._work.causes.get(subject, ()) if kind == "prob" else ()
        query = Query(name, kind, subject, node.span, given, level, checks, causes, others=others, width=width)
        query = replace(query, checks=(), long_run="growth") if word == _GROWTH else query
        query = self.queries[name] = in_the_long_run(query, self._work.observers, self._of_kind("latent"))
        if query.long_run and self._work.keeps_arrays and self._work.loop_spans:
            raise MustWriteOut(node.span)
        if word == _GROWTH:
            require_walks(query, self._of_kind("walk"))
        if vector is not None or word == "shortfall":
            self.composites[name] = Composite(name, cast(Any, word), node.span, () if vector is None else vector.shape)

    def _elements(self, context: Context, value: Value, node: tree.Node) -> tuple[tuple[Expr, ...], int]:
        """As `Query.others` and `Query.width`. A long array of time 0 stays one."""
        if value.size > _MOST_RESULTS:
            raise ModelError(f"this asks for {value.size:,} results, and the limit is {_MOST_RESULTS:,}", node.span)
        if type(value) is not LongArray or reads_the_path(context, value):
            items = tuple(map(number, written_out(value, node.span).flat))
            check_each(
                context, lambda item: _require_finite(context, item, node), [tensor(items, [len(items)])], node.span
            )
            return items, 0
        flat, span = flattened(value, node.span), node.span
        sizes = fold_of(context, "sum", lambda k: abs(element_at(flat, [k], span)), value.size, span)
        _require_finite(context, sizes, node)
        return (sizes, fold_of(context, "keep", lambda k: element_at(flat, [k], span), value.size, span)), value.size

    def _level(self, word: str, node: tree.Node) -> float:
        level = (stated := number_of(self._start, node)).value
        if level is None or not 0 < level < 1:
            raise ModelError(f"the level of a {word} must be a fixed number between 0 and 1", node.span)
        assume([equal(stated, level)])
        return level

    def _of_results(self, node: tree.Node) -> Value:
        """Where an estimate and a value of the model have one name, it stands for the estimate."""
        scope, results = Scope(self._start.scope), set[Expr]()
        for name in self._work.estimates.keys() & names_in(node):
            shape = self._work.estimates[name]
            own = [variable(element_name(name, index)) for index in np.ndindex(shape)]
            scope.bindings[name], results = Binding("let", tensor(own, shape), node.span), results | set(own)
        value = written_out(value_of(replace(self._aside("query"), scope=scope, code=Builder()), node), node.span)
        read = variables(*value.flat)
        if not read or not results.issuperset(read):
            hint = "write prob(A), expect(X) or quantile(X, q), or arithmetic on earlier estimates"
            raise ModelError(f"{node.span.text} is not a query", node.span, hint)
        return as_numbers(value)

    def _derived(self, node: tree.Estimate) -> None:
        call, name = node.value, node.name.name
        for inner in (each for each in descendants(call) if isinstance(each, tree.Call) and each.callee.name in _FORMS):
            word = inner.callee.name
            if self._start.scope.find_callee(word) is None:
                hint = f"write estimate a = {word}(...) first, and then use a"
                raise ModelError(f"{word}(...) must be a whole estimate", inner.callee.span, hint)
        if isinstance(call, tree.Call) and self._work.estimates.keys().isdisjoint(names_in(call)):
            hint = nearest(call.callee.name, _FORMS) or "write prob(A), expect(X) or quantile(X, q)"
            raise ModelError(f"{call.callee.name} is not a query", call.callee.span, hint)
        formula = as_scalar(self._of_results(call), call.span)
        inputs = tuple(var.data for var in variables(formula))
        self.composites[name] = Composite(name, "derived", node.span, inputs=inputs, formula=formula)

    def _derivative(self, node: tree.Estimate, call: tree.Call, arguments: list[tree.Node]) -> None:
        (of, param), name = arguments, node.name.name
        is_result = self._work.estimates.keys() & names_in(of) and as_scalar(self._of_results(of), of.span).op == "var"
        if not is_result:
            hint = "write estimate p = prob(...) first, and then derivative(p, capital)"
            raise ModelError("a derivative is of an earlier estimate, by its name", of.span, hint)
        if not isinstance(param, tree.Name) or param.name not in self._parameters:
            hint = nearest(param.span.text, self._parameters) or "declare it with param; a vector is taken whole"
            raise ModelError(f"{param.span.text} is not a param", param.span, hint)
        shape, inputs = np.shape(self._parameters[param.name]), (self._of_results(of).item().data,)  # type: ignore[union-attr]
        self.composites[name] = Composite(name, "derivative", node.span, shape, inputs, param=param.name)


def _require_finite(context: Context, value: Expr, node: tree.Node) -> None:
    context.require(is_finite(value), "this value is {} on some path, so it has no finite mean", [value], node.span)


def _arguments(call: tree.Call) -> list[tree.Node]:
    word, form = call.callee.name, _FORMS[call.callee.name]
    wanted, found = form.count(",") + 1, [each.value for each in call.arguments]
    if len(found) == wanted - 1 and form.endswith("0.99)"):
        raise ModelError(f"{word} needs a level", call.callee.span, f"write {form}")
    if len(found) > wanted == 1:
        raise ModelError(f"{word} takes one argument", found[1].span, "join conditions with and")
    if len(found) != wanted or any(each.keyword for each in call.arguments):
        hint = "to compare, write ==" if word == "prob" and found else f"write {form}"
        raise ModelError(f"{word} takes {wanted} argument{'s' * (wanted > 1)}, without names", call.span, hint)
    if wanted > 1 and isinstance(found[-1], tree.Conditional):
        raise ModelError(
            "the condition comes before the level", found[-1].span, f"write {form.replace(', 0', ' given B, 0')}"
        )
    return found
