"""Plans kept from one run to the next, under everything that decides them."""

from __future__ import annotations

import importlib.machinery
import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rarelang.ir.packing import packed, unpacked
from rarelang.planning.plan import Plan
from rarelang.planning.problem import Problem
from rarelang.sampling.engine import Engine
from rarelang.support import cache


def _installed(package: str) -> tuple[int, int] | None:
    """Stands for a version, without the time that an import takes."""
    spec = importlib.machinery.PathFinder.find_spec(package)
    if spec is None or spec.origin is None:
        return None
    status = os.stat(spec.origin)
    return status.st_mtime_ns, status.st_size


def _key(problem: Problem, method: str, engine: Engine) -> str:
    from rarelang.targets.native.building import processor

    libraries = (np.__version__, *map(_installed, ("scipy", "sympy", "llvmlite")))
    request = (problem.model.content, problem.query.name, method, problem.goal, engine.deadline.seconds, engine.target)
    return cache.key_of(
        "plan", cache.fingerprint(), libraries, processor(), request, engine.pilot_streams.entropy, engine.name
    )


def remembered(problem: Problem, method: str, engine: Engine, derive: Callable[[], Plan]) -> Plan:
    """A stored plan has no derivation, which a run does not need."""
    if problem.model.meter is not None:  # the user's own code may have changed
        return derive()
    with engine.compiling():  # this loads LLVM
        key = _key(problem, method, engine)
    if (stored := cache.load(key)) is not None:
        return unpacked(stored)
    plan = derive()
    if not (plan.is_cut_short or engine.deadline.halt.is_set):
        parts = tuple(replace(part, origin=None) for part in plan.parts)
        cache.store(key, packed(replace(plan, parts=parts, derivation=list)))
    return plan
