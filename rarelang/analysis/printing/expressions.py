"""Expressions in the model's own words."""

from __future__ import annotations

from collections.abc import Mapping

from rarelang.ir.expr import Expr
from rarelang.ir.graph import postorder
from rarelang.support.numbers import format_number

_INFIX = {"or": ("or", 0), "and": ("and", 1), "lt": ("<", 3), "le": ("<=", 3), "eq": ("==", 3), "ne": ("!=", 3)}
_INFIX |= {"add": ("+", 4), "sub": ("-", 4), "mul": ("*", 5), "div": ("/", 5), "pow": ("^", 7)}
_SPELLINGS = {"ndtr": "normal_cdf", "ndtri": "normal_quantile", "number": ""}
# The precedence of a name; and the characters kept, where more is complete and harder to read.
_TIGHTEST, _LONGEST = 9, 100


def phrase(root: Expr, names: Mapping[Expr, str] | None = None, *, in_symbols: bool = False) -> str:
    """The expression as a model would write it, with known parts as numbers and long ones cut in the middle."""
    names = names or {}
    texts: dict[Expr, tuple[str, int]] = {}

    def is_number(node: Expr) -> bool:
        return node.known and not (in_symbols and node.is_parametric)

    def part(node: Expr, tightness: int) -> str:
        text, own = texts[node]
        return text if own >= tightness else f"({text})"

    for node in postorder([root], lambda node: is_number(node) or (node in names and node is not root)):
        tightness = _TIGHTEST
        if node.value is not None and is_number(node):
            text, tightness = format_number(node.value), 6 if node.value < 0 else _TIGHTEST
        elif node.op == "var" or (node in names and node is not root):
            text = names.get(node, node.data)
        elif node.op == "mul" and node.args[0] is node.args[1]:
            base = part(node.args[0], _TIGHTEST)
            text, tightness = f"({base})^2" if " " in base and base[0] != "(" else f"{base}^2", 7
        elif node.op in _INFIX:
            symbol, tightness = _INFIX[node.op]
            left, right = node.args
            if symbol.startswith("<") and left.known:
                symbol, left, right = symbol.replace("<", ">"), right, left
            if symbol == "*" and right.known:
                left, right = right, left
            text = f"{part(left, tightness + (node.op == 'pow'))} {symbol} {part(right, tightness + 1)}"
            text = text.replace(" + -", " - ").replace(" - -", " + ")
        elif node.op in ("neg", "not"):
            tightness = 6 if node.op == "neg" else 2
            text = f"{'-' if node.op == 'neg' else 'not '}{part(node.args[0], tightness)}"
        elif node.op == "select":
            text, tightness = f"{part(node.args[1], 0)} if {part(node.args[0], 0)} else {part(node.args[2], -1)}", -1
        else:
            listed = ", ".join(part(arg, -1) for arg in node.args)
            text = (
                f"{node.data.name}[{listed}]"
                if node.op == "lookup"
                else f"{_SPELLINGS.get(node.op, getattr(node.op, 'label', node.op))}({listed})"
            )
        texts[node] = (text if len(text) <= _LONGEST else f"{text[:55]} ... {text[-35:]}", tightness)
    return texts[root][0]
