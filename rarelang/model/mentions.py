"""The names that a definition reads. A `fn` or `dist` is written out only when called, so this checks it first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields

from rarelang.model.compound_laws import DISTRIBUTIONS
from rarelang.model.context import Context
from rarelang.model.expressions import unknown_callee, unknown_name
from rarelang.model.functions import NAMES
from rarelang.model.scope import RESERVED
from rarelang.syntax import tree


def descendants(root: tree.Node) -> Iterator[tree.Node]:
    """The node and all below it, in the order of the text."""
    waiting: list[object] = [root]
    while waiting:
        item = waiting.pop()
        if isinstance(item, tuple):
            waiting += reversed(item)
        elif isinstance(item, tree.Node):
            yield item
            waiting += [getattr(item, field.name) for field in reversed(fields(item))]


def names_in(root: tree.Node) -> set[str]:
    return {node.name for node in descendants(root) if isinstance(node, tree.Name)}


def require_known_names(context: Context, definition: tree.Fn | tree.Dist) -> None:
    nodes = list(descendants(definition))
    known = {*context.scope.visible(), *RESERVED, *NAMES, *DISTRIBUTIONS}
    labels = {definition.name}
    for node in nodes:
        match node:
            case tree.Parameter():
                known.add(node.name)
            case tree.Definition() | tree.For() | tree.Update(operator="~"):
                known.add(node.name.name)
            case tree.Formula():
                known.add(node.argument.name)
                labels.add(node.kind)
    for node in nodes:
        if isinstance(node, tree.Call) and node.callee.name not in known:
            raise unknown_callee(context, node.callee)
        if isinstance(node, tree.Name) and node.name not in known and node not in labels:
            raise unknown_name(context, node, sorted(known))
