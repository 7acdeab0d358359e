"""Values that hold expressions, as bytes. The graph is written flat, since pickle would recurse as deep as it is."""

from __future__ import annotations

import io
import pickle
from typing import Any

from rarelang.ir.expr import FALSE, TRUE, Expr, constant, interned, variable
from rarelang.ir.graph import postorder


def packed(value: Any) -> bytes:
    roots: dict[Expr, int] = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, each: Any) -> int | None:
            return roots.setdefault(each, len(roots)) if isinstance(each, Expr) else None

    Pickler(outer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    places = {node: place for place, node in enumerate(postorder(roots))}
    nodes = [(node.op, [places[arg] for arg in node.args], node.data, node.value, node.is_bool) for node in places]
    return pickle.dumps((nodes, [places[root] for root in roots], outer.getvalue()), pickle.HIGHEST_PROTOCOL)


def unpacked(content: bytes) -> Any:
    """This runs what the bytes say, so they must come from a place that only the user can write to."""
    rows, roots, outer = pickle.loads(content)
    nodes: list[Expr] = []
    for op, args, data, value, is_bool in rows:
        if op == "const":
            nodes.append((TRUE if value else FALSE) if is_bool else constant(value, data))
        elif op == "var":
            nodes.append(variable(data, is_bool=is_bool))
        else:
            nodes.append(interned(op, tuple(nodes[arg] for arg in args), data))

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Expr:
            return nodes[roots[place]]

    return Unpickler(io.BytesIO(outer)).load()
