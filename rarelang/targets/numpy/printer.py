"""A kernel's stages as Python functions, under the model's own names.

Nothing of a model reaches the source except as an identifier that is checked here, a string literal made by `repr`,
or a comment with its line breaks removed.
"""

from __future__ import annotations

import builtins
import keyword
import math
import re
import unicodedata
from collections import ChainMap, Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from rarelang.ir.expr import TRUE, Expr, Table
from rarelang.ir.graph import postorder, variables
from rarelang.ir.operations import IN_NUMPY
from rarelang.ir.statements import Assign, Block, Check, Load, Loop, Noise, Statement, Store, expressions
from rarelang.kernel.program import Kernel, Stage
from rarelang.targets.numpy import harness, splitting, taping

_ATOM, _POWER, _SIGN, _PRODUCT, _SUM, _AND, _OR, _COMPARISON = range(8)
_INFIX = {
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "pow": ("**", _POWER),
    "lt": ("<", _COMPARISON),
    "le": ("<=", _COMPARISON),
    "eq": ("==", _COMPARISON),
    "ne": ("!=", _COMPARISON),
    "and": ("&", _AND),
    "or": ("|", _OR),
}
_VARIATES = {
    "uniform": "uniform(rng, n)",
    "normal": "rng.standard_normal(n)",
    "exponential": "rng.standard_exponential(n)",
    "path": "np.arange(n, dtype=float)",
}
_LONGEST_PHRASE = 70
_STAGES = ("start", "step", "finish")
_OF_THE_MODULE = ("estimate", "ESTIMATES", "MODEL", "PARAMS", "unpack", "base64", "zlib", "special")
_RESERVED = {
    *keyword.kwlist,
    *dir(builtins),
    *dir(harness),
    *dir(splitting),
    *dir(taping),
    *_STAGES,
    *_OF_THE_MODULE,
    "rng",
    "n",
}

Phrase = tuple[str, int]  # source text, and how loosely it binds


def comment(text: str) -> str:
    return ("# " + "".join(letter if letter.isprintable() else " " for letter in text)).rstrip()


def literal(value: Any) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "np.nan" if math.isnan(value) else "np.inf" if value > 0 else "-np.inf"


class Names:
    def __init__(self, taken: set[str]) -> None:
        self._taken = taken
        self._uses: Counter[str] = Counter()

    def fresh(self, wish: str) -> str:
        stem = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", wish)).strip("_")
        if not stem.isidentifier():
            stem = re.sub(r"\W", "", f"x_{stem}", flags=re.ASCII)
        stem = f"{stem}_" if stem in _RESERVED else stem
        name = stem
        while name in self._taken or name in _RESERVED:
            self._uses[stem] += 1
            name = f"{stem.rstrip('_')}_{self._uses[stem] + 1}"
        self._taken.add(name)
        return name

    def nested(self) -> Names:
        return Names(set(self._taken))


class Printer:
    """Prints the kernels of one module. They share its constants and tables."""

    def __init__(self, kernels: list[Kernel]) -> None:
        self.names = Names(set())
        self.constants: dict[Expr, str] = {}
        self.tables: dict[Table, str] = {}
        self.checks: dict[tuple[str, str], Check] = {}  # by place and message
        self.columns: dict[Expr, str] = {}  # of the kernel printed last
        self.uses_scipy = False
        # Names at the top of the module are settled first, so that no local hides one.
        for kernel in kernels:
            stages = (kernel.start, kernel.step, kernel.finish)
            for node in postorder([root for stage in stages for root in _roots(stage)], _is_printed_as_value):
                if node.op == "lookup" and node.data not in self.tables:
                    self.tables[node.data] = self.names.fresh(node.data.name)
                name = node.data if node.op == "const" else kernel.names.get(node) if node.op != "lookup" else None
                if node.known and name and node not in self.constants and not node.is_bool:
                    self.constants[node] = self.names.fresh(name)

    def functions(self, kernel: Kernel, suffix: str = "") -> dict[str, tuple[str, str]]:
        """The name and the source of each stage."""
        titles = {stage: self.names.fresh(f"{stage}_{suffix}") if suffix else stage for stage in _STAGES}
        names = self.names.nested()
        self.columns = {var: names.fresh(var.data) for var in kernel.start.results}
        outputs = {var: name for name, var in kernel.outputs.items() if not var.known}
        self.columns |= {var: outputs[var] for var in kernel.finish.results}
        return {
            stage: (title, _Function(self, kernel, names.nested()).source(title, stage))
            for stage, title in titles.items()
        }


def _roots(stage: Stage) -> list[Expr]:
    return [*expressions(stage.body), *stage.results.values()]


def _is_printed_as_value(node: Expr) -> bool:
    """Python's floats raise an error where NumPy's give inf or NaN."""
    return node.value is not None and not math.isfinite(node.value)


class _Function:
    def __init__(self, printer: Printer, kernel: Kernel, names: Names) -> None:
        self._printer, self._kernel, self._names = printer, kernel, names
        self._lines: list[str] = []
        self._indent = "    "
        self._phrases: ChainMap[Expr, Phrase] = ChainMap(
            {node: (name, _ATOM) for node, name in printer.constants.items()}
        )
        self._uses: Counter[Expr] = Counter()

    def source(self, title: str, which: str) -> str:
        stage: Stage = getattr(self._kernel, which)
        columns, roots = self._printer.columns, _roots(stage)
        self._uses.update([*roots, *(arg for node in postorder(roots) for arg in node.args)])
        inputs = [var for var in variables(*roots) if var in self._kernel.start.results]
        self._phrases.update({var: (columns[var], _ATOM) for var in inputs})
        if which == "start":
            self._names = self._printer.names.nested()
        self._block(stage.body)
        results = {columns[var]: self._text(value) for var, value in stage.results.items()}
        if which == "finish":
            for name, var in self._kernel.outputs.items():
                if var.known or var in self._kernel.start.results:
                    inputs += [] if var.known else [var]
                    results[name] = literal(float(var)) if var.known else columns[var]
        self._put("return {")
        self._lines += [f"        {name!r}: {text}," for name, text in results.items()]
        self._put("}")
        parameters = ["rng", "n", *(columns[var] for var in inputs), *(["**_"] if which != "start" else [])]
        return "\n".join([f"def {title}({', '.join(parameters)}):", *self._lines])

    def _put(self, line: str, note: str = "") -> None:
        self._lines.append(f"{self._indent}{line}{'  ' + comment(note) if note else ''}")

    def _define(self, node: Expr, wish: str, text: str, note: str = "") -> None:
        name = self._names.fresh(wish)
        self._put(f"{name} = {text}", note)
        self._phrases[node] = (name, _ATOM)

    def _text(self, root: Expr) -> str:
        phrases = self._phrases
        for node in postorder([root], lambda node: node in phrases or _is_printed_as_value(node)):
            if node in phrases:
                continue
            text, _ = phrases[node] = self._phrase(node)
            name = self._kernel.names.get(node)
            is_shared = self._uses[node] > 1 and (not node.known or len(text) > 20)
            if node.args and (name or is_shared or (len(text) > _LONGEST_PHRASE and node is not root)):
                self._define(node, name or ("test" if node.is_bool else "term"), text)
        return phrases[root][0]

    def _phrase(self, node: Expr) -> Phrase:
        if node.is_bool and node.known:
            return f"np.{bool(node.value)}_", _ATOM
        if node.op == "const" or _is_printed_as_value(node):
            text = literal(float(node))
            return text, _SIGN if text.startswith("-") else _ATOM
        args = [self._phrases[arg] for arg in node.args]
        listed = ", ".join(text for text, _ in args)
        if node.op in _INFIX:
            return self._infix(node, *args)
        match node.op:
            case "neg" | "not":
                return f"{'-' if node.op == 'neg' else '~'}{_wrapped(args[0], _POWER)}", _SIGN
            case "number":
                return f"1.0 * {_wrapped(args[0], _ATOM)}", _PRODUCT
            case "lookup":
                table, shape = self._printer.tables[node.data], node.data.values.shape
                if node.known and all(0 <= float(i) < size for i, size in zip(node.args, shape, strict=True)):
                    return f"{table}[{', '.join(str(int(float(i))) for i in node.args)}]", _ATOM
                return f"entry({table}, {listed})", _ATOM
        self._printer.uses_scipy |= node.op not in IN_NUMPY
        return f"np.{IN_NUMPY[node.op]}({listed})" if node.op in IN_NUMPY else f"special.{node.op}({listed})", _ATOM

    def _infix(self, node: Expr, left: Phrase, right: Phrase) -> Phrase:
        symbol, binding = _INFIX[node.op]
        if symbol.startswith("<") and node.args[0].known:
            symbol, left, right = symbol.replace("<", ">"), right, left
        loosest_left = binding - 1 if binding in (_POWER, _COMPARISON) else binding
        return f"{_wrapped(left, loosest_left)} {symbol} {_wrapped(right, binding - 1)}", binding

    def _block(self, statements: Block) -> None:
        for statement in statements:
            if isinstance(statement, Assign):
                text = self._text(statement.value)
                text = f"np.full(n, {text})" if statement.value.known else text
                self._define(statement.target, statement.target.data, text, statement.note)
            elif isinstance(statement, Noise):
                self._noise(statement)
            elif isinstance(statement, Load):
                self._define(
                    statement.target, statement.target.data, f"load({statement.space!r}, {self._text(statement.cell)})"
                )
            elif isinstance(statement, Store):
                self._put(f"store({statement.space!r}, {', '.join([self._text(each) for each in statement.reads()])})")
            elif isinstance(statement, Check):
                self._check(statement)
            else:
                assert isinstance(statement, Loop)
                self._loop(statement)

    def _check(self, check: Check) -> None:
        place = f"{Path(check.span.file).name}:{check.span.line}:{check.span.column}"
        self._printer.checks[place, check.message] = check
        arguments = [self._text(check.failed), repr(place), repr(check.message), *map(self._text, check.values)]
        self._put(f"check({', '.join(arguments)})")

    def _noise(self, noise: Noise) -> None:
        args = [self._text(arg) for arg in noise.args]
        if args and noise.guard is not TRUE:
            args = [f"np.where({self._text(noise.guard)}, {arg}, 0)" for arg in args]
        text = _VARIATES.get(noise.kind) or f"{noise.kind}({', '.join(['rng', 'n', *args])})"
        self._define(
            noise.target,
            {"uniform": "u", "normal": "z", "exponential": "e", "path": "path"}.get(noise.kind, "variate"),
            text,
        )

    def _loop(self, loop: Loop) -> None:
        for each in loop.carried:
            self._define(each.var, each.var.data, f"np.zeros(n) + {self._text(each.initial)}")
        index, going = self._names.fresh(loop.index.data), loop.going
        is_counted = going.op == "lt" and going.args[0] is loop.index and going.args[1].known
        self._put(f"for {index} in {f'turns({self._text(going.args[1])})' if is_counted else 'turns()'}:")
        outer_indent, self._indent = self._indent, self._indent + "    "
        self._phrases = self._phrases.new_child({loop.index: (index, _ATOM)})
        mask = self._names.fresh("repeating")
        if not is_counted:
            self._put(f"{mask} = {self._text(going)}")
            self._put(f"if not np.any({mask}):")
            self._put("    break")
            self._phrases[going] = (mask, _ATOM)
        self._block(loop.body if is_counted else tuple(_guarded(each, going) for each in loop.body))
        names = [self._phrases[each.var][0] for each in loop.carried]
        updates = [self._text(each.next) for each in loop.carried]
        if not is_counted:
            updates = [f"np.where({mask}, {new}, {old})" for new, old in zip(updates, names, strict=True)]
        if names:
            self._put(f"{', '.join(names)} = {', '.join(updates)}")
        self._phrases, self._indent = self._phrases.parents, outer_indent


def _guarded(statement: Statement, going: Expr) -> Statement:
    """A statement of a loop, with its effects limited to the paths that are still repeating."""
    match statement:
        case Check():
            return replace(statement, failed=going & statement.failed)
        case Noise() | Store():
            return replace(statement, guard=going & statement.guard)
        case Loop():
            return replace(statement, going=going & statement.going)
    return statement


def _wrapped(phrase: Phrase, loosest: int) -> str:
    return phrase[0] if phrase[1] <= loosest else f"({phrase[0]})"
