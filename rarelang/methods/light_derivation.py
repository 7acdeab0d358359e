"""The derivation of a twist, written out: structure, cumulant, dominating points, and the Varadhan conditions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rarelang.analysis.cumulants import Stationary
from rarelang.analysis.efficiency import second_moment, unconfined
from rarelang.analysis.halfspaces import Surface, solve
from rarelang.analysis.landscape import Landscape
from rarelang.analysis.phrases import describe_region, phrase
from rarelang.analysis.points import Points
from rarelang.analysis.quadrature import Quadrature
from rarelang.analysis.recursion import Recursion
from rarelang.errors import figure
from rarelang.ir.evaluate import Function
from rarelang.ir.expr import ZERO, Array, Expr, constant
from rarelang.ir.graph import Substitution, postorder
from rarelang.ir.maths import NEVER
from rarelang.methods.plan import Section

_POINTS_SHOWN = 6


def derive(landscape: Landscape, centres: Points, weights: Array) -> list[Section]:
    with np.errstate(all="ignore"):
        sections = [_structure(landscape), _cumulant(landscape), _dominating_points(landscape, centres, weights)]
        return sections + _varadhan(landscape)


def _listed(values: Array) -> str:
    shown = [figure(value) for value in values[:12]] + ["..."] * (len(values) > 12)
    return shown[0] if len(shown) == 1 else f"({', '.join(shown)})"


def _names(variables: list[Expr]) -> str:
    return ", ".join([var.data for var in variables[:8]] + ["..."] * (len(variables) > 8))


def _structure(landscape: Landscape) -> Section:
    dynamics, lines = landscape.dynamics, []
    walks = [each.var for each in dynamics.continuous if each.var in dynamics.walks]
    latents = [each.var for each in dynamics.continuous if each.var not in dynamics.walks]
    if not dynamics.step:
        lines.append("static: every draw is made at time 0")
    if walks:
        is_independent = not latents and len(dynamics.chain) == 1
        lines.append(f"additive: {_names(walks)}{', with independent increments' * is_independent}")
    if len(dynamics.chain) > 1:
        kind = "settled at time 0" if len(dynamics.frozen) == len(dynamics.finite) else "a finite Markov chain"
        lines.append(f"{kind}: {_names(list(dynamics.chain.variables))}, with {len(dynamics.chain)} states")
    if latents:
        lines.append(f"affine state: {_names(latents)}")
    if not dynamics.is_homogeneous:
        lines.append("the step changes with time")
    facts = {
        "walks": [var.data for var in walks],
        "affine": [var.data for var in latents],
        "chain_states": len(dynamics.chain),
    }
    return Section("Structure", lines, {"structure": facts})


def _cumulant(landscape: Landscape) -> Section:
    from rarelang.analysis.formulas import closed_form

    dynamics, model = landscape.dynamics, landscape.dynamics.model
    recursion = Recursion(dynamics, landscape.recursion.extras, textbook=True)
    is_single = len(dynamics.walks) + len(recursion.extras) == 1
    names = dict(model.names)
    for slope, each in zip(recursion.slopes, dynamics.continuous, strict=True):
        is_walk = each.var in dynamics.walks
        names[slope] = "θ" if is_walk and is_single else f"{'θ' if is_walk else 'a'}_{each.var.data}"
    lines: list[str] = []
    early = [coordinate for coordinate in landscape.coordinates if coordinate.kind == "start"]
    for slope, coordinate in zip(recursion.extra_slopes, early, strict=True):
        names[slope] = "θ" if is_single else f"θ_{coordinate.var.data}"
        if coordinate.source.op != "var" and len(lines) < 4:
            lines.append(f"{coordinate.var.data} = {phrase(coordinate.source, model.names)}")

    def formula(root: Expr) -> str:
        is_numerical = any(isinstance(recipe, Quadrature) for recipe in recursion.recipes.values())
        return closed_form(root, names) or ("by quadrature" if is_numerical else "a closed form too long to print")

    if dynamics.step and len(dynamics.chain) == 1:
        lines.append(f"ψ = {formula(recursion.log_kernel)}")
    elif dynamics.step:
        lines.append("exp(ψ) is the Perron root of the tilted kernel M, and r its eigenfunction")
        lines += _kernel_lines(recursion, formula)
    for slope, new in zip(recursion.slopes, recursion.riccati, strict=True):
        lines += [f"{names[slope]} ← {formula(new)}"] if new is not slope and len(lines) < 20 else []
    if not recursion.is_additive:
        lines.append("the eigenfunction is exp(a·state), with a from this Riccati recursion, run backwards in time")
    if dynamics.start and len(dynamics.chain) == 1:
        lines.append(f"at time 0: Λ = {formula(recursion.log_start)}")
    numerical = [var for var, recipe in recursion.recipes.items() if isinstance(recipe, Quadrature)]
    lines += [f"integrated numerically: {_names(numerical)}"] if numerical else []
    return Section("Cumulant", lines, {"cumulant": lines})


def _kernel_lines(recursion: Recursion, formula: Any) -> list[str]:
    """Entry by entry, for a small chain. With the next state fixed, the other outcomes drop out of the formula."""
    chain, lines = recursion.chain, []
    if len(chain) > 4:
        return []
    is_possible = recursion.kernel(np.zeros((1, len(recursion.slopes))))[0] > NEVER / 2
    for row, column in zip(*np.nonzero(is_possible), strict=True):
        fixed = {var: constant(value) for var, value in zip(chain.variables, chain.states[row], strict=True)}
        entry = Substitution(fixed | {recursion.arrival: constant(column)})(recursion.log_kernel)
        lines.append(f"log M[{chain.describe(row)} → {chain.describe(column)}] = {formula(_without_impossible(entry))}")
    return lines


def _without_impossible(root: Expr) -> Expr:
    exponentials = [node for node in postorder([root]) if node.op == "exp"]
    inputs = [node for node in postorder([root]) if node.op == "var"]
    values = Function(inputs, [node.args[0] for node in exponentials])(*[np.float64(1e-9)] * len(inputs))
    return Substitution({node: ZERO for node, value in zip(exponentials, values, strict=True) if value < NEVER / 2})(
        root
    )


def _in_limit(landscape: Landscape, surface: Surface) -> Stationary | None:
    """The cumulant per step, where a region reads only walks, all at one time."""
    used = [landscape.coordinates[place] for place in surface.used]
    on_walks = all(each.source in landscape.dynamics.walks and each.time == surface.region.last for each in used)
    is_confined = any(each.time != 0 for each in surface.region.violations)
    if (
        surface.region.is_passage
        or not (used and on_walks and surface.is_linear and landscape.dynamics.is_homogeneous)
        or is_confined
    ):
        return None
    return Stationary(landscape.recursion, landscape.coordinates, landscape.on_progress, in_limit=True)


def _eigen_lines(
    landscape: Landscape, cumulant: Stationary, theta: Array, time: float, facts: dict[str, Any]
) -> list[str]:
    dynamics = landscape.dynamics
    (psi,), (slopes,), (levels,) = cumulant.eigen(theta[None])
    growth = 0.0 if abs(psi * time) < 1e-5 else float(psi)
    facts["psi"] = growth
    lines = [
        f"ψ(θ) = {figure(growth)}{', the Lundberg root' * (growth == 0 and time > 0 and bool(unconfined(theta).any()))}"
    ]
    if len(dynamics.frozen) < len(dynamics.finite):
        eigenfunction = np.exp(levels) / np.exp(levels).mean()
        lines = [f"{lines[0]}, Perron root {figure(math.exp(min(growth, 700)))}", f"r ∝ {_listed(eigenfunction)}"]
        facts["eigenfunction"] = eigenfunction.tolist()
    latents = [
        f"a_{each.var.data} = {figure(a)}"
        for each, a in zip(dynamics.continuous, slopes, strict=True)
        if each.var not in dynamics.walks
    ]
    return lines + ([f"at the Riccati fixed point, {', '.join(latents[:8])}"] if latents else [])


def _point(landscape: Landscape, point: Points, weight: float | None) -> tuple[list[str], dict[str, Any]]:
    surface, time, rate = landscape.surfaces[point.surface[0]], float(point.time[0]), float(point.rate[0])
    used = surface.used
    names = [landscape.coordinates[place].var for place in used]
    region = describe_region(surface.region, landscape.dynamics.model)
    theta = point.theta[0, used]
    facts = {
        "region": region,
        "coordinates": [var.data for var in names],
        "theta": theta.tolist(),
        "rate": rate,
        "time": time,
        "weight": weight,
    }
    lines = [f"θ = {_listed(theta)} on {_names(names)}"] if used else []
    reach = f", near time {figure(round(time, 1))}" if surface.region.is_passage else ""
    lines.append(f"rate {figure(rate)}{reach}" + ("" if weight is None else f"; {weight:.1%} of the paths"))
    if surface.region.is_passage and landscape.stationary is not None:
        lines += _eigen_lines(landscape, landscape.stationary, point.theta[0], time, facts)
    elif (limit := _in_limit(landscape, surface)) is not None:
        solved = solve(limit, surface.tangents(point.time))
        if solved.is_stationary[0] and np.isfinite(solved.rate[0]):
            facts["limit"] = {"theta": solved.theta[0, used].tolist(), "rate_per_step": float(solved.rate[0] / time)}
            lines.append(
                f"per step, as the horizon grows: θ = {_listed(solved.theta[0, used])}, "
                f"rate {figure(solved.rate[0] / time)}"
            )
            lines += _eigen_lines(landscape, limit, solved.theta[0], 1e9, facts["limit"])
    return [region, *(f"  {line}" for line in lines)], facts


def _dominating_points(landscape: Landscape, centres: Points, weights: Array) -> Section:
    """The best point of each region, whether or not the plan aims at it."""
    points = landscape.points
    best = points[np.sort(np.unique(points.surface, return_index=True)[1])]
    lines, facts = [], []
    for row in range(min(len(best), 100)):
        share = float(weights[centres.surface == best.surface[row]].sum())
        text, found = _point(landscape, best[[row]], share if len(best) > 1 else None)
        facts.append(found | {"weight": share})
        lines += text if row < _POINTS_SHOWN else []
    if len(best) > _POINTS_SHOWN:
        lines.append(f"and {len(best) - _POINTS_SHOWN} more regions, with rates up to {figure(best.rate[-1])}")
    if len(centres) > len(np.unique(centres.surface)):
        lines.append(
            f"{len(centres)} twists in all, spread along the boundary and over the times at which it is reached"
        )
    return Section("Dominating points", lines, {"points": facts, "twists": len(centres)})


def _varadhan(landscape: Landscape) -> list[Section]:
    """For the best single twist, so that the need for a mixture shows as well."""
    best = landscape.reached[0]
    if landscape.is_timed(best) or len({landscape.cumulant_of(each) for each in landscape.reached}) > 1:
        return []
    theta, least, steps, unit = landscape.points.theta[0], float(landscape.points.rate[0]), 1.0, ""
    limit = None
    if all(each.region.last == best.region.last and _in_limit(landscape, each) for each in landscape.reached):
        candidate = _in_limit(landscape, best)
        assert candidate is not None
        solved = solve(candidate, best.tangents(np.array([best.region.last])))
        if solved.is_stationary[0] and np.isfinite(solved.rate[0]):
            limit, theta, least, steps, unit = (
                candidate,
                solved.theta[0],
                float(solved.rate[0]),
                best.region.last,
                ", per step",
            )
    moment = second_moment(landscape, unconfined(theta), limit)
    own, other, twice = moment.own / steps, moment.other / steps, 2 * least / steps
    second = f"{other:.7g}" if other >= 0 else f"({figure(other)})"
    relation = (
        "=" if math.isclose(own + other, twice, rel_tol=1e-5, abs_tol=1e-9) else "<" if own + other < twice else ">"
    )
    lines = [
        f"for the single twist θ = {_listed(theta[best.used])}{unit}:",
        "inf [I(x) - θx] + inf over the event of [I(x) + θx], against 2 inf I",
        f"{figure(own)} + {second} = {figure(own + other)} {relation} {figure(twice)}",
    ]
    facts = {"first": own, "second": other, "sum": own + other, "twice_least_rate": twice, "per_step": bool(unit)}
    return [Section("Varadhan conditions", lines, {"varadhan": facts})]
