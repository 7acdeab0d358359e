"""A formula as one operation. The analysis sees a smooth function, and not the branches that only keep it accurate."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Sequence
from typing import Any

from rarelang.ir.evaluate import Function
from rarelang.ir.expr import Expr, apply, rebuild, variable
from rarelang.ir.graph import is_known, postorder, substitute, variables
from rarelang.ir.packing import packed, unpacked
from rarelang.support.lazy import lazy

_INPUTS: list[Expr] = []
_NUMBERS = itertools.count()


class Sealed(str):
    label: str
    inputs: Sequence[Expr]
    body: Expr
    ends: tuple[float, float]  # of its values

    @lazy
    def _function(self) -> Function:
        return Function(self.inputs, [self.body])

    def __call__(self, *args: Any) -> Any:
        return self._function(*args)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (packed((self.label, self.inputs, self.body, self.ends)),)


_MADE: weakref.WeakValueDictionary[Expr, Sealed] = weakref.WeakValueDictionary()


def _operation(label: str, inputs: Sequence[Expr], body: Expr, ends: tuple[float, float]) -> Sealed:
    if (found := _MADE.get(body)) is None or len(found.inputs) != len(inputs):
        found = _MADE[body] = Sealed(f"{label}_{next(_NUMBERS)}")
        found.label, found.inputs, found.body, found.ends = label, inputs, body, ends
    return found


def _restored(fields: bytes) -> Sealed:
    return _operation(*unpacked(fields))


def sealed(label: str, value: Expr, inputs: Sequence[Expr], ends: tuple[float, float]) -> Expr:
    """The value as an operation on those inputs, if it has branches beyond them."""
    inputs = [each for each in dict.fromkeys(inputs) if not each.known or each.is_parametric]
    _INPUTS.extend(variable("input") for _ in range(len(inputs) - len(_INPUTS)))
    own = _INPUTS[: len(inputs)]
    body = substitute(value, {each: var for each, var in zip(inputs, own, strict=True) if not each.known})
    is_plain = value.known or not any(node.is_bool for node in postorder([body], is_known))
    return (
        value
        if is_plain or not set(own) >= set(variables(body))
        else apply(_operation(label, own, body, ends), *inputs)
    )


class Unsealing:
    """Writes sealed operations out, for a kernel."""

    def __init__(self) -> None:
        self._done = dict[Expr, Expr]()

    def __call__(self, root: Expr) -> Expr:
        done = self._done
        for node in postorder([root], lambda node: node in done or node.known):
            if node not in done:
                args = node.args if node.known else tuple(done[arg] for arg in node.args)
                if isinstance(node.op, Sealed) and not node.known:
                    done[node] = self(substitute(node.op.body, dict(zip(node.op.inputs, args, strict=True))))
                else:
                    done[node] = node if args == node.args else rebuild(node, args)
        return done[root]
