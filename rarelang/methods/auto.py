"""Chooses a method: plain paths if the event is easy, then theory, and a short race where theory does not decide."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable, figure
from rarelang.ir.expr import Expr
from rarelang.kernel.policy import PLAIN
from rarelang.methods import mixture, naive, tilt
from rarelang.methods.job import Job, Trial, counted_work
from rarelang.methods.light import landscape_of, single_verdict
from rarelang.methods.plan import Strategy

EASY = 0.1  # the share of plain paths from which an event counts as common
_GOOD_CV = 12.0  # an efficient plan that does this well on its pilot is not raced

Candidate = tuple[str, Callable[[], Strategy]]


def is_easy(job: Job, event: Expr) -> bool:
    paths = job.plain_paths_for(event)
    return bool(paths["value"].mean() >= EASY and paths.undecided.mean() < 0.02)


def steer(job: Job, event: Expr) -> Strategy:
    if is_easy(job, event):
        job.notes.append("naive: the event is common on plain paths, so nothing needs to be derived")
        verdict = Verdict(
            "efficient", f"the event holds on {job.plain_paths_for(event)['value'].mean():.0%} of the plain paths"
        )
        return replace(naive.steer(job), verdict=verdict)
    trials = []
    for name, build in _candidates(job, event):
        try:
            trial = job.trial(build(), event)
        except NotApplicable as reason:
            note = f"{name} does not apply: {reason}"
            job.notes += [note] * (note not in job.notes)
            continue
        job.notes.append(_report(trial))
        if trial.strategy.verdict.efficiency == "efficient" and trial.is_healthy and trial.figure.cv < _GOOD_CV:
            return trial.strategy
        trials.append(trial)
    return _winner(job, event, trials)


def _candidates(job: Job, event: Expr) -> Iterator[Candidate]:
    def twists(**options: bool) -> Strategy:
        landscape = landscape_of(job, event, **options)
        verdict = single_verdict(landscape)
        if not verdict.is_against:
            return tilt.steer(job, event, landscape)
        job.notes.append(f"tilt is {verdict}".replace("is infinite", "has infinite"))
        return mixture.steer(job, event, landscape)

    yield "tilt", twists
    try:
        landscape = landscape_of(job, event)
    except NotApplicable:
        return
    if any(each.kind == "start" and each.source.op != "var" for each in landscape.coordinates):
        yield "tilt, draw by draw,", lambda: twists(by_draw=True)
    if landscape.stationary is not None and all(each.region.last < math.inf for each in landscape.reached):
        yield "tilt, time by time,", lambda: twists(by_time=True)


def _report(trial: Trial) -> str:
    strategy = trial.strategy
    outcome = (
        f"a CV of {figure(round(trial.figure.cv, 2))} per path" if trial.is_healthy else "too few or too uneven hits"
    )
    return f"{strategy.method}: the verdict is {strategy.verdict.efficiency}, and its pilot had {outcome}"


def _winner(job: Job, event: Expr, trials: list[Trial]) -> Strategy:
    sound = [trial for trial in trials if not trial.strategy.verdict.is_against]
    best = min(sound, key=lambda trial: (trial.cost, -trial.figure.effective_hits), default=None)
    plain = job.plain_paths_for(event)
    hits = float(plain["value"].sum())
    plain_cost = math.inf
    if hits >= 5 and not plain.undecided.any():
        plain_cost = counted_work(job.kernel(PLAIN, event), plain.count, plain.steps) / hits
    if best is not None and best.figure.hits and best.cost <= plain_cost:
        job.notes.append(f"{best.strategy.method} needs the least work for a given error")
        return best.strategy
    job.notes.append(
        "naive: " + ("it needs the least work for a given error" if plain_cost < math.inf else "nothing better applies")
    )
    return naive.steer(job)
