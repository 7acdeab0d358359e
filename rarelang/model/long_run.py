"""Checks the queries of the long run."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from rarelang.errors import ModelError
from rarelang.ir.expr import ONE, Expr
from rarelang.ir.graph import Substitution, variables
from rarelang.ir.linear import linear_form
from rarelang.model.model import STEADY, Query, Reading, Stop


def is_steady(observer: Stop | Reading) -> bool:
    return isinstance(observer, Reading) and observer.time is STEADY


def in_the_long_run(query: Query, observers: Sequence[Stop | Reading], latents: Collection[Expr]) -> Query:
    """If it reads anything `at steady`, the same query of the latents themselves."""
    read = set(variables(query.subject, query.given, *query.others))
    used = [each for each in observers if each.var in read]
    steady = [each for each in used if isinstance(each, Reading) and is_steady(each)]
    if not steady:
        return query
    if len(steady) < len(used):
        raise ModelError("a query of the long run reads no other time, and no stop", query.span)
    for each in steady:
        if each.source not in latents:
            name = each.source.data.partition("[")[0]
            hint = "" if name == "time" else f"for its growth, ask for long_run_rate({name})"
            raise ModelError(f"{name} has no steady state, since only latents do", each.span, hint)
    rewrite = Substitution({each.var: each.source for each in steady})
    checks = tuple(each.rewritten(rewrite) for each in query.checks)
    return replace(query.rewritten(rewrite), checks=checks, causes=(), long_run="state")


def require_walks(query: Query, walks: Collection[Expr]) -> None:
    form = linear_form(query.subject, lambda node: not node.known)
    if not query.given.known or not set(form) - {ONE} or not all(term in walks for term in form if term is not ONE):
        hint = "for the mean of a latent x, ask for expect(x at steady)"
        raise ModelError("long_run_rate takes a walk, or a sum of walks, with no condition", query.span, hint)
