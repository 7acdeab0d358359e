"""Learned duo-exponential tilts, fitted to the least variance (Duo-V). Each route to the event gets its own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rarelang.diagnostics.verdict import Verdict
from rarelang.ir.expr import ZERO, Expr
from rarelang.kernel.proposal_families import Lever, picked
from rarelang.methods.duo.learning import Learner, Lesson, Stalled
from rarelang.methods.shared.controlled_mixture import ControlsOf, Pulls
from rarelang.methods.shared.mixture_weights import chances
from rarelang.methods.shared.plain_survey import guidance_of
from rarelang.planning.job import Job
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy

_MOST_ROUTES = 8
_NEGLIGIBLE = 9.0  # in logs, below the likeliest route
_ROULETTE_BELOW = 25.0


def steer(job: Job, event: Expr, *, by_variance: bool = True) -> Strategy:
    guidance, links = guidance_of(job, event), job.model.links
    try:
        lessons = _lessons(job, event, links, by_variance)
    except Stalled:
        if not links:
            raise
        job.notes.append("learning stalled with the model's links, so it was done again without them")
        links = ()
        lessons = _lessons(job, event, links, by_variance)
    best = max(lesson.log_chance for lesson in lessons)
    floor = None if guidance.ends_by_itself and guidance.horizon < math.inf else best - _ROULETTE_BELOW
    pulls = Pulls(job, event, len(lessons), _levers(lessons), log_floor=floor)
    length = max(max(lesson.steps_per_path for lesson in lessons), job.fixed_length or 0)
    weights = pulls.fitted(chances(-np.array([lesson.log_chance for lesson in lessons])), length)

    def derivation() -> list[Section]:
        size = sum(len(each.coefficients) for each in lessons[0].fits)
        aim = "variance" if by_variance else "cross-entropy"
        hints = ", the model's own links" * bool(links)
        lines = [
            f"links: the margin to the event{hints}, the state, and the size of each draw's noise",
            f"{size} coefficients, fitted to the least {aim} in {lessons[0].levels} rounds",
        ]
        lines += [f"{len(lessons)} routes to the event, each with a tilt of its own"] * (len(lessons) > 1)
        return [Section("Learned tilt", lines, {"coefficients": size, "routes": len(lessons)})]

    return Strategy(
        "duo" if by_variance else "duo-ce",
        (pulls.policy(weights),),
        Verdict("undetermined", "the tilt was learned from pilot paths, and knows only the ways that they found"),
        derivation,
        step_limit=max(STEP_LIMIT, job.latest_time + 1),
        steps_per_path=length,
    )


def steer_by_cross_entropy(job: Job, event: Expr) -> Strategy:
    return steer(job, event, by_variance=False)


def _lessons(job: Job, event: Expr, links: Sequence[Expr], by_variance: bool) -> list[Lesson]:
    """One for each route that matters. A route may stall only where it is already far rarer than another."""
    guidance = guidance_of(job, event)
    routes = guidance.progress.split_routes()
    lessons, stalls = [], []
    for group in [[route] for route in routes] if len(routes) <= _MOST_ROUTES else [guidance.progress.routes]:
        try:
            lessons.append(Learner(job, event, guidance, group, links).learn(by_variance=by_variance))
        except Stalled as stall:
            stalls.append(stall)
    best = max((lesson.log_chance for lesson in lessons), default=-math.inf)
    for each in stalls:
        if each.log_chance > best - _NEGLIGIBLE:
            raise each
    return [lesson for lesson in lessons if lesson.log_chance > best - 2 * _NEGLIGIBLE]


def _levers(lessons: list[Lesson]) -> dict[Lever, ControlsOf]:
    tables = [lesson.controls() for lesson in lessons]

    def controls_of(target: Expr, size: int) -> ControlsOf:
        options = [table[target][1] if target in table else [ZERO] * size for table in tables]
        return lambda k: picked(k, options)

    return {member.lever: controls_of(target, member.lever.size) for target, (member, _) in tables[0].items()}
