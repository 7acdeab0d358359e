"""Murthy, Juneja and Blanchet's estimator: a dominant part with one forced jump, and a residual with none.

The residual is a light-tailed problem, since its draws are truncated, and gets the twist that any such problem would.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.analysis.jump_model import JumpModel
from rarelang.errors import NotApplicable
from rarelang.ir.expr import INF, TRUE, ZERO, Expr, constant, select, variable
from rarelang.ir.maths import log, log_add
from rarelang.ir.statements import Builder, Carried
from rarelang.kernel.jumps import Jump, NoJump, Schedule
from rarelang.kernel.moves import Move, Plain
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.methods import ladder_heights, mixture, tilt
from rarelang.methods.heavy import Setting, setting_of
from rarelang.methods.job import Job
from rarelang.methods.light import landscape_of, single_verdict
from rarelang.methods.plan import STEP_LIMIT, Section, Strategy
from rarelang.methods.twists import Twists


def steer(job: Job, event: Expr) -> Strategy:
    if ladder_heights.applies(job, event):
        return ladder_heights.steer(job, event, steer)
    setting = setting_of(job, event)
    residual, twisted = _residual(setting)

    def derivation() -> list[Section]:
        lines = ["dominant part: paths with such a jump; one draw, picked in proportion to its tail, is made to jump"]
        lines.append(
            "residual: paths with none, drawn from the truncated laws" + (" under this twist:" if twisted else "")
        )
        points = [each for each in twisted.derivation() if each.title == "Dominating points"] if twisted else []
        return setting.sections(lines + [f"  {line}" for section in points for line in section.lines])

    verdict = setting.verdict("the relative error stays bounded as the event gets rarer")
    return Strategy(
        "big-jump",
        (_dominant(setting), residual),
        twisted.verdict if twisted and twisted.verdict.is_against else verdict,
        derivation,
        shares=(0.6, 0.4),
        step_limit=max(STEP_LIMIT, 1000 * setting.steps_per_path),
        steps_per_path=setting.steps_per_path,
    )


def _dominant(setting: Setting) -> Policy:
    view = JumpModel(setting.structure, chances=setting.relative_chances)
    base, (log_totals, relative) = PLAIN, setting.survey(view)
    wanted = setting.wanted_chances(relative)
    if wanted is not None:
        base = _more_chances(setting, view, wanted)
        log_totals, _ = setting.survey(view, base)
    log_totals = log_totals[log_totals > -np.inf]
    if not len(log_totals):
        raise NotApplicable("no pilot path had a chance of a jump")
    unit = float(np.median(log_totals))
    totals = np.exp(log_totals - unit)
    # Weighted by their chances, most paths should lie within the uniform part of the schedule.
    span = float(np.quantile(totals, 0.9, weights=np.minimum(totals, 1e6), method="inverted_cdf")) * (1 + 1e-9)
    is_steady = totals.max() < 1.001 * span
    schedule = Schedule(constant(span, "span"), constant(0.01 if is_steady else 0.1, "late"))

    opening, total, evidence, log_unit = (
        Builder(),
        variable("chances"),
        variable("evidence"),
        constant(unit, "log_unit"),
    )
    opening.statements += base.opening
    mark = opening.let("mark", schedule.mark(opening.uniform()), "the draw whose chances pass this mark jumps")
    moves, limits = dict(base.moves), setting.limits(jumps=view.jumps)
    for old, jump in zip(setting.structure.jumps, view.jumps, strict=True):
        below, above = map(view.rename, setting.log_chances[old.site.target])
        moves[jump.site.target] = Jump(
            *limits[jump.site.target], (below, above), log_unit, schedule, mark, total, evidence
        )
    log_ratio = log_add(log(evidence) - log_unit, log(schedule.beyond(total)))
    return replace(
        base,
        model=view.model,
        moves=moves,
        opening=opening.block,
        memory=(*base.memory, Carried(total, total, total), Carried(evidence, evidence, evidence)),
        ledger={total: ZERO, evidence: ZERO},
        log_share=select(evidence > 0, -log_ratio, -INF),
    )


def _more_chances(setting: Setting, view: JumpModel, wanted: float) -> Policy:
    """Where a heavy draw is itself made only now and then, a twist makes that common."""
    time = max(setting.length, 1) if setting.length is not None else math.ceil(setting.steps_per_path)
    event = view.read_at(view.chance_count, time) >= wanted
    job = setting.job.on(view.model, replace(setting.job.query, kind="prob", subject=event, given=TRUE, checks=()))
    try:
        landscape = landscape_of(job, event)
        return Twists(job, event, landscape, landscape.points[[0]]).single()
    except NotApplicable:
        return PLAIN


def _residual(setting: Setting) -> tuple[Policy, Strategy | None]:
    view = JumpModel(setting.structure, truncated=setting.limits())
    job, event = setting.job.on(view.model, view.query(setting.job.query)), view.rename(setting.event)
    twisted = None
    if job.supports.at_end(event).high:
        landscape = landscape_of(job, event)
        twisted = (mixture if single_verdict(landscape).is_against else tilt).steer(job, event, landscape)
    policy = twisted.policies[0] if twisted else PLAIN
    moves: dict[Expr, Move] = dict(policy.moves)
    for old, jump in zip(setting.structure.jumps, view.jumps, strict=True):
        below, above = map(view.rename, setting.log_chances[old.site.target])
        moves[jump.site.target] = NoJump((below, above), moves.get(jump.site.target, Plain()))
    return replace(policy, model=view.model, moves=moves), twisted
