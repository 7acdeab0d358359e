"""The tilted generator, for walks that jump or flow and are read at one real time T.

Paths that reach the region at T most likely do so along a straight line. So the tilt is that of a passage of the walks
and the clock into the cone over the region, beyond T. The jump chain has a cumulant of 0 at (θ, -Λ(θ)), where Λ is the
largest eigenvalue of the tilted generator (Asmussen 2003, XI.2).
"""

from __future__ import annotations

from dataclasses import replace

from rarelang.analysis.events.margins import EventMargins
from rarelang.analysis.events.normal_form import Inequality
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.expr import INF, ONE, Expr, variable
from rarelang.ir.graph import Substitution, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import dot, every
from rarelang.kernel.deadlines import TiltedWait, While
from rarelang.kernel.moves import Move, Tilt
from rarelang.methods.tilting import single
from rarelang.methods.tilting.rates import rate_analysis_of
from rarelang.methods.tilting.verdicts import single_verdict
from rarelang.model.model import Draw, Query, Stop
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem


def _cone(problem: Problem, event: Expr, now: Expr) -> tuple[Expr, Expr]:
    """And T."""
    model, (route, *others) = problem.model, EventMargins(problem.dynamics(event), event).routes
    conditions = [model.stops[passage.stop].condition for passage, _ in route.passages]
    tests = [each for each in route.atoms if isinstance(each, Inequality)]
    if others or len(conditions) != 1 or not tests or conditions[0].op != "lt" or conditions[0].args[1] is not now:
        raise NotApplicable
    state, deadline = {each.var: each for each in model.state}, conditions[0].args[0]
    # The value at T is kept in a latent, which starts from the walk itself and adds what flows until then.
    walk_of = Substitution(
        {var: variables(state[x.source].next)[0] for var, x in model.readings.items() if x.source in state}
    )
    sides = []
    for gap in (walk_of(each.gap) for each in tests):
        form = linear_form(gap, lambda node: not node.known)
        form.pop(ONE, None)
        if not (deadline.value and form and state.keys() >= form.keys() and (first := model.at_time_zero(gap)).known):
            raise NotApplicable
        sides.append(dot(form.values(), (var - state[var].initial for var in form)) + first / deadline * now >= 0)
    return every([*sides, now >= deadline]), deadline


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    model, query = problem.model, problem.query
    if model.embedding is None or model.embedding.source.jumps is None:
        raise NotApplicable
    now, wait = model.embedding.now, model.embedding.source.jumps.wait
    cone, deadline = _cone(problem, event, now)
    enters = Query(query.name, "prob", (stop := variable("enters")) < INF, query.span)
    own = problem.on(replace(model, observers=(Stop(stop, cone, ()),)), enters)
    analysis = rate_analysis_of(own, enters.subject)
    if (verdict := single_verdict(analysis)).is_against:
        raise NotApplicable(verdict.reason)
    strategy = single.steer(own, enters.subject, pilots, analysis, verdict).strategy
    (policy,), moves = strategy.policies, dict[Expr, Move]()
    in_step = {each.target for each in problem.sites} - {x.target for x in model.start if isinstance(x, Draw)}
    for var, move in policy.moves.items():
        if var is wait and isinstance(move, Tilt):
            moves[var] = TiltedWait(move.theta, deadline - now)
        else:
            moves[var] = While(move, now + wait <= deadline) if var in in_step and var is not wait else move
    verdict = Verdict(verdict.efficiency, "the tilted generator makes the likeliest path to the region the usual one")
    policies = (replace(policy, moves=moves, log_floor=None),)
    return Candidate(replace(strategy, policies=policies, verdict=verdict, tilts=None, log_bound=float(INF)))
