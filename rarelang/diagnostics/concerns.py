"""Reasons not to trust an interval. Each has a stable name, says what is wrong, and says what to try."""

from __future__ import annotations

import math
from dataclasses import dataclass

from rarelang.errors import figure as show
from rarelang.sampling.summary import BATCHES, Figure

FEWEST_EFFECTIVE_HITS = 20
HEAVIEST_TAIL = 0.5
_DOMINANT_SHARE = 0.03
_WIDEST_BATCH_SPREAD = 2.5
_SETTLED_HITS = 100
_HOPELESS_TAIL_AFTER = 200_000  # paths


@dataclass(frozen=True)
class Concern:
    name: str
    text: str
    is_fatal: bool = True  # makes the result unreliable

    def __str__(self) -> str:
        return f"{self.name}: {self.text}"


def falls_short(figure: Figure, other: Figure) -> bool:
    """Of two estimates of one probability. A plan that misses part of the event errs low, and cannot tell."""
    if not figure.hits:
        return True
    return other.log_value - figure.log_value > 0.02 + 4 * math.hypot(figure.rel_error, other.rel_error)


def missed_region(figure: Figure, method: str, other: Figure) -> Concern:
    ratio = show(float(f"{math.exp(min(other.log_value - figure.log_value, 700)):.3g}"))
    text = (
        f"a pilot of {method} finds {ratio} times as much, so this plan misses part of the event; use --method {method}"
    )
    return Concern("missed-region", text)


def concerns_about(figure: Figure, kind: str, advice: str, *, is_bounded: bool) -> list[Concern]:
    """`advice` is what to try where the method is to blame. With `is_bounded`, theory rules out heavy weights."""
    if not figure.samples:
        return [Concern("no-samples", "time ran out before any path had finished; raise --max-time")]
    found = []
    if _is_undecided(figure):
        text = f"{figure.undecided:,} of {figure.samples:,} paths reached the step limit undecided, and may never end"
        found.append(Concern("undecided-paths", f"{text}; give the event a deadline, or {advice}"))
    if not figure.met_condition:
        text = f"the condition held on none of {figure.samples:,} paths; check that it can hold, or {advice}"
        return [*found, Concern("condition-never-met", text)]
    if not figure.hits:
        text = f"the value was 0 on all {figure.samples:,} paths, which does not show that its mean is"
        if kind == "prob":
            text = f"none of {figure.samples:,} paths hit the event, so there is only an upper bound"
        return [*found, Concern("no-hits", f"{text}; {advice}")]
    doubt = _doubt_about_weights(figure, is_bounded)
    return found if doubt is None else [*found, Concern(doubt[0], f"{doubt[1]}; allow more paths or time, or {advice}")]


def _doubt_about_weights(figure: Figure, is_bounded: bool) -> tuple[str, str] | None:
    if _has_few_hits(figure, FEWEST_EFFECTIVE_HITS):
        return (
            "few-hits",
            f"the figure rests on {figure.effective_hits:.0f} paths in effect, too few to measure its error",
        )
    if figure.tail_index > HEAVIEST_TAIL and not is_bounded:
        return (
            "heavy-weights",
            f"a few paths dominate (Pareto k = {figure.tail_index:.2f}), so the variance may be infinite",
        )
    if _has_a_dominant_path(figure) and figure.largest_share > _DOMINANT_SHARE:
        return (
            "dominant-path",
            f"one path makes up {figure.largest_share:.0%} of the figure, so others like it may be missing",
        )
    if _is_unstable(figure):
        return (
            "unstable-batches",
            f"batches of the paths differ {figure.batch_spread:.1f} times as much as their errors allow",
        )
    return None


def wants_more(figure: Figure, *, is_bounded: bool) -> bool | None:
    """True if more paths may settle a doubt, False if none would help, and None to go by the error."""
    if _is_undecided(figure):
        return False
    terms = figure.terms or figure.samples
    if figure.tail_index > HEAVIEST_TAIL and not is_bounded:
        is_hopeless = figure.tail_index > 0.7 and figure.hits > _HOPELESS_TAIL_AFTER / 10
        return True if terms < _HOPELESS_TAIL_AFTER and figure.samples < 1e8 else False if is_hopeless else None
    is_unsettled = _has_few_hits(figure, _SETTLED_HITS) or _has_a_dominant_path(figure) or _is_unstable(figure)
    return True if is_unsettled and terms < 5 * _HOPELESS_TAIL_AFTER and figure.samples < 1e8 else None


def _is_undecided(figure: Figure) -> bool:
    return figure.undecided > 0 and not figure.undecided_doubt <= 0.2 * figure.error


def _has_few_hits(figure: Figure, fewest: float) -> bool:
    return figure.effective_hits < fewest or not math.isfinite(figure.error)


def _has_a_dominant_path(figure: Figure) -> bool:
    """It gives over half the variance, and enough of the value to matter."""
    return figure.largest_share > max(0.7 * figure.rel_error, 0.003)


def _is_unstable(figure: Figure) -> bool:
    return figure.batch_spread > _WIDEST_BATCH_SPREAD and figure.effective_hits > 40 * BATCHES
