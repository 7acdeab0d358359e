"""Expressions as NumPy code. A value gets a line of its own if it has a name, or is used twice and takes some work."""

from __future__ import annotations

from collections import ChainMap, Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from rarelang.ir.expr import ONE, ZERO, Array, Expr, Table
from rarelang.ir.externs import Extern
from rarelang.ir.graph import variables
from rarelang.ir.operations import IN_NUMPY
from rarelang.targets.numpy.idioms import Idiom, idiom_at
from rarelang.targets.numpy.layout import Line
from rarelang.targets.numpy.names import Names, literal

ATOM, _POWER, SIGN, _PRODUCT, _SUM, _AND, _OR, _COMPARISON = range(8)
_INFIX = {
    **{"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT), "pow": ("**", _POWER)},
    **{"lt": ("<", _COMPARISON), "le": ("<=", _COMPARISON), "eq": ("==", _COMPARISON), "ne": ("!=", _COMPARISON)},
    **{"and": ("&", _AND), "or": ("|", _OR)},
}
_LONGEST = 100  # characters of a part of an expression, beyond which it gets a line of its own
_BRIEF = 34  # and up to which one that is used twice may be written twice

Phrase = tuple[str, int]  # source text, and how loosely it binds


def _wrapped(phrase: Phrase, loosest: int) -> str:
    return phrase[0] if phrase[1] <= loosest else f"({phrase[0]})"


class Phrasing:
    """For the body of one function. `known` are the phrases of what it takes from outside."""

    def __init__(
        self, names: Names, known: Mapping[Expr, str], tables: Mapping[Table, str], labels: Mapping[Expr, str]
    ) -> None:
        self.names, self.lines, self.block = names, list[Line](), tuple[int, ...]()
        self.phrases: ChainMap[Expr, Phrase] = ChainMap({node: (name, ATOM) for node, name in known.items()})
        self.variates: dict[Expr, str] = {}  # that are drawn where they are used: the call, with {} for its size
        self.repeats_calls = False  # a short one is written again, and gets no line of its own
        self._tables, self._labels = tables, labels
        self._idioms: dict[Expr, Idiom | None] = {}
        self._uses: Counter[Expr] = Counter()
        self._vectors: dict[tuple[Expr, ...], str] = {}  # that have a name
        self._awaited: dict[Expr, tuple[str, Array]] = {}  # by each element: an array to make when one is first needed
        self._rows: dict[Expr, int] = {}  # the index of each sum, and its length

    def put(self, targets: Sequence[str], code: str, note: str = "", *, is_update: bool = False) -> None:
        self.lines.append(Line(self.block, list(targets), code, note, is_update))

    def define(self, node: Expr, wish: str, code: str, note: str = "") -> None:
        self.put([name := self.names.fresh(wish)], code, note)
        self.phrases[node] = (name, ATOM)

    def adopt(self, name: str, nodes: Array) -> None:
        """An array that is there already."""
        for place, node in np.ndenumerate(nodes):
            self._awaited.pop(node, None)
            if not node.known and (node not in self.phrases or node.op != "var"):
                self.phrases[node] = (f"{name}[{', '.join(map(str, place))}]", ATOM)
        if not self.block:
            rows = {name: nodes} if nodes.ndim == 1 else {f"{name}[{k}]": row for k, row in enumerate(nodes)}
            self._vectors |= {tuple(row): text for text, row in rows.items()}

    def expect(self, wish: str, nodes: Array) -> None:
        for node in nodes.flat:
            if node.args and not node.known:
                self._awaited.setdefault(node, (wish, nodes))

    def uses(self, node: Expr) -> int:
        return self._uses[node]

    def _parts(self, node: Expr) -> tuple[Expr, ...]:
        if node not in self._idioms:
            self._idioms[node] = idiom_at(node) if node.args else None
        return idiom.args if (idiom := self._idioms[node]) else node.args

    def count(self, roots: Iterable[Expr]) -> None:
        """Takes note of what will be printed."""
        waiting = list(roots)
        while waiting:
            self._uses[node := waiting.pop()] += 1
            if self._uses[node] == 1 and node not in self.phrases:
                waiting += self._parts(node)
                if node.op == "integral":
                    self.over_rows(*node.data[:2])

    def over_rows(self, index: Expr, size: int) -> None:
        if index not in self._rows:
            self._rows[index] = size
            self.define(index, "row", f"np.arange({literal(size)})")

    def text(self, root: Expr) -> str:
        return self.phrase(root)[0]

    def phrase(self, root: Expr) -> Phrase:
        phrases, waiting = self.phrases, [root]
        while waiting:
            if (node := waiting[-1]) in self._awaited and node not in phrases:
                self._make(*self._awaited[node])
            if node in phrases:
                waiting.pop()
            elif missing := [part for part in self._parts(node) if part not in phrases]:
                waiting += reversed(missing)
            else:
                parts = self._parts(node)
                text, _ = phrases[node] = self._combined(node, [phrases[part] for part in parts])
                if parts and (label := self._label(node, text, is_root=node is root)):
                    self.define(node, label, text)
        return phrases[root]

    def _label(self, node: Expr, text: str, *, is_root: bool) -> str | None:
        is_brief = (
            len(text) <= _BRIEF
            and "rng" not in text
            and (node.known or text.count("(") <= (node.op == "lookup" or self.repeats_calls))
        )
        if node in self._labels and (self._uses[node] > 1 or not self._labels[node].startswith("before_")):
            return self._labels[node]
        if (self._uses[node] > 1 and not is_brief) or (len(text) > _LONGEST and not is_root):
            return f"{self._tables[node.data]}_entry" if node.op == "lookup" else "test" if node.is_bool else "term"
        return None

    def _combined(self, node: Expr, parts: Sequence[Phrase]) -> Phrase:
        """The operation of `node` on those parts."""
        if node in self.variates:
            return self.variates[node].format("n_paths"), ATOM
        if node.op == "var":
            raise KeyError(f"{node.data} is read before it is set")
        if not node.args:
            text = f"np.{bool(node.value)}_" if node.is_bool else literal(float(node))
            return text, SIGN if text.startswith("-") else ATOM
        idiom, own = self._idioms[node], self._parts(node)
        if node.op in _INFIX or node.op in ("lookup", "min", "max") or (idiom and idiom.function != "pick"):
            parts = [
                (literal(float(x), may_be_int=True), p[1]) if p[0] == literal(x.value or 0) else p
                for x, p in zip(own, parts, strict=True)
            ]
        listed = ", ".join(text for text, _ in parts)
        if idiom and idiom.function == "pick":
            return f"pick({parts[0][0]}, {self.listed(own[1:], [text for text, _ in parts[1:]])})", ATOM
        if idiom:
            return f"{idiom.function}({listed})", ATOM
        if node.op in _INFIX:
            return _infix(node, *parts)
        match node.op:
            case "neg" | "not":
                return f"{'-' if node.op == 'neg' else '~'}{_wrapped(parts[0], _POWER)}", SIGN
            case "number":
                return f"1.0 * {_wrapped(parts[0], ATOM)}", _PRODUCT
            case "lookup":
                return self._lookup(node, listed), ATOM
            case "integral":
                spread = (
                    parts[0][0] if node.data[0] in variables(node.args[0]) else f"np.full({node.data[1]}, {listed})"
                )
                return f"log_sum_exp({spread})" if node.data[2] else f"np.sum({spread})", ATOM
        if isinstance(node.op, Extern):
            return f"{node.op}({listed})", ATOM
        return f"np.{IN_NUMPY[node.op]}({listed})" if node.op in IN_NUMPY else f"special.{node.op}({listed})", ATOM

    def _lookup(self, node: Expr, listed: str) -> str:
        table, places = self._tables[node.data], list(zip(node.args, node.data.values.shape, strict=True))
        if self._rows.get(node.args[-1]) == places[-1][1]:
            places.pop()
        if all(index.op == "const" and not index.is_parametric and 0 <= float(index) < size for index, size in places):
            return f"{table}[{', '.join(str(int(float(index))) for index, _ in places)}]" if places else table
        return f"entry({table}, {listed})"

    def listed(self, nodes: Sequence[Expr], texts: Sequence[str] | None = None) -> str:
        """The array of these values if there is one, and else a list."""
        if (
            (first := nodes[0]).op == "lookup"
            and len(nodes) == first.data.values.shape[-1] > 1
            and len(first.args) == 2
        ):
            is_row = all(node is first.data[first.args[0], k] for k, node in enumerate(nodes))
            if is_row and not first.known:
                return f"row_of({self._tables[first.data]}, {self.text(first.args[0])})"
        return self._vectors.get(tuple(nodes)) or f"[{', '.join(map(self.text, nodes) if texts is None else texts)}]"

    def _make(self, wish: str, nodes: Array, note: str = "") -> None:
        """Defines the array, unless some element cannot be had yet."""
        for node in nodes.flat:
            self._awaited.pop(node, None)
        bound = {*self.phrases, *self.variates}
        if not self.block and bound.issuperset(variables(*nodes.flat)):
            self.define_array(wish, nodes, nodes, note)

    def define_array(self, wish: str, targets: Array, values: Array, note: str = "") -> None:
        code = self.array(values)
        self.put([name := self.names.fresh(wish)], code, note)
        self.adopt(name, targets)

    def array(self, nodes: Array) -> str:
        if nodes.ndim > 1:
            return f"vector({', '.join(map(self.array, nodes))})"
        if all(node is ZERO for node in nodes):
            return f"np.zeros(({len(nodes)}, 1))"
        return self._each(tuple(nodes), is_outermost=True)[0]

    def _each(self, nodes: tuple[Expr, ...], depth: int = 0, *, is_outermost: bool = False) -> Phrase:
        """One expression for all of them, as far down as they are alike."""
        first = nodes[0]
        if first in self._awaited and tuple(self._awaited[first][1].flat) == nodes:
            self._make(*self._awaited[first])
        if nodes in self._vectors:
            return self._vectors[nodes], ATOM
        if len(set(nodes)) == 1 and not is_outermost:
            return self.phrase(first)
        is_fresh = len(set(nodes)) == len(nodes) and not any(node in self.phrases for node in nodes)
        if is_fresh and {self.variates.get(node) for node in nodes} == {self.variates.get(first, "")}:
            return self.variates[first].format(f"({len(nodes)}, n_paths)"), ATOM
        if (
            first.op == "lookup"
            and first.data.values.shape == (len(nodes),)
            and nodes == tuple(first.data[k] for k in range(len(nodes)))
        ):
            return f"{self._tables[first.data]}[:, None]", ATOM
        is_own = is_outermost or all(self._uses[node] == 1 and node not in self._labels for node in nodes)
        shapes = {(node.op, len(self._parts(node)), getattr(self._idioms[node], "function", "")) for node in nodes}
        is_alike = (
            len(shapes) == 1 and first.args and first.op not in ("lookup", "integral") and "pick" not in shapes.pop()
        )
        if is_fresh and is_own and is_alike and depth < 12:
            columns = zip(*map(self._parts, nodes), strict=True)
            return self._combined(first, [self._each(column, depth + 1) for column in columns])
        return f"vector({', '.join(self._unnamed(node) if is_outermost else self.text(node) for node in nodes)})", ATOM

    def _unnamed(self, node: Expr) -> str:
        """An element of an array that is being made needs no name of its own."""
        if node in self.phrases or not node.args or node in self._awaited:
            return self.text(node)
        return self._combined(node, [self.phrase(part) for part in self._parts(node)])[0]


def _infix(node: Expr, left: Phrase, right: Phrase) -> Phrase:
    symbol, binding = _INFIX[node.op]
    first, last = node.args
    if symbol == "*" and right[0] == "-1":
        return f"-{_wrapped(left, _POWER)}", SIGN
    if symbol == "*" and first.op == "div" and first.args[0] is ONE and left[0].startswith("1 / "):
        return f"{_wrapped(right, _PRODUCT)} {left[0][2:]}", _PRODUCT
    if symbol.startswith("<") and first.known and not (last.known and first.is_parametric):
        symbol, left, right = symbol.replace("<", ">"), right, left
    if binding == _COMPARISON and left[0].isupper() and left[0].isidentifier() and right[0].islower():
        # Linters take a name in capitals for a constant, and want it on the right.
        symbol, left, right = symbol.translate(str.maketrans("<>", "><")), right, left
    if symbol in "+-" and right[1] == SIGN and right[0].startswith("-"):
        symbol, right = "-" if symbol == "+" else "+", (right[0][1:], _POWER)
    loosest_left = binding - 1 if binding in (_POWER, _COMPARISON) else binding
    return f"{_wrapped(left, loosest_left)} {symbol} {_wrapped(right, binding - 1)}", binding
