"""Multilevel splitting. A pilot places the levels; the final run keeps them, in independent replicas.

The levels adapt to the paths, as in Cérou and Guyader (2007). They are then frozen, so a replica is unbiased.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import NotApplicable
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import INF, Array, Expr, Table, select, variable
from rarelang.ir.graph import variables
from rarelang.ir.maths import floor, isnan, maximum, minimum, total
from rarelang.ir.statements import Carried
from rarelang.kernel.decision import Decider
from rarelang.kernel.policy import Policy
from rarelang.methods.shared import naive
from rarelang.methods.shared.levels import next_level
from rarelang.methods.shared.plain_survey import PlainSurvey, plain_survey_of
from rarelang.methods.splitting.subset_simulation import as_chain
from rarelang.planning.candidate import Candidate, Trial
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import STEP_LIMIT, Section, Strategy
from rarelang.planning.problem import Problem
from rarelang.sampling.replicas import REACHED, Splitting, Swarm
from rarelang.support import budget
from rarelang.support.numbers import format_number

_SURVIVING = 0.3  # the share that a level lets through. More gives each level less variance, and needs more levels
_MOST_LEVELS = 600  # more reaches rarer events, and wastes longer on a score that creeps
# To place the levels, at the first try and the second. More passes harder levels, and takes longer.
_PARTICLES = (1024, 16384)
# For each score, by whether the caller named a method. More serves longer paths, and delays other methods.
_PILOT_WORK = {False: 1.5e10, True: 1e11}
_PILOT_REPLICAS = 32  # in a pilot. More measures their variance better, and takes longer
_REPLICA_VARIANCE = 0.3  # relative. Less makes replicas less skewed, and each takes more particles
_SKEWED_VARIANCE = 1.5  # from which a pilot is distrusted. Less catches more low estimates, and flags more sound ones
_LARGEST_REPLICA = 65536  # particles. More evens out poorer scores, and takes more memory
# Between two levels of a static model: how many, and the shortest. Later pairs serve thinner regions, at more cost.
_MOVES = ((6, 0.08), (16, 0.003), (32, 1e-9))
_UNEVEN = Concern(
    "heavy-weights",
    "a few replicas of splitting carry the sum, so it may come out low with too small an error; try a better score",
)


def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
    """Splitting on the score whose pilot has the least variance × work, of those that no other pilot contradicts."""
    if problem.query.kind == "quantile":
        raise NotApplicable("its copies of a path are not independent, which a quantile's interval needs")
    survey = plain_survey_of(problem, event, pilots)
    if not survey.ends_by_itself:
        raise NotApplicable("paths that miss the event never end")
    level = variable("level")
    trials: list[tuple[Trial, str]] = []
    failure = NotApplicable("no score is defined")
    for label, policy, score in (_along_paths if problem.dynamics(event).step else _by_moves)(
        problem, event, pilots, level
    ):
        try:
            best = min((each.cost for each, _ in trials), default=math.inf)
            trials.append((_try(problem, event, pilots, policy, score, level, best), label))
        except NotApplicable as reason:
            failure = reason
        if not problem.dynamics(event).step and any(not each.strategy.concerns for each, _ in trials):
            break
    if not trials:
        raise failure
    # A poor score errs low far more often than high, so one that others contradict is not taken.
    credible = [each for each in trials if not any(each[0].is_contradicted_by(other) for other, _ in trials)]
    trial, label = min(credible, key=lambda each: _rank(each[0]))
    splitting = trial.strategy.splitting
    assert splitting is not None

    def derivation() -> list[Section]:
        lines = [
            f"the score is {label}",
            f"{len(splitting.levels)} levels, with {splitting.particles} particles in each replica",
        ]
        lines += [
            f"{name}: a CV of {format_number(round(each.summary.cv, 1))} per path"
            for each, name in trials
            if len(trials) > 1
        ]
        return [Section("Splitting", lines, {"levels": len(splitting.levels), "particles": splitting.particles})]

    return Candidate(replace(trial.strategy, derivation=derivation), trial)


def _rank(trial: Trial) -> tuple[int, float, int]:
    return len(trial.strategy.concerns), trial.summary.cv**2 * trial.work_per_path, -trial.summary.hits


def _graded(raw: Expr) -> Expr:
    return select(isnan(raw), -INF, minimum(raw, REACHED / 2))


def _along_paths(problem: Problem, event: Expr, pilots: Pilots, level: Expr) -> Iterator[tuple[str, Policy, Expr]]:
    outlook = Decider(problem.model.observers, problem.model.clock)(event)
    policy = Policy(memory=(Carried(level, -INF, level),), hopeless=outlook.decided & ~outlook.value)
    for label, raw in _scores(problem, plain_survey_of(problem, event, pilots)):
        yield label, policy, select(outlook.decided, select(outlook.value, REACHED, -INF), _graded(raw))


def _by_moves(problem: Problem, event: Expr, pilots: Pilots, level: Expr) -> Iterator[tuple[str, Policy, Expr]]:
    margin = _graded(plain_survey_of(problem, event, pilots).event_margins.now())
    for moves, shortest in _MOVES:
        label = f"the margin to the event, after {moves} moves of all the draws"
        yield label, *as_chain(problem, event, margin, level, moves, shortest)


def _scores(problem: Problem, survey: PlainSurvey) -> Iterator[tuple[str, Expr]]:
    if problem.model.score is not None:
        yield "the model's own", problem.model.score
    if survey.horizon == math.inf or any(route.passages for route in survey.event_margins.routes):
        yield "the margin to the event", survey.event_margins.now()
    if survey.horizon < math.inf:
        with contextlib.suppress(NotApplicable):
            yield "the forecast of the margin, in its standard deviations", _forecast(problem, survey)


def _forecast(problem: Problem, survey: PlainSurvey) -> Expr:
    """At each time, a regression of the margin to come on the state. For a Gaussian model this is the ideal score."""
    plain, clock, margin = survey.plain, problem.model.clock, survey.event_margins.of_state()
    state = [var for var in survey.gauges if var.op == "var"]
    if not {*state, clock}.issuperset(variables(margin)):
        raise NotApplicable("the margin reads more than the state")
    features = [*state[:12], *problem.model.links[:4], margin]
    columns = [plain[survey.gauges[var]] for var in state]
    now = Function([clock, *state], [margin]).stacked(plain.time, *columns)[:, 0]
    design = np.nan_to_num(
        np.column_stack([*(plain[survey.gauges[each]] for each in features[:-1]), now]), posinf=0, neginf=0
    )
    is_passage = any(route.passages for route in survey.event_margins.routes)
    times = np.unique(plain.time)
    stride = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    looks = np.ceil(plain.time / stride).astype(int)
    coefficients, to_come = np.zeros((looks.max() + 1, len(features) + 1)), np.full(plain.ends.count, -np.inf)
    for look in range(looks.max(), -1, -1):
        rows = np.flatnonzero(looks == look)
        paths = plain.path[rows]
        has_future = to_come[paths] > -np.inf
        if has_future.sum() > 5 * len(features):
            coefficients[look] = _standardised_fit(design[rows[has_future]], to_come[paths[has_future]])
        else:
            coefficients[look] = np.nan
        to_come[paths] = (
            np.maximum(to_come[paths], now[rows]) if is_passage else np.where(has_future, to_come[paths], now[rows])
        )
    fitted = np.flatnonzero(np.isfinite(coefficients).all(axis=1))
    if not len(fitted):
        raise NotApplicable("the plain paths do not vary")
    table = Table(
        "forecast",
        coefficients[fitted[np.minimum(np.searchsorted(fitted, np.arange(len(coefficients))), len(fitted) - 1)]],
    )
    row = floor(clock / stride)
    return table[row, len(features)] + total(table[row, i] * each for i, each in enumerate(features))


def _standardised_fit(design: Array, target: Array) -> Array:
    """Slopes, then the intercept, all over the residual standard deviation."""
    centre, spread = design.mean(axis=0), design.std(axis=0)
    spread = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)
    scaled = (design - centre) / spread
    slopes = np.linalg.solve(scaled.T @ scaled + 1e-3 * np.eye(len(centre)), scaled.T @ (target - target.mean()))
    residual = float(np.std(target - scaled @ slopes))
    with np.errstate(all="ignore"):
        return np.append(slopes / spread, target.mean() - slopes @ (centre / spread)) / (
            residual if residual > 1e-9 else np.nan
        )


def _try(
    problem: Problem, event: Expr, pilots: Pilots, base: Policy, value: Expr, level: Expr, cost_to_beat: float
) -> Trial:
    score, peak = variable("score"), variable("peak")
    policy = replace(
        base,
        memory=(*base.memory, Carried(peak, -INF, peak)),
        gauges={score: value, peak: maximum(peak, value)},
        pause=value >= level,
    )
    step_limit = naive.strategy(problem, pilots).step_limit if base.model is None else STEP_LIMIT
    most_steps = _PILOT_WORK[problem.is_method_named] / max(problem.kernel(policy, event).step.size, 1)
    columns = (score, level, peak)
    levels, rarest, steps_per_path = _place_levels(problem, event, pilots, policy, columns, step_limit, most_steps)
    particles = int(np.clip(max(8 / rarest, 16 * len(levels)), 128, _LARGEST_REPLICA))
    if _PILOT_REPLICAS * particles * (len(levels) + 1) * steps_per_path > most_steps:
        raise NotApplicable("so few paths pass its levels that even a pilot would take too long")
    verdict = Verdict(
        "undetermined", "splitting is unbiased for any score, and its error comes from independent replicas"
    )
    while True:
        splitting = Splitting(score, level, levels, particles)
        strategy = Strategy(
            "splitting",
            (policy,),
            verdict,
            step_limit=step_limit,
            steps_per_path=steps_per_path,
            splitting=splitting,
        )
        trial = pilots.trial(problem, strategy, event)
        variance = _PILOT_REPLICAS * trial.summary.rel_error**2 if trial.summary.hits else math.inf
        is_dear = trial.summary.steps > most_steps / 8 or trial.summary.cv**2 * trial.work_per_path > cost_to_beat
        if variance < 2 * _REPLICA_VARIANCE or particles >= _LARGEST_REPLICA or is_dear:
            wanted = int(min(particles * max(min(variance / _REPLICA_VARIANCE, 16), 1), _LARGEST_REPLICA))
            concerns = () if variance < _SKEWED_VARIANCE else (_UNEVEN,)
            larger = replace(strategy, splitting=replace(splitting, particles=wanted), concerns=concerns)
            return replace(trial, strategy=larger)
        particles = min(particles * 4, _LARGEST_REPLICA)


def _place_levels(
    problem: Problem,
    event: Expr,
    pilots: Pilots,
    policy: Policy,
    columns: tuple[Expr, Expr, Expr],
    step_limit: float,
    most_steps: float,
) -> tuple[tuple[float, ...], float, float]:
    """The levels, the least share that passed one, and the mean number of steps between two."""
    score, level, peak = columns
    executable = pilots.executable(problem.kernel(policy, event))
    for particles in _PARTICLES:
        swarm = Swarm(executable, score, level, 1, particles, pilots.streams.seed(), budget.current().halt)
        levels, rarest, charged = [-math.inf], 1.0, 0
        while len(levels) < _MOST_LEVELS and swarm.steps < most_steps:
            start = swarm.paths.table.copy()
            swarm.paths[peak][:] = swarm.paths[score]
            swarm.climb(REACHED, step_limit)
            peaks = swarm.paths[peak].copy()
            chosen = _next_level(peaks, levels[-1])
            pilots.record(2 * particles, 0)
            budget.spend(executable.kernel.work(2 * particles, swarm.steps - charged))
            charged = swarm.steps
            if chosen == REACHED:
                pilots.record(0, swarm.steps)
                return (
                    tuple(levels[1:]),
                    min(rarest, float(np.mean(peaks >= REACHED))),
                    swarm.steps / (2 * particles * len(levels)),
                )
            if chosen is None:
                break
            swarm.paths.table[:] = start
            swarm.climb(chosen, step_limit)
            share = float(swarm.refill(chosen)[0])
            if share == 0:
                break
            levels, rarest = [*levels, chosen], min(rarest, share)
        pilots.record(0, swarm.steps)
        if swarm.steps * 16 > most_steps or len(levels) >= _MOST_LEVELS:
            break
    raise NotApplicable("the score stops rising before the event: no pilot path got past one of its levels")


def _next_level(peaks: Array, current: float) -> float | None:
    """The event itself, once nearly enough paths reach it."""
    hits = np.count_nonzero(peaks >= REACHED)
    if hits > _SURVIVING / 2 * len(peaks):
        return REACHED
    return next_level(peaks, current, _SURVIVING, fewest=3, most=0.95)
