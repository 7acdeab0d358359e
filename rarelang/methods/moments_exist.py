"""A mean or a variance that the tail classes show to be infinite. No sample can reveal that by itself."""

from __future__ import annotations

from rarelang.diagnostics.concerns import Concern
from rarelang.errors import figure
from rarelang.ir.expr import Expr
from rarelang.ir.graph import postorder
from rarelang.ir.operations import COMPARISONS
from rarelang.laws.tails import Tail, heaviest
from rarelang.methods.job import Job


def missing_moment(job: Job) -> Concern | None:
    query = job.query
    if query.kind != "expect":
        return None
    tails = job.tails(query.subject)
    sides = [tail for tail, sign in ((tails.left, -1), (tails.right, 1)) if _stays_open(job, query.given, sign)]
    worst = heaviest(Tail("bounded"), *sides)
    if worst.kind != "regular" or worst.power > 2:
        return None
    tail = (
        f"the tail of the value falls like x^-{figure(worst.power)}"
        if worst.power
        else "the tail of the value falls slower than any power"
    )
    fix = "ask for a quantile, or cap the value with min"
    if worst.power <= 1:
        return Concern("infinite-mean", f"{tail}, so it has no finite mean, and the figure means nothing; {fix}")
    return Concern("infinite-variance", f"{tail}, so its variance is infinite, and no interval holds; {fix}")


def _stays_open(job: Job, given: Expr, sign: int) -> bool:
    """Whether the condition is sure not to cut off that tail of the subject."""
    subject = job.query.subject
    sources = job.tails(subject).sources
    if given.op == "and":
        return all(_stays_open(job, part, sign) for part in given.args)
    if given.op in ("lt", "le") and any(side.known for side in given.args):
        value, direction = (given.args[1], 1) if given.args[0].known else (given.args[0], -1)
        parts = [subject, *subject.args[:1]] if subject.op in ("add", "sub") and subject.args[1].known else [subject]
        if any(value is part for part in parts):
            return direction == sign
    tests = [node for node in postorder([given]) if node.op in COMPARISONS]
    reads_a_stop = any(node in job.model.stops for node in postorder([given]))
    return not reads_a_stop and all(sources.isdisjoint(job.tails(side).sources) for test in tests for side in test.args)
