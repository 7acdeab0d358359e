"""Murthy, Juneja and Blanchet's estimator: a dominant part with one forced jump, and a residual with none.

The residual is a light-tailed problem, since its draws are truncated, and gets the tilt that any such problem would.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rarelang.errors import NotApplicable
from rarelang.ir.expr import INF, TRUE, ZERO, Array, Expr, constant, select, variable
from rarelang.ir.maths import NEVER, every, log, log_add
from rarelang.ir.statements import Builder, Carried
from rarelang.kernel.jumps import Jump, NoJump, Schedule
from rarelang.kernel.moves import Move, Plain
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.methods.heavy_tails import pollaczek_khinchine
from rarelang.methods.heavy_tails.jump_strata import Boost
from rarelang.methods.heavy_tails.rewritten_model import JumpModel
from rarelang.methods.heavy_tails.setting import Setting, setting_of
from rarelang.methods.tilting import mixture, single
from rarelang.methods.tilting.policy import TiltPolicies
from rarelang.methods.tilting.rates import rate_analysis_of
from rarelang.methods.tilting.verdicts import single_verdict
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    if pollaczek_khinchine.applies(problem, event):
        return pollaczek_khinchine.steer(problem, event, pilots, steer)
    setting = setting_of(problem, event, pilots)
    residual, tilted = _residual(setting)

    def derivation() -> list[Section]:
        lines = ["dominant part: paths with such a jump; one draw, picked in proportion to its tail, is made to jump"]
        lines.append(
            "residual: paths with none, drawn from the truncated laws" + (" under this tilt:" if tilted else "")
        )
        points = [each for each in tilted.derivation() if each.title == "Dominating points"] if tilted else []
        return setting.sections(lines + [f"  {line}" for section in points for line in section.lines])

    dominant = _dominant_parts(setting)
    if not setting.structure.is_exact and not any(setting.paths(part)["value"].any() for part in dominant):
        raise NotApplicable("no pilot path with one jump met the event, so it needs more than that")
    strategy = Strategy(
        "big-jump",
        (*dominant, residual),
        tilted.verdict if tilted and tilted.verdict.is_against else setting.verdict(),
        derivation,
        shares=(*[0.6 / len(dominant)] * len(dominant), 0.4),
        step_limit=max(STEP_LIMIT, 1000 * setting.steps_per_path),
        steps_per_path=setting.steps_per_path,
    )
    return Candidate(strategy)


def _dominant_parts(setting: Setting) -> list[Policy]:
    """A part for the paths whose likeliest tier is each of the seldom ones, and one for all other paths."""
    boosts = {boost.tier: boost for boost in setting.boosts}
    parts = []
    tiers = setting.tiers + setting.tiers[-1:] * setting.has_untiered_draws
    for number, tier in enumerate(tiers):
        view, boost = setting.counting(), boosts.get(number)
        base = PLAIN if boost is None else _boosted(setting, view, boost)
        log_totals, counts = setting.survey(view, base)
        belongs = every(count < 1 for count in view.counts[:number])
        is_seen = (log_totals > -np.inf) & (sum(counts[:number]) < 1)
        is_last = boost is None or not boost.is_seldom
        if not is_last:
            belongs, is_seen = belongs & (view.counts[number] > 0), is_seen & (counts[number] > 0)
        part = _with_a_jump(setting, view, base, log_totals[is_seen] if is_seen.any() else np.array([tier.log_chance]))
        parts.append(replace(part, log_share=select(belongs, part.log_share, -INF)))
        if is_last:
            break
    return parts


def _schedule(totals: Array) -> Schedule:
    """Weighted by their summed chances, most paths should lie within its uniform part."""
    span = float(np.quantile(totals, 0.9, weights=np.minimum(totals, 1e6), method="inverted_cdf")) * (1 + 1e-9)
    is_steady = totals.max() < 1.001 * span
    return Schedule(constant(span, "span"), constant(0.01 if is_steady else 0.1, "late"))


def _with_a_jump(setting: Setting, view: JumpModel, base: Policy, log_totals: Array) -> Policy:
    unit = float(np.median(log_totals))
    schedule, log_unit = _schedule(np.exp(log_totals - unit)), constant(unit, "log_unit")
    opening, total, evidence = Builder(), variable("chances"), variable("evidence")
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


def _boosted(setting: Setting, view: JumpModel, boost: Boost) -> Policy:
    """Where a heavy draw is itself made only now and then, a tilt makes that common."""
    time = max(setting.length, 1) if setting.length is not None else math.ceil(setting.steps_per_path)
    count = view.counts[boost.tier]
    if boost.is_seldom and len(setting.structure.dynamics.chain) > 1:
        count = view.flag_of(count)  # a tilt on the count itself would prefer long stays in a regime to short ones
    event = view.read_at(count, time) >= boost.count
    problem = setting.problem.on(
        view.model, replace(setting.problem.query, kind="prob", subject=event, given=TRUE, checks=())
    )
    try:
        analysis = rate_analysis_of(problem, event)
        return TiltPolicies(problem, event, analysis, analysis.points[[0]]).single()
    except NotApplicable as reason:
        if boost.is_seldom and problem.supports.at_end(event).high:
            raise NotApplicable(f"some heavy draws are seldom made, and no tilt makes them common: {reason}") from None
        return PLAIN


def _residual(setting: Setting) -> tuple[Policy, Strategy | None]:
    view = JumpModel(setting.structure, truncated=setting.limits())
    problem, event = setting.problem.on(view.model, view.query(setting.problem.query)), view.rename(setting.event)
    tilted = None
    if problem.supports.at_end(event).high:
        analysis = rate_analysis_of(problem, event)
        rules_out_a_branch = (analysis.points.theta < NEVER / 2).any(axis=1)
        if rules_out_a_branch.all() and any(boost.is_seldom for boost in setting.boosts):
            raise NotApplicable("no tilt of the paths without a jump leads into the seldom heavy regime")
        tilted = (
            (mixture if single_verdict(analysis).is_against else single)
            .steer(problem, event, setting.pilots, analysis)
            .strategy
        )
    policy = tilted.policies[0] if tilted else PLAIN
    moves: dict[Expr, Move] = dict(policy.moves)
    for old, jump in zip(setting.structure.jumps, view.jumps, strict=True):
        below, above = map(view.rename, setting.log_chances[old.site.target])
        moves[jump.site.target] = NoJump((below, above), moves.get(jump.site.target, Plain()))
    return replace(policy, model=view.model, moves=moves), tilted
