"""What `explain` shows of a model in continuous time: its jump chain, and the tilted generator of its walks."""

from __future__ import annotations

import contextlib

import numpy as np
import sympy

from rarelang.analysis.printing.latex import Typeset, formula_line
from rarelang.analysis.printing.sympy_formulas import typeset
from rarelang.analysis.symbolic.named import cumulant_of
from rarelang.errors import NotApplicable
from rarelang.planning.plan import Section
from rarelang.planning.problem import Problem

_MOST_STATES = 6
_IS = Typeset.of(" = ", "=")


def generator_sections(problem: Problem) -> list[Section]:
    embedding, query = problem.model.embedding, problem.query
    if embedding is None or embedding.source.jumps is None:
        return []
    count = len(embedding.source.jumps.transitions)
    lines = [f"a step is an exponential wait and then a jump, by one of {count:,} transitions; `now` is the real time"]
    if problem.model.components is not None:
        lines[0] = lines[0].replace("transitions", "classes of transitions")
        return [Section("Continuous time", [*lines, f"{problem.model.components.size:,} components lie in memory"])]
    dynamics = problem.dynamics(query.given & (query.subject if query.subject.is_bool else query.subject > 0))
    walks = [var for var in dynamics.walks if var.data in embedding.source.values]
    with contextlib.suppress(NotApplicable):
        if len(walks) == 1 and len(dynamics.chain) <= _MOST_STATES:
            formula = cumulant_of(problem.model, walks, [""])
            lines += _lines(
                formula.xreplace({sympy.Symbol("theta"): sympy.Symbol("θ")})
                if "theta" not in problem.model.parameters
                else formula,
                walks[0].data,
            )
    return [Section("Continuous time", lines)]


def _lines(formula: sympy.Basic, walk: str) -> list[str]:
    if not formula.is_Matrix:
        return [f"for a unit of time, log E exp(θ·Δ{walk}) is", formula_line("κ", _IS, typeset(formula))]
    entries = (
        formula_line(f"A[{i}, {j}]", _IS, typeset(formula[i, j]))
        for i, j in np.ndindex(formula.shape)
        if formula[i, j] != 0
    )
    return [
        f"for a unit of time, log E exp(θ·Δ{walk}) tends to the largest eigenvalue of the tilted generator",
        *entries,
    ]
