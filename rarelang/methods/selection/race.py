"""Chooses a method: plain paths if the event is easy, then theory, and a short race where theory does not decide."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from rarelang.analysis.rewrites.random_times import needed_stops
from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import INF, Expr
from rarelang.kernel.policy import PLAIN
from rarelang.methods.selection.registry import guarded, unchecked
from rarelang.methods.shared import naive
from rarelang.methods.tilting import mixture, single
from rarelang.methods.tilting.verdicts import rate_analysis_of, single_verdict
from rarelang.planning.job import Job, Trial, counted_work
from rarelang.planning.plan import Strategy
from rarelang.support.numbers import format_number

EASY = 0.1  # the share of plain paths from which an event counts as common
_GOOD_CV = 12.0  # an efficient plan that does this well on its pilot is not raced
_CHEAP = 3e9  # counted work, about half a second: below it, learning cannot pay for itself
_TRUSTED_CV = 4.0
_WARY = 100  # times as cheap as the others must a plan be that may miss a way

Candidate = tuple[str, Callable[[], Strategy]]


def is_easy(job: Job, event: Expr) -> bool:
    paths = job.plain_paths_for(event)
    return bool(paths["value"].mean() >= EASY and paths.undecided.mean() < 0.02)


def steer(job: Job, event: Expr) -> Strategy:
    if is_easy(job, event):
        job.notes.append("naive: the event is common on plain paths, so nothing needs to be derived")
        share = job.plain_paths_for(event)["value"].mean()
        return replace(
            naive.steer(job), verdict=Verdict("efficient", f"the event holds on {share:.0%} of the plain paths")
        )
    race = _Race(job, event)
    for name, build in _from_theory(job, event):
        trial = race.enter(name, build)
        if trial is not None and _is_conclusive(trial):
            return trial.strategy
    if not race.is_settled() and not race.is_plain_cheap():
        is_static = not job.dynamics(event).step
        for name in (*(("likely-paths", "duo") if is_static else ("doob", "duo", "likely-paths")), "splitting"):
            trial = race.enter(name, partial(unchecked(name), job, event))
            if trial is not None and _is_conclusive(trial) and not race.contradicts(trial):
                return trial.strategy
            if race.is_settled():
                break
    return race.winner()


def _is_conclusive(trial: Trial) -> bool:
    strategy = trial.strategy
    best_cv = _TRUSTED_CV if strategy.method == "doob" else _GOOD_CV
    is_sure = strategy.verdict.efficiency == "efficient" or (strategy.method == "conditional" and trial.summary.cv < 1)
    return is_sure and trial.is_healthy and trial.summary.cv < best_cv and not strategy.is_doomed


def _from_theory(job: Job, event: Expr) -> Iterator[Candidate]:
    def tilts(**options: bool) -> Strategy:
        analysis = rate_analysis_of(job, event, **options)
        verdict = single_verdict(analysis)
        if not verdict.is_against:
            return single.steer(job, event, analysis, verdict)
        job.notes.append(f"tilt: {verdict}")
        return mixture.steer(job, event, analysis)

    if any(job.tails(site.target).size.is_heavy for site in job.sites):
        for name in ("conditional", "big-jump"):
            yield name, partial(unchecked(name), job, event)
    yield "tilt", tilts
    try:
        analysis = rate_analysis_of(job, event)
    except NotApplicable:
        for stop in needed_stops(job.dynamics(event), event):
            if (fires := stop < INF) is not event and not is_easy(job, fires):
                yield f"tilt, aimed at {stop.data} alone,", partial(_aimed_at_stop, job, stop)
        return
    if any(each.kind == "start" and each.source.op != "var" for each in analysis.coordinates):
        yield "tilt, draw by draw,", lambda: tilts(by_draw=True)
    if analysis.long_run is not None and all(each.region.last < math.inf for each in analysis.reached):
        yield "tilt, time by time,", lambda: tilts(by_time=True)


def _aimed_at_stop(job: Job, stop: Expr) -> Strategy:
    """Where theory cannot follow all of an event, it may still bring about the stop that the event needs."""
    analysis = rate_analysis_of(job, stop < INF)
    if (verdict := single_verdict(analysis)).efficiency != "efficient":
        raise NotApplicable(verdict.reason)
    strategy = single.steer(job, stop < INF, analysis, verdict)
    reason = f"the tilt aims at {stop.data}, and leaves the rest of the event to chance"
    return replace(strategy, verdict=Verdict("undetermined", reason))


class _Race:
    def __init__(self, job: Job, event: Expr) -> None:
        self._job, self._event = job, event
        self._trials: list[Trial] = []
        plain = job.plain_paths_for(event)
        hits = float(plain["value"].sum())
        is_usable = hits >= 5 and not plain.undecided.any()
        self.plain_cost = (
            counted_work(job.kernel(PLAIN, event), plain.count, plain.steps) / hits if is_usable else math.inf
        )

    def enter(self, name: str, build: Callable[[], Strategy]) -> Trial | None:
        try:
            if name == self._job.barred or (strategy := guarded(build)).method == self._job.barred:
                raise NotApplicable("its run was unsound")
            is_second_opinion = any(each.is_healthy and not each.strategy.may_miss for each in self._credible())
            if is_second_opinion and strategy.pilot is not None:
                trial = Trial(strategy, *strategy.pilot)
            else:
                trial = self._job.trial(strategy, self._event)
            if trial.deserves_more_paths:
                trial = self._job.trial(trial.strategy, self._event, 16 * trial.summary.samples)
        except (NotApplicable, FloatingPointError) as reason:
            self._job.notes.append(f"{name} does not apply: {reason}")
            return None
        except ModelError as error:  # only plain paths and the final ones may convict a model
            self._job.notes.append(f"{name} strayed to where the model is undefined, on line {error.line}")
            self._job.stray = self._job.stray or error
            return None
        outcome = (
            f"a CV of {format_number(round(trial.summary.cv, 2))} per path"
            if trial.is_healthy
            else "too few or too uneven hits"
        )
        self._job.notes.append(
            f"{trial.strategy.method}: the verdict is {trial.strategy.verdict.efficiency}, and its pilot had {outcome}"
        )
        self._trials.append(trial)
        return trial

    def is_plain_cheap(self) -> bool:
        """With a set number of paths, learning is what lowers the error, so it is never too dear."""
        goal = self._job.goal
        return goal.samples is None and self.plain_cost / (goal.rel_error or 0.01) ** 2 < _CHEAP

    def contradicts(self, trial: Trial) -> bool:
        return any(trial.is_contradicted_by(other) for other in self._trials)

    def _credible(self) -> list[Trial]:
        sound = [trial for trial in self._trials if not trial.strategy.is_doomed and not self.contradicts(trial)]
        return sorted(sound, key=lambda trial: (trial.cost * self._caution(trial), -trial.summary.effective_hits))

    def _caution(self, trial: Trial) -> float:
        """A learned tilt aims at one lobe of a static event, and a pilot cannot show that a small one is missed."""
        is_one_aim = trial.strategy.method == "duo" and not self._job.dynamics(self._event).step
        return _WARY if trial.strategy.may_miss else _WARY / 3 if is_one_aim else 1

    def is_settled(self) -> bool:
        """Two different plans agree, or one has weights that theory bounds; and the better is quick enough."""
        healthy = [trial for trial in self._credible() if trial.is_healthy and not trial.strategy.may_miss]
        is_bounded = any(
            trial.strategy.method in ("tilt", "mixture", "big-jump") and trial.summary.cv < _TRUSTED_CV
            for trial in healthy
        )
        is_quick = bool(healthy) and healthy[0].cost / (self._job.goal.rel_error or 0.01) ** 2 < 10 * _CHEAP
        return is_quick and (is_bounded or len({trial.strategy.method for trial in healthy}) > 1)

    def winner(self) -> Strategy:
        job, leaders = self._job, self._credible()[:2]
        if len(leaders) > 1:  # a closer look, so that a missed tenth shows
            self._trials = [job.sharpened(trial, self._event) if trial in leaders else trial for trial in self._trials]
        credible = self._credible()
        best = credible[0] if credible else None
        if best is None or not best.summary.hits or (best.cost > self.plain_cost and job.goal.samples is None):
            if self.plain_cost == math.inf and job.stray is not None:
                raise job.stray  # every way to the event that was found leads through the fault
            job.notes.append(
                "naive: "
                + (
                    "it needs the least work for a given error"
                    if self.plain_cost < math.inf
                    else "nothing better applies"
                )
            )
            return naive.steer(job)
        for trial in self._trials:
            if trial.is_healthy and self.contradicts(trial):
                job.notes.append(
                    f"{trial.strategy.method} is set aside: it came out lower than another, and so misses a way"
                )
        job.notes.append(f"{best.strategy.method} needs the least work for a given error")
        others = [each for each in credible[1:] if each.is_healthy and each.strategy.method != best.strategy.method]
        if best.is_healthy and others:
            job.witness(self._event, others[0])
        if best.is_healthy and (others or not best.strategy.may_miss):
            return best.strategy
        cause = (
            "no other method could confirm a plan that"
            if best.is_healthy
            else "no method had a sound pilot, so the best of them"
        )
        concern = Concern("no-sound-plan", f"{cause} may miss part of the event; try a link or a score")
        return replace(best.strategy, concerns=(*best.strategy.concerns, concern))
