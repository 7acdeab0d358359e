"""What a method returns: a strategy, with the evidence for it and notes on how it was found."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal

from rarelang.diagnostics.concerns import HEAVIEST_TAIL, Concern, falls_short
from rarelang.errors import ModelError
from rarelang.planning.plan import Opinion, Strategy
from rarelang.sampling.summary import Summary
from rarelang.support.records import entity, record

_FEWEST_HITS = 15  # effective ones in a sound pilot. Fewer cannot measure a variance; more would need longer pilots
_PLENTY_OF_HITS = 400  # from which a pilot is sound whatever its largest weights look like
_FAR_BELOW = 5.0  # times, before an uneven pilot counts against another. Less would set sound plans aside by chance
_LEAST_VARIANCE = 0.4  # per path. Below it a run is at its least length anyway, and the cheaper step should win


@entity
class Trial:
    """A strategy's pilot run."""

    strategy: Strategy
    summary: Summary
    work_per_path: float

    @property
    def is_healthy(self) -> bool:
        """Whether it has enough hits, of even enough weight, for its variance to be believed."""
        summary = self.summary
        is_decided = not summary.undecided or summary.undecided_doubt < summary.error
        is_even = self.strategy.verdict.has_bounded_weights or summary.tail_index < HEAVIEST_TAIL + 0.2
        is_even = is_even or summary.effective_hits >= _PLENTY_OF_HITS  # a few tied weights can look like a tail
        return summary.effective_hits >= _FEWEST_HITS and is_even and is_decided

    @property
    def deserves_more_paths(self) -> bool:
        """Far out, even an efficient plan needs thousands of paths for a handful of effective hits."""
        is_sound = self.strategy.verdict.efficiency == "efficient" and not self.strategy.is_distrusted
        is_uneven = not self.is_healthy and not self.summary.undecided
        return is_sound and self.summary.hits > 0 and (self.summary.effective_hits < _FEWEST_HITS or is_uneven)

    def is_contradicted_by(self, other: Trial) -> bool:
        """A plan that misses part of the event errs low, and does not know it. Another plan may see more."""
        if other.is_healthy or other.summary.effective_hits >= _PLENTY_OF_HITS / 4:
            return falls_short(self.summary, other.summary)
        # Even an uneven pilot is unbiased, and so is seldom far too high once its largest term is left out.
        rest = 1 - other.summary.largest_share
        is_telling = other is not self and other.summary.hits >= 50 and rest > 0.5
        return is_telling and other.summary.log_value + math.log(rest / _FAR_BELOW) > self.summary.log_value

    @property
    def cost(self) -> float:
        """Variance times counted work: the work for a relative error of 1 (Hammersley and Handscomb 1964)."""
        return max(self.summary.cv**2, _LEAST_VARIANCE) * self.work_per_path if self.is_healthy else math.inf

    @property
    def opinion(self) -> Opinion:
        return Opinion(self.strategy.method, self.summary)


@record
class Refusal:
    """Why a method has no candidate. `reason` is a clause; for a method that was cut, it is what ran out."""

    method: str
    kind: Literal["does not apply", "strayed", "cut", "broke"]
    reason: str
    error: ModelError | None = None  # the fault of the model that a method strayed into

    def __str__(self) -> str:
        words = {"strayed": "strayed to", "cut": "was given up for want of", "broke": "broke down:"}
        return f"{self.method} {words.get(self.kind, 'does not apply:')} {self.reason}"


@entity
class Candidate:
    strategy: Strategy
    trial: Trial | None = None  # its own pilot, if it has had one
    second_opinion: Opinion | None = None  # the pilot of an independent method, for the same event
    notes: tuple[str, ...] = ()  # for `explain`
    refusals: tuple[Refusal, ...] = ()  # of the methods that were tried beside it

    def noting(self, *notes: str) -> Candidate:
        return replace(self, notes=(*self.notes, *notes))

    def flagged(self, concern: Concern) -> Candidate:
        return replace(self, strategy=self.strategy.flagged(concern))
