"""From strategies for events to the plan of a query: a probability, a mean or a quantile, with or without `given`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import INF, TRUE, Expr, select
from rarelang.ir.maths import unequal
from rarelang.methods import auto, naive
from rarelang.methods.job import Job
from rarelang.methods.moments_exist import missing_moment
from rarelang.methods.plan import Plan, Section, Strategy
from rarelang.methods.registry import Steer, steering
from rarelang.methods.tail_derivation import tails_section
from rarelang.methods.thresholds import aim_at_quantile
from rarelang.sampling.moments import MeanTally
from rarelang.sampling.rounds import Part

_COMMON_GIVEN = 0.08


def plan_query(job: Job, method: str) -> Plan:
    settled = _settled_by_supports(job)
    if settled is not None:
        return settled
    missing = missing_moment(job)
    if missing is not None:  # no method can help, so little is spent on it
        return replace(_assemble(job, [(naive.steer(job), TRUE)]), concerns=(missing,), is_futile=True)
    if method == "naive":
        return _assemble(job, [(naive.steer(job), TRUE)])
    try:
        pieces = _pieces(job, steering(method))
    except NotApplicable as reason:
        raise ModelError(
            f"the method {method} cannot apply: {reason}", job.query.span, _alternatives(job, method)
        ) from None
    return _assemble(job, pieces)


def _alternatives(job: Job, refused: str) -> str:
    chosen = _assemble(job, _pieces(job, auto.steer)).method
    options = [method for method in dict.fromkeys([chosen, "naive"]) if method != refused]
    return f"use --method {' or '.join(options)}, or leave the choice to auto"


def _settled_by_supports(job: Job) -> Plan | None:
    query, paths = job.query, job.plain_paths
    if query.kind != "prob" or 0 < paths["value"].sum() < paths["given"].sum():
        return None
    bounds = job.supports.at_end
    if not bounds(query.given).high:
        raise ModelError("the condition can never hold: no value that the draws can take meets it", query.span)
    low, high = bounds(query.subject)
    if low != high or not paths["given"].any() or bool(paths["value"].any()) != bool(low):
        return None
    word, reason = ("certain", "every") if low else ("impossible", "no")
    text = f"the event is {word}: {reason} value that the draws can take leads to it"
    part = Part(paths.kernel, min(job.latest_time + 1, 100))
    concerns = () if low else (Concern(word, text, is_fatal=False),)
    return Plan("naive", (part,), Verdict("efficient", text, is_proved=True), list, concerns, exact=low)


def support_of(value: Expr) -> Expr:
    """A condition outside of which `value` is 0, such as being in the money for a payoff."""
    first, last = (value.args[0], value.args[-1]) if value.args else (value, value)
    if value.is_bool:
        return value
    match value.op:
        case "number":
            return first
        case "mul":
            return support_of(first) & support_of(last)
        case "div" | "neg" | "abs" | "sqrt" | "expm1" | "log1p":
            return support_of(first)
        case "pow" if (last.value or 0) > 0:
            return support_of(first)
        case "add" | "sub":
            return support_of(first) | support_of(last)
        case "max" | "min" if 0 in (first.value, last.value):
            other = last if first.value == 0 else first
            return other > 0 if value.op == "max" else other < 0
        case "min" if (first.value or last.value or 0) > 0:  # a cap
            return support_of(last if first.known else first)
        case "select":
            chosen, otherwise = support_of(value.args[1]), support_of(last)
            return select(first, chosen, otherwise)
    return unequal(value, 0) if value.known else TRUE


def _pieces(job: Job, steer: Steer) -> list[tuple[Strategy, Expr]]:
    """Strategies, each with the paths that it counts. Between them they count every path that meets the condition."""
    query, base = job.query, None
    if not query.given.known:
        base = _for_condition(job, steer)
    if query.kind == "quantile":
        return aim_at_quantile(job, steer, base)
    event = support_of(query.subject)
    if event.known:
        if base is None and steer is not auto.steer:
            raise NotApplicable("the mean has no rare event to aim at")
        return [(base or naive.steer(job), TRUE)]
    if base is None:
        return [(steer(job, event), TRUE)]
    if _share_given(job, base) >= _COMMON_GIVEN and (steer is auto.steer or base.method != "naive"):
        return [(base, TRUE)]
    return [(steer(job, event & query.given), event), (base, ~event)]


def _for_condition(job: Job, steer: Steer) -> Strategy:
    """A forced method is for the rare part of a query. A condition that is common needs none."""
    given = job.query.given
    return (auto.steer if auto.is_easy(job, given) else steer)(job, given)


def _share_given(job: Job, base: Strategy) -> float:
    """On how many of the paths that meet the condition, under its own strategy, the subject is not 0."""
    tally = MeanTally(1, is_mean=True, is_conditional=True)
    paths = job.engine.pilot(
        job.kernel(base.policies[0]),
        1024,
        min(base.step_limit, 50 * base.steps_per_path + job.latest_time + 1e3),
        base.steps_per_path,
    )
    moments = tally.digest(paths)
    return moments.hits / max(moments.met_condition, 1)


def _assemble(job: Job, pieces: Sequence[tuple[Strategy, Expr]]) -> Plan:
    parts: list[Part] = []
    concerns: list[Concern] = []
    for strategy, counted in pieces:
        for policy, share in zip(strategy.policies, strategy.shares, strict=True):
            if not counted.known:
                policy = replace(policy, log_share=policy.log_share + select(counted, 0, -INF))
            parts.append(
                Part(
                    job.kernel(policy),
                    strategy.step_limit,
                    strategy.steps_per_path,
                    share / sum(strategy.shares),
                    strategy.splitting,
                )
            )
        concerns += strategy.concerns
        if strategy.verdict.is_against:
            name = strategy.verdict.efficiency.replace(" ", "-")
            concerns.append(Concern(name, f"{strategy.verdict.reason}; use --method {strategy.better_method}"))
    strategies = [strategy for strategy, _ in pieces]
    lead = next((each for each in strategies if each.method != "naive"), strategies[0])
    verdict = next((each.verdict for each in strategies if each.verdict.is_against), lead.verdict)
    notes = list(dict.fromkeys(job.notes))

    def derivation() -> list[Section]:
        sections = lead.derivation()
        if not any(section.title == "Tails" for section in sections):
            after = int(bool(sections) and sections[0].title == "Structure")
            sections[after:after] = tails_section(
                job, job.query.given & (job.query.subject if job.query.subject.is_bool else job.query.subject > 0)
            )
        if len(strategies) > 1:
            lines = [
                f"the rare outcomes by {strategies[0].method}, and the rest of the condition by {strategies[1].method}"
            ]
            sections.append(Section("Two samples", lines))
        return sections + ([Section("Choice of method", notes, {"tried": notes})] if notes else [])

    is_plain_probability = job.query.kind == "prob" and job.query.given.known
    return Plan(
        lead.method,
        tuple(parts),
        verdict,
        derivation,
        tuple(concerns),
        lead.log_bound if is_plain_probability else math.inf,
    )
