"""Walks over expressions. None recurses, since a sum of a thousand terms is a thousand nodes deep."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping

from rarelang.ir.expr import Expr, rebuild
from rarelang.support.budget import PYTHON_STEP, spend


def postorder(roots: Iterable[Expr], is_leaf: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Each node once, after its arguments. The walk does not go below a node that `is_leaf` accepts."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    parents: list[Expr] = []
    waiting = [iter(roots)]
    while waiting:
        for node in waiting[-1]:
            if node not in seen:
                seen.add(node)
                if node.args and not (is_leaf and is_leaf(node)):
                    parents.append(node)
                    waiting.append(iter(node.args))
                    break
                order.append(node)
        else:
            waiting.pop()
            if parents:
                order.append(parents.pop())
    spend(PYTHON_STEP * (len(order) + 2))
    return order


def operands(node: Expr) -> list[Expr]:
    """Of a nest of one associative operation."""
    return [each for each in postorder([node], lambda each: each.op != node.op) if each.op != node.op]


def is_known(node: Expr) -> bool:
    return node.value is not None


def variables(*roots: Expr) -> list[Expr]:
    """The free variables, in a fixed order."""
    nodes = postorder(roots, is_known)
    bound = {node.data[0] for node in nodes if node.op in ("integral", "fold")}
    return [node for node in nodes if node.op == "var" and node not in bound]


def dependents(roots: Iterable[Expr], sources: Collection[Expr]) -> set[Expr]:
    """The nodes under `roots` that read any of `sources`, the sources included."""
    found: set[Expr] = set()
    for node in postorder(roots, is_known):
        if node in sources or any(arg in found for arg in node.args):
            found.add(node)
    return found


def reads(root: Expr, sources: Collection[Expr]) -> bool:
    return root in dependents([root], sources)


class Substitution:
    """Replaces nodes by others, and remembers its work from one call to the next."""

    def __init__(self, replacements: Mapping[Expr, Expr], skip: Callable[[Expr], bool] = is_known) -> None:
        self._done = dict(replacements)
        self._skip = skip

    def add(self, old: Expr, new: Expr) -> None:
        """For a variable that nothing seen so far has read."""
        self._done[old] = new

    def __call__(self, root: Expr) -> Expr:
        done = self._done
        if root in done:
            return done[root]
        for node in postorder([root], lambda node: node in done or self._skip(node)):
            if node not in done:
                args = node.args if self._skip(node) else tuple(done[arg] for arg in node.args)
                done[node] = node if args == node.args else rebuild(node, args)
        return done[root]


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return Substitution(replacements)(root)
