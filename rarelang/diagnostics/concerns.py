"""Reasons not to trust an interval. Each has a stable name, says what is wrong, and says what to try."""

from __future__ import annotations

import math
from dataclasses import dataclass

from rarelang.errors import figure as show
from rarelang.sampling.figure import Figure

FEWEST_EFFECTIVE_HITS = 20
HEAVIEST_TAIL = 0.5
_SETTLED_HITS = 100
_HOPELESS_TAIL_AFTER = 200_000  # paths


@dataclass(frozen=True)
class Concern:
    name: str
    text: str
    is_fatal: bool = True  # makes the result unreliable

    def __str__(self) -> str:
        return f"{self.name}: {self.text}"


def concerns_about(figure: Figure, kind: str, advice: str) -> list[Concern]:
    """`advice` is what to try where the method is to blame."""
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
    if _has_few_hits(figure, FEWEST_EFFECTIVE_HITS):
        text = f"the figure rests on {figure.effective_hits:.0f} paths in effect, too few to measure its error"
        found.append(Concern("few-hits", f"{text}; allow more paths or time, or {advice}"))
    elif figure.tail_index > HEAVIEST_TAIL:
        text = f"a few paths dominate (Pareto k = {show(round(figure.tail_index, 2))}), so the variance may be infinite"
        found.append(Concern("heavy-weights", f"{text}; {advice}"))
    return found


def wants_more(figure: Figure) -> bool | None:
    """True if more paths may settle a doubt, False if none would help, and None to go by the error."""
    if _is_undecided(figure):
        return False
    if figure.tail_index > HEAVIEST_TAIL:
        return True if figure.samples < _HOPELESS_TAIL_AFTER else None if figure.tail_index < 0.7 else False
    return True if _has_few_hits(figure, _SETTLED_HITS) and figure.samples < 5 * _HOPELESS_TAIL_AFTER else None


def _is_undecided(figure: Figure) -> bool:
    return figure.undecided > 0 and not figure.undecided_doubt <= 0.2 * figure.error


def _has_few_hits(figure: Figure, fewest: float) -> bool:
    return figure.effective_hits < fewest or not math.isfinite(figure.error)
