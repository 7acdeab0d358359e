"""Murthy, Juneja and Blanchet's estimator: a dominant part with one forced jump (§4.1), and a residual (§4.2).

The residual has no jump. Its draws are truncated, so it is a light-tailed problem, and gets the tilt that any such
problem would in place of the paper's (6).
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
from rarelang.methods.heavy_tails.jump_analysis import JumpAnalysis, jump_analysis_of
from rarelang.methods.heavy_tails.jump_strata import CountTilt
from rarelang.methods.heavy_tails.rewritten_model import JumpModel
from rarelang.methods.tilting import mixture, single
from rarelang.methods.tilting.policy import TiltPolicies
from rarelang.methods.tilting.rates import rate_analysis_of
from rarelang.methods.tilting.verdicts import single_verdict
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Estimates P(event, some jump) + P(event, no jump), each from samples of its own."""
    if pollaczek_khinchine.applies(problem, event):
        return pollaczek_khinchine.steer(problem, event, pilots, steer)
    analysis = jump_analysis_of(problem, event, pilots)
    residual, tilted = _residual(analysis)

    def derivation() -> list[Section]:
        lines = ["dominant part: paths with such a jump; one draw, picked in proportion to its tail, is made to jump"]
        lines.append(
            "residual: paths with none, drawn from the truncated laws" + (" under this tilt:" if tilted else "")
        )
        points = [each for each in tilted.derivation() if each.title == "Dominating points"] if tilted else []
        return analysis.sections(lines + [f"  {line}" for section in points for line in section.lines])

    dominant = _dominant_parts(analysis)
    if not analysis.structure.is_exact and not any(analysis.paths(part)["value"].any() for part in dominant):
        raise NotApplicable("no pilot path with one jump met the event, so it needs more than that")
    strategy = Strategy(
        "big-jump",
        tuple(replace(each, fixed=analysis.structure.dynamics.params) for each in (*dominant, residual)),
        tilted.verdict if tilted and tilted.verdict.is_against else analysis.verdict(),
        derivation,
        shares=(*[0.6 / len(dominant)] * len(dominant), 0.4),
        step_limit=max(STEP_LIMIT, 1000 * analysis.steps_per_path),
        steps_per_path=analysis.steps_per_path,
    )
    return Candidate(strategy)


def _dominant_parts(analysis: JumpAnalysis) -> list[Policy]:
    """A part for the paths whose likeliest stratum is each of the seldom ones, and one for all other paths."""
    count_tilts = {each.stratum: each for each in analysis.count_tilts}
    parts = []
    strata = analysis.strata + analysis.strata[-1:] * analysis.has_draws_in_no_stratum
    for number, stratum in enumerate(strata):
        view, count_tilt = analysis.counting(), count_tilts.get(number)
        base = PLAIN if count_tilt is None else _tilted_on_count(analysis, view, count_tilt)
        log_totals, counts = analysis.survey(view, base)
        belongs = every(count < 1 for count in view.counts[:number])
        is_seen = (log_totals > -np.inf) & (sum(counts[:number]) < 1)
        is_last = count_tilt is None or not count_tilt.is_seldom
        if not is_last:
            belongs, is_seen = belongs & (view.counts[number] > 0), is_seen & (counts[number] > 0)
        part = _with_a_jump(
            analysis, view, base, log_totals[is_seen] if is_seen.any() else np.array([stratum.log_chance])
        )
        parts.append(replace(part, log_share=select(belongs, part.log_share, -INF)))
        if is_last:
            break
    return parts


def _schedule(totals: Array) -> Schedule:
    """Weighted by their summed chances, most paths should lie within its uniform part."""
    span = float(np.quantile(totals, 0.9, weights=np.minimum(totals, 1e6), method="inverted_cdf")) * (1 + 1e-9)
    is_steady = totals.max() < 1.001 * span
    return Schedule(constant(span, "span"), constant(0.01 if is_steady else 0.1, "late"))


def _with_a_jump(analysis: JumpAnalysis, view: JumpModel, base: Policy, log_totals: Array) -> Policy:
    unit = float(np.median(log_totals))
    schedule, log_unit = _schedule(np.exp(log_totals - unit)), constant(unit, "log_unit")
    opening, total, evidence = Builder(), variable("chances"), variable("evidence")
    opening.statements += base.opening
    mark = opening.let("mark", schedule.mark(opening.uniform()), "the draw whose chances pass this mark jumps")
    moves, limits = dict(base.moves), analysis.limits(jumps=view.jumps)
    is_mean = analysis.problem.query.kind == "expect"
    for old, jump in zip(analysis.structure.jumps, view.jumps, strict=True):
        below, above = map(view.rename, analysis.log_chances[old.site.target])
        moves[jump.site.target] = Jump(
            *limits[jump.site.target], (below, above), log_unit, schedule, mark, total, evidence, is_mean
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


def _tilted_on_count(analysis: JumpAnalysis, view: JumpModel, count_tilt: CountTilt) -> Policy:
    """Where a heavy draw is itself made only now and then, a tilt makes that common."""
    time = max(analysis.length, 1) if analysis.length is not None else math.ceil(analysis.steps_per_path)
    count = view.counts[count_tilt.stratum]
    if count_tilt.is_seldom and len(analysis.structure.dynamics.chain) > 1:
        count = view.flag_of(count)  # a tilt on the count itself would prefer long stays in a regime to short ones
    event = view.read_at(count, time) >= count_tilt.count
    problem = analysis.problem.on(
        view.model, replace(analysis.problem.query, kind="prob", subject=event, given=TRUE, checks=())
    )
    try:
        rate_analysis = rate_analysis_of(problem, event)
        return TiltPolicies(problem, event, rate_analysis, rate_analysis.points[[0]]).single()
    except NotApplicable as reason:
        if count_tilt.is_seldom and problem.supports.at_end(event).high:
            raise NotApplicable(f"some heavy draws are seldom made, and no tilt makes them common: {reason}") from None
        return PLAIN


def _residual(analysis: JumpAnalysis) -> tuple[Policy, Strategy | None]:
    view = JumpModel(analysis.structure, truncated=analysis.limits())
    problem, event = analysis.problem.on(view.model, view.query(analysis.problem.query)), view.rename(analysis.event)
    tilted = None
    if problem.supports.at_end(event).high:
        rate_analysis = rate_analysis_of(problem, event)
        rules_out_a_branch = (rate_analysis.points.theta < NEVER / 2).any(axis=1)
        if rules_out_a_branch.all() and any(each.is_seldom for each in analysis.count_tilts):
            raise NotApplicable("no tilt of the paths without a jump leads into the seldom heavy regime")
        tilted = (
            (mixture if single_verdict(rate_analysis).is_against else single)
            .steer(problem, event, analysis.pilots, rate_analysis)
            .strategy
        )
    policy = tilted.policies[0] if tilted else PLAIN
    moves: dict[Expr, Move] = dict(policy.moves)
    for old, jump in zip(analysis.structure.jumps, view.jumps, strict=True):
        below, above = map(view.rename, analysis.log_chances[old.site.target])
        moves[jump.site.target] = NoJump((below, above), moves.get(jump.site.target, Plain()))
    return replace(policy, model=view.model, moves=moves), tilted
