"""The rewrites that every query goes through before a method sees it."""

from __future__ import annotations

from rarelang.analysis.rewrites.endless_waits import with_positive_rates
from rarelang.analysis.rewrites.narrowing import narrowed, with_like_sums
from rarelang.analysis.rewrites.null_events import without_null_events
from rarelang.analysis.rewrites.outcomes import with_outcomes
from rarelang.analysis.rewrites.own_clocks import with_one_clock
from rarelang.analysis.rewrites.random_times import with_plain_times
from rarelang.analysis.rewrites.running_extrema import with_passages
from rarelang.analysis.rewrites.superposition import superposed
from rarelang.model.model import Model, Query

_FIRST = (with_one_clock, with_positive_rates, narrowed, superposed, with_outcomes, with_like_sums)
_PASSES = (with_passages, with_plain_times)


def rewritten(asked: Model, question: Query) -> tuple[Model, Query, bool]:
    """A model and a query with the same answer, and whether a test for a single point was settled on the way."""
    for rewrite in _FIRST:
        asked, question = rewrite(asked, question)
    if question.others:  # the rest look only at the subject
        return asked, question, False
    model, query = without_null_events(asked, question)
    had_single_point = model is not asked or query is not question
    for rewrite in _PASSES:
        model, query = rewrite(model, query)
    return model, query, had_single_point
