"""Checks a file's declarations in order, and assembles the model."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.ir.expr import Array, Expr, Param, constant, variable
from rarelang.ir.externs import Functions
from rarelang.ir.graph import reads
from rarelang.ir.statements import Block, Builder, Carried, Check
from rarelang.model import blocks, definitions, externs, imports, mentions
from rarelang.model.broadcasting import stays_long
from rarelang.model.context import Context, Workspace, numeric
from rarelang.model.estimates import Estimates
from rarelang.model.expressions import (
    as_it_stands,
    condition_of,
    distribution_of,
    evaluate,
    number_of,
    reads_the_path,
    value_of,
)
from rarelang.model.long_arrays import (
    LARGEST_DRAW,
    LongArray,
    MustWriteOut,
    Value,
    as_numbers,
    is_value,
    numbers_of,
    of_table,
    require_room,
    written_out,
)
from rarelang.model.long_run import is_steady
from rarelang.model.model import Jumps, Model, Stop
from rarelang.model.parameters import checked_overrides
from rarelang.model.scheduling import scheduled
from rarelang.model.scope import Binding, Scope
from rarelang.model.storage import Layout, columns_of
from rarelang.model.tensors import element_name, scalar, tensor
from rarelang.support import budget, cache
from rarelang.syntax import tree
from rarelang.syntax.parser import parse
from rarelang.syntax.source import Source


def elaborate(
    source: Source,
    overrides: Mapping[str, Any],
    folder: Path,
    *,
    keeps_arrays: bool = True,
    functions: Functions | None = None,
) -> Model:
    """`folder` is where imports of files start from. Long arrays stay so, unless the model needs their scalars."""
    opened: dict[Path, Any] = {}  # so that a file is read once

    def checked(keeps_arrays: bool) -> Model:
        work = Workspace(
            folders={source.name: folder}, opened=opened, keeps_arrays=keeps_arrays, functions=functions or Functions()
        )
        work.is_continuous = is_continuous
        checker = _Checker(work, folder, checked_overrides(overrides, declarations, source.name, work), {}, ())
        checker.run(declarations)
        return checker.model(source)

    @functools.cache
    def in_scalars() -> Model | None:
        try:
            with budget.uncounted():
                return checked(False)
        except ModelError:
            return None

    declarations = parse(source)
    is_continuous = any(isinstance(each, tree.Transitions) for each in declarations)
    try:
        model = checked(keeps_arrays and not is_continuous)
    except MustWriteOut as need:
        try:
            return checked(False)
        except ModelError as error:
            if "the limit is" not in error.message and "written out" not in error.message:
                raise
            (span,) = need.args
            raise ModelError(
                f"this needs the model's arrays element by element, and then {error.message}", span
            ) from None
    return replace(model, written_out=in_scalars) if model.has_plates and not is_continuous else model


def _checks(code: Builder) -> tuple[Check, ...]:
    return tuple(each for each in code.statements if isinstance(each, Check))


class _Checker:
    def __init__(
        self,
        work: Workspace,
        folder: Path,
        overrides: Mapping[str, Array],
        modules: dict[Path, Scope],
        importing: tuple[Path, ...],
    ) -> None:
        self._work, self._folder, self._overrides = work, folder, overrides
        self._modules, self._importing = modules, importing
        self._standard = Scope()
        self._imported = Scope(self._standard)
        self.scope = Scope(self._imported)  # a file's own names hide those of other files, which hide standard ones
        self._start = Context(work, self.scope, work.start, "start")
        self._state: dict[Binding, list[Expr]] = {}  # the variables of each latent and walk
        self._step: Block | None = None
        self._jumps: Jumps | None = None
        self._next: dict[Expr, Expr] = {}
        self._parameters: dict[str, Any] = {}
        self._defaults: dict[str, Expr] = {}
        self._estimates = Estimates(self._start, self._aside, self._of_kind, self._parameters)
        self._links: list[Expr] = []
        self._score: Expr | None = None
        self._left_out: set[str] = set()  # an imported model's draws and state, and what reads them

    def run(self, declarations: tuple[tree.Node, ...]) -> None:
        if not self._importing:
            named = [
                each.name
                for each in declarations
                if isinstance(each, tree.Definition | tree.Fn | tree.Dist | tree.Extern)
            ]
            self._work.later_names = {name.name: name.span.line for name in reversed(named)}
        for declaration in declarations:
            try:
                self._declare(declaration)
            except ModelError as error:
                raise error.reached_from(declaration.span) from None
            except RecursionError:
                raise ModelError("this is nested too deeply", declaration.span) from None

    def model(self, source: Source) -> Model:
        file = source.name
        if not self._estimates.queries:
            raise ModelError("the model asks for nothing", Span(file), "add a line such as: estimate p = prob(...)")
        work = self._work
        model = Model(
            file=file,
            parameters=self._parameters,
            clock=work.clock,
            start=self._start.code.block,
            step=self._step or (),
            state=tuple(
                Carried(var, initial, var if self._jumps else self._next.get(var, var))
                for var, initial in work.initial.items()
            ),
            observers=tuple(each for each in work.observers if not is_steady(each)),
            queries=self._estimates.queries,
            estimates=tuple(work.estimates),
            composites=self._estimates.composites,
            links=tuple(self._links),
            score=self._score,
            names=work.names,
            textbook=work.textbook,
            warnings=tuple(dict.fromkeys([*work.warnings, *self._warnings()])),
            values=self._random_values(),
            places={name: binding.span for name, binding in self.scope.bindings.items()},
            files=tuple(work.files),
            defaults=self._defaults,
            content=cache.key_of(file, source.text, work.inputs),
            jumps=self._jumps,
            has_sealed=work.has_sealed,
            meter=work.functions.meter if work.functions.is_used else None,
        )
        if self._jumps is not None:
            from rarelang.model.components.lumping import lumped
            from rarelang.model.jump_chain import as_jump_chain

            latents = self._of_kind("latent")
            if (few := lumped(model, [var for var in work.initial if var in latents])) is None:
                return as_jump_chain(model)
            return replace(as_jump_chain(few), written_out=functools.cache(lambda: as_jump_chain(model)))
        return scheduled(model, work.loop_spans) if work.loop_spans and work.keeps_arrays else model

    def _random_values(self) -> dict[str, Expr]:
        steady = {each.var for each in self._work.observers if is_steady(each)}
        return {
            element_name(name, index): item
            for name, binding in self.scope.bindings.items()
            if binding.kind in ("draw", "let", "latent", "walk", "stop") and isinstance(binding.value, np.ndarray)
            for index, item in np.ndenumerate(binding.value)
            if not item.known and not (steady and reads(item, steady))
        }

    def _warnings(self) -> list[str]:
        found = []
        for name, binding in self.scope.bindings.items():
            if binding in self._state and all(self._next.get(v, v) is v for v in self._state[binding]):
                found.append(binding.span.describe("warning", f"no step changes {name}"))
            elif binding.kind in ("param", "draw") and not binding.used:
                found.append(binding.span.describe("warning", f"{name} is never used"))
        return found

    def _aside(self, place: str) -> Context:
        """A context whose checks are kept apart from those of time 0."""
        reader = as_it_stands if place in ("step", "stop") else None
        return replace(self._start, code=Builder(), place=place, read_state=reader, keeps_only_checks=place != "step")

    def _declare(self, node: tree.Node) -> None:
        match node:
            case tree.Fn() | tree.Dist():
                if not self._importing:
                    mentions.require_known_names(replace(self._start, depth=1), node)
                definitions.define(node, self.scope)
            case tree.Extern():
                externs.declare(node, self._start)
            case tree.Import():
                self._import(node)
            case tree.Definition() if self._importing and not self._is_constant(node):
                self._left_out.add(node.name.name)
            case tree.Definition():
                getattr(self, f"_{node.keyword}")(node)
            case _ if self._importing:
                pass  # a whole model may be imported for the sake of its functions
            case tree.Step():
                self._declare_step(node)
            case tree.Transitions():
                self._declare_transitions(node)
            case tree.Estimate():
                self._estimates.read(node)
            case tree.Hint() if node.keyword == "link":
                context = self._aside("stop")
                links = (written_out(value_of(context, each), each.span) for each in node.values)
                self._links += [item for each in links for item in numeric(each).flat]
            case tree.Hint():
                if self._score is not None:
                    raise ModelError("a model has at most one score", node.span)
                self._score = number_of(self._aside("stop"), node.values[0])

    def _is_constant(self, node: tree.Definition) -> bool:
        return node.keyword in ("param", "let") and self._left_out.isdisjoint(mentions.names_in(node.value))

    def _bind(self, node: tree.Definition, kind: str, value: Any, checks: tuple[Check, ...] = ()) -> None:
        self.scope.declare(node.name, Binding(kind, value, node.name.span, checks))

    def _param(self, node: tree.Definition) -> None:
        name = node.name.name
        is_replaced_data = name in self._overrides and "data" in mentions.names_in(node.value)  # its file may be absent
        stated = None if is_replaced_data else value_of(self._start, node.value)
        default = self._overrides[name] if stated is None else numbers_of(stated)
        if default is None:
            raise ModelError(f"the param {name} depends on a draw", node.value.span, f"write let {name} = ...")
        values = self._overrides.get(name, default)
        if np.isnan(values).any():
            raise ModelError(f"{name} is undefined (not a number)", node.value.span)
        self._parameters[name] = values.tolist()
        self._work.inputs.append((name, values.shape, hashlib.sha256(values.tobytes()).hexdigest()))
        if values.ndim:
            self._bind(node, "param", of_table(self._work.table(values, name)))
            return
        if name not in self._overrides and isinstance(stated, np.ndarray) and stated.item().is_parametric:
            self._defaults[name] = stated.item()
        # The params of an imported file cannot be set, so they are plain numbers.
        self._bind(node, "param", scalar(constant(float(values), name if self._importing else Param(name))))

    def _let(self, node: tree.Definition) -> None:
        context, name = self._aside("query"), node.name.name
        value = evaluate(context, node.value)
        if is_value(value) and reads_the_path(context, value):
            self._bind(node, "outcome", self._work.named(name, value), _checks(context.code))
            return
        self._start.code.statements.extend(context.code.statements)
        if isinstance(value, np.ndarray):
            is_literal = not value.ndim and value.item().op == "const" and not value.item().is_bool
            is_literal = is_literal and not value.item().is_parametric
            value = scalar(constant(value.item().value, name)) if is_literal else self._work.named(name, value)
        elif isinstance(value, LongArray):
            value = self._work.named(name, value)
        self._bind(node, "let", value)

    def _draw(self, node: tree.Definition) -> None:
        self._bind(node, "draw", self._drawn(node))

    def _drawn(self, node: tree.Definition) -> Value:
        return distribution_of(self._start, node.value).draw(self._start, node.name.name)

    def _latent(self, node: tree.Definition) -> None:
        self._declare_state(node, "latent", value_of(self._start, node.value))

    def _latent_draw(self, node: tree.Definition) -> None:
        self._declare_state(node, "latent", self._drawn(node))

    def _walk(self, node: tree.Definition) -> None:
        self._declare_state(node, "walk", value_of(self._start, node.value))

    def _declare_state(self, node: tree.Definition, kind: str, initial: Value) -> None:
        name, initial = node.name.name, as_numbers(initial)
        state: Value
        if isinstance(initial, LongArray) and stays_long(self._start, [initial]):
            require_room(initial.shape, node.span, LARGEST_DRAW)
            starts = columns_of(self._start, initial, node.span)
            own = [variable(name) for _ in starts]
            state = Layout(initial.shape).array(own)
        else:
            starts = list(written_out(initial, node.value.span).flat)
            own = [variable(element_name(name, index)) for index in np.ndindex(initial.shape)]
            state = tensor(own, initial.shape)
        self._work.initial.update(zip(own, starts, strict=True))
        self._bind(node, kind, state)
        self._state[self.scope.bindings[name]] = own

    def _declare_step(self, node: tree.Step) -> None:
        if self._work.is_continuous:
            raise ModelError("a model has a step or transitions, but not both", node.span)
        if self._step is not None:
            raise ModelError("a model has at most one step", node.span, "put all the statements in the first")
        state = {each: each.value for each in self._state}
        context = self._aside("step").nested()
        blocks.run(context, node.body)
        self._step = context.code.block
        self.scope.expired.update(context.scope.bindings)
        for binding, before in state.items():
            after, binding.value = binding.value, before
            if isinstance(before, np.ndarray):
                self._next.update(zip(before.flat, written_out(after, node.span).flat, strict=True))
            elif after is not before:
                self._next.update(zip(self._state[binding], columns_of(context, after, node.span), strict=True))

    def _declare_transitions(self, node: tree.Transitions) -> None:
        from rarelang.model.transitions import jumps_of

        if self._jumps is not None:
            raise ModelError("a model has at most one block of transitions", node.span, "put them all in the first")
        self._jumps = jumps_of(self._aside("step").nested(), node, self._state)
        self._next = {var: value for each in self._jumps.transitions for var, value in each.changes.items()}
        self._next |= self._jumps.flows  # only so that no warning says that they never change

    def _of_kind(self, kind: str) -> set[Expr]:
        return {var for binding, own in self._state.items() if binding.kind == kind for var in own}

    def _stop(self, node: tree.Definition) -> None:
        context, var = self._aside("stop"), variable(node.name.name)
        condition = condition_of(context, node.value)
        self._work.observers.append(Stop(var, condition, _checks(context.code)))
        self._work.whole.update([var] * (not self._work.is_continuous))
        if any(is_steady(each) and reads(condition, {each.var}) for each in self._work.observers):
            raise ModelError("only a query can read the long run", node.value.span)
        self._bind(node, "stop", scalar(var))

    def _event(self, node: tree.Definition) -> None:
        context = self._aside("query")
        condition = scalar(condition_of(context, node.value))
        self._bind(node, "event", self._work.named(node.name.name, condition), _checks(context.code))

    def _import(self, node: tree.Import) -> None:
        path, source = imports.read_module(node, self._folder)
        if path in self._importing:
            raise ModelError(f"{path.name} imports itself, directly or through other files", node.module.span)
        if path not in self._modules:
            module = _Checker(self._work, path.parent, {}, self._modules, (*self._importing, path))
            self._work.inputs.append((source.name, source.text))
            self._work.files.append(path)
            self._work.folders[source.name] = path.parent
            module.run(parse(source))
            self._modules[path] = module.scope
        for name, binding in self._modules[path].bindings.items():
            is_shared = binding.kind in ("fn", "dist")
            scope = self._imported if isinstance(node.module, tree.String) else self._standard
            if is_shared and scope.bindings.setdefault(name, binding) is not binding:
                other = scope.bindings[name].span.file
                raise ModelError(f"{name} is also imported from {other}", node.module.span)
