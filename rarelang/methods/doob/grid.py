"""Lays a grid over the states that matter to an event, and chooses how finely to sum over each draw."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rarelang.analysis.markov.grid import Grid, Mesh
from rarelang.analysis.markov.transition import Transition
from rarelang.analysis.structure.discretisation import SummationRule, count_range, even_cells, sites_of
from rarelang.analysis.structure.finite_chain import Chain
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds, Range
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import INF, Array, Expr, variable
from rarelang.ir.graph import variables
from rarelang.ir.maths import maximum
from rarelang.ir.statements import Block, Carried
from rarelang.laws.base import Discrete, ExponentialFamily
from rarelang.methods.shared.plain_survey import PlainSurvey, plain_survey_of
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem

_FEW_COUNTS = 64  # below which all of a draw's counts are listed. More is exact more often, and leaves fewer nodes
# Cells for each continuous draw, by the grid's dimensions and the number of such draws. More sums a step better, and
# leaves fewer nodes.
_OUTCOMES = {1: (160, 30, 14), 2: (36, 14, 9)}
_SIZE = 2.5e7  # states times outcomes times steps. More gives a finer grid, and plans more slowly
_RIM = 0.3  # the outer share of a mesh's uneven stretch. More widens a grid sooner, and solves it more often
_SLACK = 0.25  # of the even stretch, that paths may go beyond it. Less widens a grid sooner, and solves it more often
# Barrier over usual size, for nodes in a constant ratio. Less uses them more, coarse at the barrier.
_MANY_TIMES = 200.0
_IN_PROPORTION = 0.6  # the least power of its size by which such a variable moves. Less admits more, and fits worse
_RESTING = 0.9  # the share of plain states at an atom. Less sets more values apart, and smooths less
_WIDER = 1.6  # than plain paths go, for a variable with no barrier. More needs fewer widenings, and is coarser


def rules_for(problem: Problem, block: Block, bounds: Bounds, dimensions: int) -> list[SummationRule]:
    """How to sum over each site on a grid: all of a few counts, a window of many, or cells of a continuous law."""
    sites = sites_of(block)
    wide = [
        site for site in sites if not isinstance(site.law, Discrete) or np.ptp(count_range(site, bounds)) >= _FEW_COUNTS
    ]
    if len(wide) > 3 or len(sites) > 8:
        raise NotApplicable("a step has too many draws to sum over on a grid")
    rules = []
    for site in sites:
        low, high = count_range(site, bounds)
        size = _OUTCOMES[dimensions][len(wide) - 1]
        if site not in wide or (isinstance(site.law, Discrete) and not isinstance(site.law, ExponentialFamily)):
            rules.append(SummationRule(site, int(high - low) + 1, first=low))
        elif isinstance(site.law, Discrete):
            rules.append(SummationRule(site, min(max(size, 20), 48)))
        else:
            is_heavy = problem.tails(site.target).size.is_heavy
            cells = even_cells(size * (3 if is_heavy else 1), 60 if is_heavy else 45 if size > 20 else 18, is_heavy)
            rules.append(SummationRule(site, len(cells.medians), cells))
    return rules


def numeric_variables(problem: Problem, event: Expr, transition: Transition) -> list[Expr]:
    """The one or two state variables that need a mesh, since they are not of the finite chain."""
    finite = set(problem.dynamics(event).chain.variables)
    numeric = [each.var for each in transition.state if each.var not in finite]
    if not 1 <= len(numeric) <= 2:
        raise NotApplicable(f"the state has {len(numeric)} continuous dimensions, and a grid serves one or two")
    return numeric


def lay_grid(
    problem: Problem, event: Expr, pilots: Pilots, transition: Transition, outcomes: int, reach: Mapping[Expr, Range]
) -> tuple[Grid, Array]:
    """The grid, and which of its nodes lie on an open rim. It is even over `reach`, where that is given."""
    survey = plain_survey_of(problem, event, pilots)
    chain, numeric = problem.dynamics(event).chain, numeric_variables(problem, event, transition)
    kept = [place for place, var in enumerate(chain.variables) if var in set(transition.variables)]
    states = list(dict.fromkeys(map(tuple, chain.states[:, kept])))
    flags = transition.variables[len(transition.state) :]
    rows = [[*state, *fired] for state in states for fired in itertools.product((0.0, 1.0), repeat=len(flags))]
    chain = Chain((*(chain.variables[place] for place in kept), *flags), np.array(rows).reshape(len(rows), -1))
    if not rows or survey.horizon < 1:
        raise NotApplicable("the event is settled at time 0")
    steps = 30 if survey.horizon == math.inf else min(survey.horizon, 120)
    budget = min(_SIZE / steps, 7e5) / (outcomes * len(chain))
    count = int(
        min(budget ** (1 / len(numeric)), 500 if len(numeric) == 1 else 90 if survey.horizon < math.inf else 56)
    )
    if count < 24:
        raise NotApplicable("a grid would have to be too coarse for so many outcomes and regimes")
    meshes, rims = [], []
    for var in numeric:
        limits = _limits(problem, var, survey.horizon)
        mesh = _in_logs(problem, var, survey, limits, count, reach.get(var))
        if mesh is None:
            core = reach.get(var) or _core(problem, var, survey, limits)
            mesh = _mesh(core, limits, count, var in problem.supports.whole, len(numeric), survey.horizon)
        meshes.append(replace(mesh, atom=_atom(var, survey)))
        rims.append(np.zeros(len(mesh), dtype=bool))
        rims[-1][[0, -1]] = mesh.points[0] > limits.low, mesh.points[-1] < limits.high
    places = {var: place for place, var in enumerate(transition.variables)}
    grid = Grid(chain, meshes, [places[var] for var in [*chain.variables, *numeric]])
    is_walk = [var in problem.dynamics(event).walks for var in numeric]
    on_rim = np.zeros(grid.shape, dtype=bool)
    for axis, rim in enumerate(rims):
        on_rim |= is_walk[axis] & rim.reshape(-1, *[1] * (len(rims) - 1 - axis))
    return grid, on_rim.ravel()


def _atom(var: Expr, survey: PlainSurvey) -> float:
    seen = survey.seen(var)
    middle = float(np.median(seen)) if len(seen) else math.nan
    return middle if np.count_nonzero(seen == middle) > _RESTING * len(seen) else math.nan


def shared_at_cliffs(grid: Grid, log_values: Array, chances: Array) -> Array:
    """A state whose nearest node lies at the foot of a cliff may itself be on top, so it draws as either would."""
    nodes = np.arange(len(log_values)).reshape(grid.shape)
    highest = nodes.ravel().copy()
    for axis, size in list(enumerate(grid.shape))[1:]:
        for shift in (-1, 1):
            beside = nodes.take(np.arange(size) + shift, axis=axis, mode="clip").ravel()
            highest = np.where(log_values[beside] > log_values[highest], beside, highest)
    rows = chances.reshape(len(log_values), -1)
    # The values are smoothed, so a cliff shows in the draws: the less the two have in common, the more they share.
    gap = rows[highest] - rows
    gap *= 0.25 * np.abs(gap).sum(axis=1, keepdims=True)
    rows = rows + gap
    return rows.reshape(chances.shape)


def _limits(problem: Problem, var: Expr, horizon: float) -> Range:
    return problem.supports.state_during(0, horizon).get(var) or problem.supports.start(var)


def outgrown(
    problem: Problem, event: Expr, pilots: Pilots, transition: Transition, grid: Grid, strategy: Strategy
) -> dict[Expr, Range]:
    """A wider range for each variable that a pilot's paths take to the rim of the grid on their way to the event."""
    numeric, horizon = numeric_variables(problem, event, transition), plain_survey_of(problem, event, pilots).horizon
    ends = {(var, sign): variable("farthest") for var in numeric for sign in (-1, 1)}
    memory = tuple(Carried(end, -INF, maximum(end, sign * var)) for (var, sign), end in ends.items())
    extras = {f"end_{place}": end for place, end in enumerate(ends.values())}
    kernel = problem.kernel(replace(strategy.policies[0], memory=memory, extras=extras), event)
    count = int(np.clip(5e5 / max(strategy.steps_per_path, 1), 32, 256))
    paths = pilots.paths(kernel, count, min(horizon + 1, 1e5), strategy.steps_per_path)
    is_hit = (paths["value"] != 0) & np.isfinite(paths["log_weight"])
    if not is_hit.any():
        return {}
    farthest = {
        key: np.quantile(paths[name][is_hit], 0.9, method="lower") for key, name in zip(ends, extras, strict=True)
    }
    wider = {}
    for var, mesh in zip(numeric, grid.meshes, strict=True):
        low, high, limits = -float(farthest[var, -1]), float(farthest[var, 1]), _limits(problem, var, horizon)
        first, last = mesh.points[[0, -1]]
        # In two dimensions the uneven nodes are too few to serve a path that must go far among them.
        slack = _SLACK * (mesh.high - mesh.low) if len(numeric) == 2 and horizon < math.inf else math.inf
        is_short_below = first > limits.low and mesh.low - low > min((1 - _RIM) * (mesh.low - first), slack)
        is_short_above = last < limits.high and high - mesh.high > min((1 - _RIM) * (last - mesh.high), slack)
        if is_short_below or is_short_above:
            wider[var] = Range(low if is_short_below else mesh.low, high if is_short_above else mesh.high)
    return wider


def _in_logs(
    problem: Problem, var: Expr, survey: PlainSurvey, limits: Range, count: int, reach: Range | None
) -> Mesh | None:
    """Nodes in a constant ratio, for a variable that moves in proportion to its size towards a barrier far above it."""
    if var not in survey.gauges or var in problem.supports.whole:
        return None
    plain, order = survey.plain, np.argsort(survey.plain.path, kind="stable")
    values, is_later = plain[survey.gauges[var]][order], plain.time[order][1:] > 0
    sizes, moves = np.abs(values[:-1][is_later]), np.abs(np.diff(values)[is_later])
    usual = float(np.median(sizes)) if len(sizes) else 0.0
    is_large = (sizes > usual) & (moves > 0) & np.isfinite(moves)
    if not usual > 0 or len(np.unique(sizes[is_large])) < 100:
        return None
    barriers = _barriers(problem, var, survey, values[0], usual) or _barriers(
        problem, var, survey, values[0], 1e12 * usual
    )
    top = max(map(abs, barriers), default=0.0)
    if top < _MANY_TIMES * usual or np.polyfit(np.log(sizes[is_large]), np.log(moves[is_large]), 1)[0] < _IN_PROPORTION:
        return None
    unit, sides = usual / 10, 2 if limits.low < 0 else 1
    growth = sides * math.log(10 * max(top, *map(abs, reach or (0,))) / unit) / count
    return Mesh(0.0, growth * unit, 2, (sides - 1) * count // sides, count // sides, growth, 1.0)


def _core(problem: Problem, var: Expr, survey: PlainSurvey, limits: Range) -> Range:
    """Where the nodes are even: from the plain paths to each barrier."""
    if var not in survey.gauges:
        raise NotApplicable(f"the draw {var.data} of time 0 would need an axis of its own")
    seen = survey.seen(var)
    start = float(np.median(survey.plain[survey.gauges[var]][survey.plain.time == 0]))
    low, middle, high = np.quantile(seen, [0.0005, 0.5, 0.9995])
    barriers = _barriers(problem, var, survey, start, max(high - low, 1e-6 * abs(start), 1e-12))
    if barriers:
        reach = max(abs(barrier - start) for barrier in barriers)
        ends = [*barriers, start, max(low, start - reach), min(high, start + reach)]
        low, high = min(ends) - 0.04 * reach, max(ends) + 0.04 * reach
    else:
        low, high = min(middle - _WIDER * (middle - low), start), max(middle + _WIDER * (high - middle), start)
    low, high = max(low, limits.low), min(high, limits.high)
    return Range(float(low), float(high)) if high > low else Range(float(low), float(low) + 1.0)


def _barriers(problem: Problem, var: Expr, survey: PlainSurvey, start: float, unit: float) -> list[float]:
    """The nearest values on either side at which a gap of the event closes, with the other variables as they start."""
    clock, plain = problem.model.clock, survey.plain
    others = {
        each: float(np.median(plain[column][plain.time == 0]))
        for each, column in survey.gauges.items()
        if each.op == "var" and each is not var
    }
    distances = unit * np.geomspace(1e-4, 1e9, 3000)
    time, found = min(survey.horizon, max(float(plain.time.max()), 1)), []
    for gap in survey.event_margins.gaps[:50]:
        if var in set(variables(gap)) and {var, clock, *others}.issuperset(variables(gap)):
            function = Function([var, clock, *others], [gap])
            for points in (start - distances, start + distances):
                closed = function(points, time, *others.values())[0] >= 0
                found += [float(points[np.argmax(closed != closed[0])])] * bool(np.any(closed != closed[0]))
    return found


def _mesh(core: Range, limits: Range, count: int, is_whole: bool, dimensions: int, horizon: float) -> Mesh:
    growth, outer = (
        (0.1, 170 if horizon == math.inf else 70) if dimensions == 1 else (0.45, 13 if horizon == math.inf else 6)
    )
    count -= outer if dimensions == 2 else 0
    low, spacing = core.low, (core.high - core.low) / (count - 1)
    if is_whole:  # nodes on the lattice, and every point of it if there is room
        low, spacing = math.floor(low), max(math.ceil(spacing), 1)
        count = max(math.ceil((core.high - low) / spacing) + 1, 2)

    def room(distance: float) -> int:
        return (
            min(outer, math.ceil(math.log1p(max(distance, 0) * growth / spacing) / growth))
            if distance < math.inf
            else outer
        )

    return Mesh(
        low,
        spacing,
        count,
        room(low - limits.low),
        room(limits.high - low - spacing * (count - 1)),
        growth,
        math.inf if is_whole and spacing == 1 else 1.0,
    )
