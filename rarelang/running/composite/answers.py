"""From the name of any estimate to its figures."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from rarelang.model.model import Composite, Model
from rarelang.model.tensors import element_name
from rarelang.running.composite.stages import Figure, Stages
from rarelang.running.composite.tails import contributions, shortfall
from rarelang.running.composite.vectors import means

_SHARPENINGS = 2  # rounds in which the inputs of a formula are estimated again, more precisely


def results_of(model: Model, name: str) -> list[str]:
    """The names of an estimate's results."""
    shape = model.composites[name].shape if name in model.composites else ()
    return [element_name(name, index) for index in np.ndindex(shape)]


def figures_for(stages: Stages, results: Sequence[str], known: Mapping[str, Figure]) -> list[Figure]:
    """Of some results of one estimate. `known` are figures that the run has already, for this same model."""
    model, name = stages.model, results[0].partition("[")[0]
    if (asked := model.composites.get(name)) is None:
        return [Figure.of(stages.run(model, name))]
    every = {each: place for place, each in enumerate(results_of(model, name))}
    places = None if list(results) == list(every) else [every[each] for each in results]
    match asked.kind:
        case "shortfall":
            return [shortfall(stages, name)]
        case "contribution":
            return contributions(stages, name, places, len(every))
        case "expect":
            return means(stages, name, places, len(every))
        case "derived":
            return [_derived(stages, asked, known)]
    from rarelang.running.composite.derivatives import derivatives

    indices = list(np.ndindex(asked.shape))
    params = [(asked.param, indices[every[each]]) for each in results]
    return derivatives(stages, asked.inputs[0], params, asked.span, known, figures_for)


def _derived(stages: Stages, asked: Composite, known: Mapping[str, Figure]) -> Figure:
    from rarelang.running.composite.derived import combined

    groups: dict[str, list[str]] = {}
    for each in asked.inputs:
        groups.setdefault(each.partition("[")[0], []).append(each)
    inputs, goal = {name: known[name] for name in asked.inputs if name in known}, stages.goal.rel_error
    wanted = {
        name: goal and 0.95 * goal / math.sqrt(len(groups))
        for name, own in groups.items()
        if inputs.keys() < {*inputs, *own}
    }
    for turn in range(1 + _SHARPENINGS):
        for name, rel_error in wanted.items():
            inner = stages.within(f"for {asked.name} {turn}", 1 / len(wanted), rel_error)
            own = sorted(groups[name], key=results_of(stages.model, name).index)
            for result, found in zip(own, figures_for(inner, own, known), strict=True):
                earlier = inputs.get(result)
                is_better = earlier is None or (found.is_sound and found.summary.rel_error < earlier.summary.rel_error)
                inputs[result] = found if is_better or earlier is None else earlier
        figure, shares = combined(asked.formula, inputs)
        if goal is None or stages.goal.samples or figure.status(stages.goal) != "imprecise" or stages.is_late:
            break
        # Each input that matters is made as much more precise as the whole must be.
        factor, largest = 0.85 * goal / figure.summary.rel_error, max(shares.values())
        wanted = {
            name: factor * min(inputs[each].summary.rel_error or math.inf for each in own)
            for name, own in groups.items()
            if factor > 0 and max(shares[each] for each in own) > 0.3 * factor * largest
        }
    return figure
