"""Reasons not to trust an interval. Each has a stable name, says what is wrong, and says what to try."""

from __future__ import annotations

import math

from rarelang.sampling.summary import BATCHES, Summary
from rarelang.support.numbers import format_number
from rarelang.support.records import record

FEWEST_EFFECTIVE_HITS = 20  # more trusts fewer errors that are too small, and flags more sound runs
HEAVIEST_TAIL = 0.5  # not tuned: the Pareto k from which a variance is infinite
_DOMINANT_SHARE = 0.03  # of the estimate, in one path. Less catches more missing paths, and flags more sound runs
_WIDEST_BATCH_SPREAD = 2.5  # in standard errors. Less catches more unstable runs, and flags more sound ones
_SETTLED_HITS = 100  # effective hits before a run may end. More measures the error better, and samples longer
_HOPELESS_TAIL_AFTER = 200_000  # paths. More lets a tail that only looks heavy clear, and wastes longer on a heavy one


@record
class Concern:
    """A warning on a result. `name` is stable, so that a script can test for it."""

    name: str
    text: str
    is_fatal: bool = True  # makes the result unreliable

    def __str__(self) -> str:
        return f"{self.name}: {self.text}"


def falls_short(summary: Summary, other: Summary) -> bool:
    """Whether `summary` is over four standard errors below `other`. A plan that misses part of an event errs low."""
    if not summary.hits:
        return True
    return other.log_value - summary.log_value > 0.02 + 4 * math.hypot(summary.rel_error, other.rel_error)


def missed_region(summary: Summary, method: str, other: Summary) -> Concern:
    """The warning for an estimate that falls short of `other`, which is a pilot of `method`."""
    ratio = format_number(float(f"{math.exp(min(other.log_value - summary.log_value, 700)):.3g}"))
    text = (
        f"a pilot of {method} finds {ratio} times as much, so this plan misses part of the event; use --method {method}"
    )
    return Concern("missed-region", text)


def concerns_about(summary: Summary, kind: str, advice: str, *, is_bounded: bool) -> list[Concern]:
    """What the paths of a run show to be wrong with it.

    `advice` is what to try where the method is to blame. With `is_bounded`, theory rules out heavy weights.
    """
    if not summary.samples:
        return [Concern("no-samples", "time ran out before any path had finished; raise --max-time")]
    found = []
    if _is_undecided(summary):
        text = f"{summary.undecided:,} of {summary.samples:,} paths reached the step limit undecided, and may never end"
        found.append(Concern("undecided-paths", f"{text}; give the event a deadline, or {advice}"))
    if not summary.met_condition:
        text = f"the condition held on none of {summary.samples:,} paths; check that it can hold, or {advice}"
        return [*found, Concern("condition-never-met", text)]
    if not summary.hits:
        text = f"the value was 0 on all {summary.samples:,} paths, which does not show that its mean is"
        if kind == "prob":
            text = f"none of {summary.samples:,} paths hit the event, so there is only an upper bound"
        return [*found, Concern("no-hits", f"{text}; {advice}")]
    doubt = _doubt_about_weights(summary, is_bounded)
    return found if doubt is None else [*found, Concern(doubt[0], f"{doubt[1]}; allow more paths or time, or {advice}")]


def _doubt_about_weights(summary: Summary, is_bounded: bool) -> tuple[str, str] | None:
    if _has_few_hits(summary, FEWEST_EFFECTIVE_HITS):
        return (
            "few-hits",
            f"the figure rests on {summary.effective_hits:.0f} paths in effect, too few to measure its error",
        )
    if summary.tail_index > HEAVIEST_TAIL and not is_bounded:
        return (
            "heavy-weights",
            f"a few paths dominate (Pareto k = {summary.tail_index:.2f}), so the variance may be infinite",
        )
    if _has_a_dominant_path(summary) and summary.largest_share > _DOMINANT_SHARE:
        return (
            "dominant-path",
            f"one path makes up {summary.largest_share:.0%} of the figure, so others like it may be missing",
        )
    if _is_unstable(summary):
        return (
            "unstable-batches",
            f"batches of the paths differ {summary.batch_spread:.1f} times as much as their errors allow",
        )
    return None


def wants_more(summary: Summary, *, is_bounded: bool) -> bool | None:
    """True if more paths may settle a doubt, False if none would help, and None to go by the error."""
    if _is_undecided(summary):
        return False
    terms = summary.terms or summary.samples
    if summary.tail_index > HEAVIEST_TAIL and not is_bounded:
        is_hopeless = summary.tail_index > 0.7 and summary.hits > _HOPELESS_TAIL_AFTER / 10
        return True if terms < _HOPELESS_TAIL_AFTER and summary.samples < 1e8 else False if is_hopeless else None
    is_unsettled = _has_few_hits(summary, _SETTLED_HITS) or _has_a_dominant_path(summary) or _is_unstable(summary)
    return True if is_unsettled and terms < 5 * _HOPELESS_TAIL_AFTER and summary.samples < 1e8 else None


def _is_undecided(summary: Summary) -> bool:
    return summary.undecided > 0 and not summary.undecided_doubt <= 0.2 * summary.error


def _has_few_hits(summary: Summary, fewest: float) -> bool:
    return summary.effective_hits < fewest or not math.isfinite(summary.error)


def _has_a_dominant_path(summary: Summary) -> bool:
    """It gives over half the variance, and enough of the value to matter."""
    return summary.largest_share > max(0.7 * summary.rel_error, 0.003)


def _is_unstable(summary: Summary) -> bool:
    return summary.batch_spread > _WIDEST_BATCH_SPREAD and summary.effective_hits > 40 * BATCHES
