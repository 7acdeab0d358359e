"""Finds the modules of a query: conditions that share no draw with the rest of it.

The term is that of fault trees (Birnbaum and Esary 1965). A module's chance can be found with no regard to the rest.
"""

from __future__ import annotations

from dataclasses import replace

from rarelang.ir.expr import FALSE, TRUE, Expr
from rarelang.ir.graph import Substitution, postorder, variables
from rarelang.ir.statements import flatten
from rarelang.model.model import Draw
from rarelang.planning.problem import Problem

MOST_MODULES = 4  # more serves wider queries, with a search for a method for each
_OVERLAP = 1e-4  # of the answer, that may be counted twice where parts of it are sampled apart
_MOST_VISITS = 1e5  # of nodes, while conditions are tried. More finds a module in a larger query, and delays each


def most_overlap(problem: Problem) -> float:
    """As a share of the answer. It is added to the error, and must stay well below the goal."""
    return min(_OVERLAP, 0.1 * (problem.goal.rel_error or 1))


def draws_of(problem: Problem, *roots: Expr) -> set[Expr]:
    """Those on which the expressions depend."""
    blocks = (flatten(each.start + each.step) for each in map(problem.dynamics, roots))
    return {each.target for block in blocks for each in block if isinstance(each, Draw)}


def assuming(problem: Problem, condition: Expr, truth: Expr) -> Problem:
    """With `truth` wherever the query reads the condition."""
    return replace(problem, query=problem.query.rewritten(Substitution({condition: truth})))


def modules_of(problem: Problem) -> list[Expr]:
    """The largest ones. Empty if there are many, since those are better steered together."""
    roots = [problem.query.subject, problem.query.given]
    nodes = postorder(roots, lambda node: node.known)
    found, within, visits = list[Expr](), set[Expr](), 0
    for node in reversed(nodes):
        if not node.is_bool or node.known or node in within:
            continue
        if (visits := visits + len(nodes)) > _MOST_VISITS or len(found) > MOST_MODULES:
            return []
        if _is_apart(problem, node):
            found.append(node)
            within.update(postorder([node]))
    return found if len(found) <= MOST_MODULES else []


def _is_apart(problem: Problem, condition: Expr) -> bool:
    rest = postorder([problem.query.subject, problem.query.given], lambda node: node.known or node is condition)
    read = [node for node in rest if node.op == "var" and node is not condition]
    if not set(variables(condition)).isdisjoint(read):
        return False
    queries = (assuming(problem, condition, truth).query for truth in (FALSE, TRUE))
    others = draws_of(problem, *(root for each in queries for root in (each.subject, each.given)))
    return bool(own := draws_of(problem, condition)) and own.isdisjoint(others)
