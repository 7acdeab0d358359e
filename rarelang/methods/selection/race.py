"""`auto`: plain paths if the event is common, then theory, and a short race where theory does not decide."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.methods.selection.attempts import SHARE, attempt
from rarelang.methods.selection.registry import METHODS, Method
from rarelang.methods.shared import naive
from rarelang.planning.candidate import Candidate, Refusal, Trial
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.support.budget import OverBudget
from rarelang.support.numbers import format_number

_CHEAP = 3e9  # counted work, about half a second: below it, learning cannot pay for itself
_TRUSTED_CV = 4.0  # of a plan with bounded weights that needs no rival. Higher saves races, and trusts looser bounds
_A_RIVAL = 1.2e10  # about what the methods that learn take between them
_EVEN_TAIL = 0.4  # the Pareto k of a plan that may end the race alone. Higher saves races, and leans more on scouts
_LAST_SHARE = 0.9  # of the work that is left, for the method that has none after it
_WARY = 100  # times as cheap as the others must a plan be that may miss a way. Lower takes it more often
_DEFAULT_ERROR = 0.01  # by which plans are weighed when the goal is a number of paths

NO_SOUND_PLAN = "no-sound-plan"


class _Entry(NamedTuple):
    method: Method
    trial: Trial
    is_close: bool = False


def choose(problem: Problem, event: Expr, pilots: Pilots, barred: Collection[str] = ()) -> Candidate:
    """The plan with the least work for a given error. However it is cut, plain paths are there to fall back on."""
    if naive.is_common(problem, event, pilots):
        share = pilots.plain_paths(problem, event)["value"].mean()
        verdict = Verdict("efficient", f"the event holds on {share:.0%} of the plain paths")
        note = "naive: the event is common on plain paths, so nothing needs to be derived"
        return Candidate(replace(naive.strategy(problem, pilots), verdict=verdict), notes=(note,))
    race = _Race(problem, event, pilots, barred)
    for method in (each for each in METHODS if each.stage == "theory"):
        if (entry := race.enter(method)) is not None and _is_conclusive(entry):
            return race.result(entry.trial)
    if not race.is_settled() and not race.is_plain_cheap():
        learning = [each for each in METHODS if each.stage == "learning"]
        for method in sorted(learning, key=lambda each: -each.lead(problem, event)):
            entry = race.enter(method)
            if entry is not None and _is_conclusive(entry) and not race.contradicts(entry.trial):
                return race.result(entry.trial)
            if race.is_settled():
                break
    return race.winner()


def _is_conclusive(entry: _Entry) -> bool:
    method, trial, _ = entry
    is_efficient = trial.strategy.verdict.efficiency == "efficient"
    best_cv = method.conclusive_cv if is_efficient else method.sure_cv
    return trial.is_healthy and trial.summary.cv < best_cv and not trial.strategy.is_distrusted


class _Race:
    def __init__(self, problem: Problem, event: Expr, pilots: Pilots, barred: Collection[str]) -> None:
        self._problem, self._event, self._pilots, self._barred = problem, event, pilots, barred
        self._entries: list[_Entry] = []
        self._refusals: list[Refusal] = []
        self._notes: list[str] = []
        self._spent_families: set[str] = set()  # their other members would only repeat the same search
        self.is_static = not problem.dynamics(event).step
        plain = pilots.plain_paths(problem, event)
        hits = float(plain["value"].sum())
        is_usable = hits >= 5 and not plain.undecided.any()
        self._plain_cost = plain.kernel.work(plain.count, plain.steps) / hits if is_usable else math.inf

    def enter(self, method: Method) -> _Entry | None:
        if method.family in self._spent_families:
            return None
        share = _LAST_SHARE if method is METHODS[-1] else SHARE
        found = attempt(method.name, lambda: self._tried(method, self._pilots.under(method.name)), share)
        if isinstance(found, Refusal):
            self._refusals.append(found)
            self._notes += [str(found)] * bool(found.reason)
            self._spent_families.update([method.family] * (found.kind in ("cut", "broke")))
            return None
        cv = format_number(round(found.summary.cv, 2))
        outcome = f"a CV of {cv} per path" if found.is_healthy else "too few or too uneven hits"
        self._notes.append(
            f"{found.strategy.method}: the verdict is {found.strategy.verdict.efficiency}, and its pilot had {outcome}"
        )
        self._entries.append(_Entry(method, found))
        return self._entries[-1]

    def _tried(self, method: Method, pilots: Pilots) -> Trial:
        problem, event = self._problem, self._event
        if not method.suits(problem, event):
            raise NotApplicable
        if method.name in self._barred:
            self._spent_families.add(method.family)
            raise NotApplicable("it has had its turn")
        candidate = method.candidate(problem, event, pilots)
        self._notes += candidate.notes
        if candidate.strategy.method in self._barred:
            raise NotApplicable("it has had its turn")
        # The pilot that shaped a plan flatters it a little, which does no harm in a second opinion.
        if candidate.trial is not None and self._sound():
            trial = replace(candidate.trial, strategy=candidate.strategy)
        else:
            trial = pilots.trial(problem, candidate.strategy, event, method.pilot_paths)
        if trial.deserves_more_paths:
            return pilots.trial(problem, trial.strategy, event, 16 * trial.summary.samples)
        return trial

    def _work_for_goal(self, cost: float) -> float:
        return cost / (self._problem.goal.rel_error or _DEFAULT_ERROR) ** 2

    def is_plain_cheap(self) -> bool:
        """With a set number of paths, learning is what lowers the error, so it is never too dear."""
        return self._problem.goal.samples is None and self._work_for_goal(self._plain_cost) < _CHEAP

    def contradicts(self, trial: Trial) -> bool:
        return any(trial.is_contradicted_by(other) for _, other, _ in self._entries)

    def _credible(self) -> list[_Entry]:
        """The best first."""
        kept = [
            each for each in self._entries if not (each.trial.strategy.is_distrusted or self.contradicts(each.trial))
        ]
        return sorted(
            kept, key=lambda each: (each.trial.cost * self._caution(each), -each.trial.summary.effective_hits)
        )

    def _caution(self, entry: _Entry) -> float:
        return (
            _WARY if entry.trial.strategy.may_miss else _WARY / 3 if self.is_static and entry.method.has_one_aim else 1
        )

    def _sound(self) -> list[_Entry]:
        return [each for each in self._credible() if each.trial.is_healthy and not each.trial.strategy.may_miss]

    def is_settled(self) -> bool:
        """Two different plans agree, or one has weights that theory bounds; and the better is quick enough."""
        sound = self._sound()
        is_bounded = any(method.has_bounded_weights and trial.summary.cv < _TRUSTED_CV for method, trial, _ in sound)
        is_quick = bool(sound) and self._work_for_goal(sound[0].trial.cost) < 10 * _CHEAP
        is_confirmed = is_bounded or len({trial.strategy.method for _, trial, _ in sound}) > 1
        return is_quick and (is_confirmed or self._is_not_worth_a_rival(sound[0]))

    def _is_not_worth_a_rival(self, entry: _Entry) -> bool:
        """Its run is shorter than the search for one would be, and scouts can ask it what it makes of any path."""
        trial, goal = entry.trial, self._problem.goal
        if self.is_static or trial.strategy.splitting is not None or goal.samples is not None:
            return False
        if self._work_for_goal(trial.cost) > _A_RIVAL:
            return False
        closer = self._closer(entry).trial
        is_even = closer.summary.tail_index < _EVEN_TAIL and closer.summary.cv < 1.3 * trial.summary.cv
        return is_even and closer.is_healthy and not self.contradicts(closer)

    def _closer(self, entry: _Entry) -> _Entry:
        """With enough paths to show a missed tenth, if that is cheap."""
        if entry.is_close:
            return entry
        with contextlib.suppress(OverBudget, NotApplicable):
            pilots = self._pilots.under(f"{entry.method.name}, closer")
            closer = _Entry(entry.method, pilots.sharpened(self._problem, entry.trial, self._event), is_close=True)
            self._entries[self._entries.index(entry)] = closer
            return closer
        return entry

    def result(self, trial: Trial | None, *notes: str) -> Candidate:
        """Of that trial's strategy, or of plain paths."""
        strategy = naive.strategy(self._problem, self._pilots) if trial is None else trial.strategy
        return Candidate(strategy, trial, None, (*self._notes, *notes), tuple(self._refusals))

    def winner(self) -> Candidate:
        leaders = self._credible()[:2]
        for entry in leaders if len(leaders) > 1 else ():
            self._closer(entry)
        credible, is_by_error = [trial for _, trial, _ in self._credible()], self._problem.goal.samples is None
        if not credible or not credible[0].summary.hits or (credible[0].cost > self._plain_cost and is_by_error):
            return self._plain_winner()
        best, *rest = credible
        notes = [
            f"{trial.strategy.method} is set aside: it came out lower than another, and so misses a way"
            for _, trial, _ in self._entries
            if trial.is_healthy and self.contradicts(trial)
        ]
        found = self.result(best, *notes, f"{best.strategy.method} needs the least work for a given error")
        if not best.is_healthy:
            text = "no method had a sound pilot, so the best of them may miss part of the event; try a link or a score"
            return found.flagged(Concern(NO_SOUND_PLAN, text))
        others = (each for each in rest if each.is_healthy and each.strategy.method != best.strategy.method)
        return confirmed(found, next(others, None))

    def _plain_winner(self) -> Candidate:
        if self._plain_cost < math.inf:
            return self.result(None, "naive: it needs the least work for a given error")
        for _, trial, _ in self._entries:
            if trial.strategy.is_scouted and trial.is_healthy:
                return self.result(trial, "scouts: in doubt, but no other method reaches the event")
            if trial.strategy.is_distrusted and trial.strategy.is_complete and trial.summary.hits:
                return self.result(trial, f"{trial.strategy.method}: in doubt, but nothing else reaches the event")
        for refusal in self._refusals:
            if refusal.error is not None:
                raise refusal.error  # every way to the event that was found leads through the fault
        return self.result(None, "naive: nothing better applies")


def confirmed(candidate: Candidate, other: Trial | None) -> Candidate:
    """With another method's pilot, to hold the final figure against. A plan that may miss a way needs one."""
    if other is not None:
        return replace(candidate, second_opinion=other.opinion)
    if not candidate.strategy.may_miss:
        return candidate
    text = "no other method could confirm a plan that may miss part of the event; try a link or a score"
    return candidate.flagged(Concern(NO_SOUND_PLAN, text))
