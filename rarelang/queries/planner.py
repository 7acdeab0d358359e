"""From strategies for events to the plan of a query: a probability, a mean or a quantile, with or without `given`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import ModelError, NotApplicable
from rarelang.ir.expr import INF, TRUE, Expr, select
from rarelang.ir.maths import some
from rarelang.methods.selection import race as auto
from rarelang.methods.selection.registry import Steer, steering
from rarelang.methods.shared import naive
from rarelang.methods.shared.tail_derivation import tails_section
from rarelang.planning.job import Job
from rarelang.planning.plan import Plan, Section, Strategy
from rarelang.queries.means.level_sets import in_layers
from rarelang.queries.means.moments_exist import missing_moment
from rarelang.queries.means.rare_outcomes import has_rare_outcomes, unseen_outcomes, with_outcomes
from rarelang.queries.means.support import cases_of, support_of
from rarelang.queries.quantiles import aim_at_quantile
from rarelang.queries.strata import Stratum, is_common, rarest_first
from rarelang.sampling.rounds import Part

_CLOSER_LOOK = 65_536  # paths
_MODEST_RANGE = 5.0  # times the mean


def plan_query(job: Job, method: str) -> Plan:
    settled = _settled_by_supports(job)
    if settled is not None:
        return settled
    missing = missing_moment(job)
    if missing is not None:  # no method can help, so little is spent on it
        return replace(_assemble(job, [(naive.steer(job), TRUE)]), concerns=(missing,), is_futile=True)
    if method == "naive":
        return _assemble(job, [(naive.steer(job), TRUE)])
    is_mean, outcomes = job.query.kind == "expect", list[Expr]()
    if is_mean and not _cannot_hide_much(job):
        job, outcomes = unseen_outcomes(job)
    try:
        strata = _strata(job, steering(method))
    except NotApplicable as reason:
        hint = "" if job.is_cross_check else _alternatives(job, method)
        raise ModelError(f"the method {method} cannot apply: {reason}", job.query.span, hint) from None
    if outcomes:
        lead = _lead(strata)
        return _assemble(job, with_outcomes(job, strata, outcomes), None if lead.method == "naive" else lead)
    if method == "auto" and is_mean and len(strata) == 1 and strata[0][1].known:
        strata = in_layers(job, strata[0][0])
    return _assemble(job, strata)


def _alternatives(job: Job, refused: str) -> str:
    try:
        chosen = _assemble(job, _strata(job, auto.steer)).method
    except ModelError:  # it must not hide the reason for the refusal
        chosen = "naive"
    options = [method for method in dict.fromkeys([chosen, "naive"]) if method != refused]
    return f"use --method {' or '.join(options)}, or leave the choice to auto"


def _settled_by_supports(job: Job) -> Plan | None:
    query, paths = job.query, job.plain_paths
    if query.kind != "prob" or 0 < paths["value"].sum() < paths["given"].sum():
        return None
    bounds = job.supports.at_end
    low, high = bounds(query.subject)
    if low != high or not paths["given"].any() or bool(paths["value"].any()) != bool(low):
        return None
    word, reason = ("certain", "every") if low else ("impossible", "no")
    text = f"the event is {word}: {reason} value that the draws can take leads to it"
    part = Part(paths.kernel, min(job.latest_time + 1, 100))
    concerns = () if low else (Concern(word, text, is_fatal=False),)
    return Plan("naive", (part,), Verdict("efficient", text, is_proved=True), list, concerns, exact=low)


def _strata(job: Job, steer: Steer) -> list[Stratum]:
    """Between them they count every path that meets the condition."""
    query = job.query
    base = None if query.given.known else _for_condition(job, steer)
    if query.kind == "quantile":
        return aim_at_quantile(job, steer, base)
    if strata := _by_cases(job, steer, base):
        return strata
    event = support_of(query.subject)
    if event.known and base is None and steer is auto.steer:
        event = _where_seldom_nonzero(job)
    if event.known:
        if base is None and steer is not auto.steer:
            raise NotApplicable("the mean has no rare event to aim at")
        return [(base or naive.steer(job), TRUE)]
    if base is None:
        return [(steer(job, event), TRUE)]
    if is_common(job, event, base) and (steer is auto.steer or base.method != "naive"):
        return [(base, TRUE)]
    return [(steer(job, event & query.given), event), (base, ~event)]


def _where_seldom_nonzero(job: Job) -> Expr:
    """For a value whose expression shows no zeros, such as the size of a population that mostly dies out."""
    paths, subject = job.plain_paths, job.query.subject
    if paths.undecided.any() or np.count_nonzero(paths["value"]) > 1 or has_rare_outcomes(job):
        return TRUE
    if np.count_nonzero(job.weighted_values(naive.steer(job), _CLOSER_LOOK)[0]) > 2:  # plain paths will do
        return TRUE
    low, high = job.supports.at_end(subject)
    return some([*([subject > 0] if high > 0 else []), *([subject < 0] if low < 0 else [])])


def _by_cases(job: Job, steer: Steer, base: Strategy | None) -> list[Stratum]:
    """A sample for each rare case of a value that has several. One aimed at them all would starve the rarest."""
    query = job.query
    cases = [case for case in cases_of(query.subject) if job.supports.at_end(case & query.given).high]
    if len(cases) < 2 or _cannot_hide_much(job):
        return []
    rare = [case for case in cases if not case.known and not is_common(job, case, base)]
    aims = {case: case & query.given for case in rare}
    strata, left = rarest_first({case: job.trial(steer(job, aim), aim) for case, aim in aims.items()})
    if strata and (base is not None or len(rare) < len(cases)):
        strata.append((base or naive.steer(job), left))
    return strata


def _cannot_hide_much(job: Job) -> bool:
    """The value is bounded near its plain mean, so what plain paths never see is too little to matter."""
    low, high = job.supports.at_end(job.query.subject)
    return job.query.given.known and max(-low, high) <= _MODEST_RANGE * abs(job.plain_paths["value"].mean())


def _for_condition(job: Job, steer: Steer) -> Strategy:
    """A forced method is for the rare part of a query. A condition that is common needs none."""
    given = job.query.given
    return (auto.steer if auto.is_easy(job, given) else steer)(job, given)


def _lead(strata: Sequence[Stratum]) -> Strategy:
    """The strategy that names the plan."""
    return next((each for each, _ in strata if each.method != "naive"), strata[0][0])


def _assemble(job: Job, strata: Sequence[Stratum], named_by: Strategy | None = None) -> Plan:
    parts: list[Part] = []
    concerns: list[Concern] = []
    for strategy, counted in strata:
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
    strategies = [strategy for strategy, _ in strata]
    lead = named_by or _lead(strata)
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
            methods = ", ".join(each.method for each in strategies)
            lines = [f"the outcomes are split into {len(strategies)} parts, sampled from the rarest on by {methods}"]
            sections.append(Section("Separate samples", lines))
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
