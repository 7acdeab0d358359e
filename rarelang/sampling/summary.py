"""What the paths so far say about a query."""

from __future__ import annotations

import math
from dataclasses import field, replace
from typing import Any

from rarelang.support.records import record

Z = 1.959963984540054  # of a 95% interval
BATCHES = 16  # a power of 2


@record
class Summary:
    """`value`, `error`, `low` and `high` are in units of exp(`log_scale`), so 1e-500 is an ordinary answer."""

    value: float = math.nan
    error: float = math.nan
    low: float = -math.inf
    high: float = math.inf
    log_scale: float = 0.0

    log_given: float = 0.0  # of the condition's probability
    samples: int = 0
    steps: int = 0
    hits: int = 0  # paths that add something to the figure
    met_condition: int = 0  # paths on which `given` held
    effective_hits: float = 0.0
    largest_share: float = 0.0  # of the sum, from one path
    tail_index: float = 0.0  # Pareto k of the terms, less its own uncertainty; from 0.5 on their variance is infinite
    batch_spread: float = math.nan  # of batch means about the whole, in their own standard errors: about 1
    terms: int = 0  # independent ones, where they are not single paths
    undecided: int = 0
    undecided_doubt: float = 0.0  # how far the undecided paths could move the value, in the same units
    log_plain_paths: float = math.nan  # how many plain paths would give this precision
    spreads: tuple[float, ...] = ()  # each part's standard deviation per path, up to a common factor
    elements: tuple[Summary, ...] = ()  # further figures from the same paths
    log_size: float = math.nan  # of an element: the mean size of its terms
    deviations: Any = field(default=None, compare=False)  # of an element, by batch: their products are covariances

    @property
    def rel_error(self) -> float:
        if self.error == 0:
            return 0.0
        return self.error / abs(self.value) if self.value else math.inf

    @property
    def log_value(self) -> float:
        return math.log(abs(self.value)) + self.log_scale if self.value else -math.inf

    @property
    def cv(self) -> float:
        """The coefficient of variation per path."""
        return self.rel_error * math.sqrt(self.samples) if self.hits else math.inf

    def widened(self, rel_error: float, support: tuple[float, float]) -> Summary:
        """By an independent error."""
        if not (rel_error and self.error > 0):
            return self
        factor, unit = math.hypot(1, rel_error / self.rel_error), math.exp(min(-self.log_scale, 700))
        low, high = (self.value + factor * (end - self.value) for end in (self.low, self.high))
        least, most = (end * unit if math.isfinite(end) else end for end in support)
        return replace(
            self, error=factor * self.error, low=max(low, min(least, self.low)), high=min(high, max(most, self.high))
        )

    def unscaled(self, summary: float) -> float:
        if not summary or not math.isfinite(summary) or not self.log_scale:
            return summary
        size = math.log(abs(summary)) + self.log_scale
        return math.copysign(math.exp(size) if size < 709.7 else math.inf, summary)


def wilson(share: float, count: float, z: float = Z) -> tuple[float, float]:
    """The interval for a binomial share. With no hit or no miss it is Clopper and Pearson's, which is wider."""
    if share <= 0 or share >= 1:
        reach = -math.expm1(math.log(0.025) / count)
        return (0.0, reach) if share <= 0 else (1 - reach, 1.0)
    pull = z * z / count
    centre, width = share + pull / 2, math.sqrt(pull * (share * (1 - share) + pull / 4))
    return (centre - width) / (1 + pull), (centre + width) / (1 + pull)
