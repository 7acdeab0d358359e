"""A region in the model's own words."""

from __future__ import annotations

import math

from rarelang.analysis.events.normal_form import as_condition
from rarelang.analysis.large_deviations.regions import Region
from rarelang.analysis.printing.expressions import phrase
from rarelang.model.model import Model


def describe_region(region: Region, model: Model) -> str:
    """Its first few conditions, then its time, its counts of rare outcomes and its scenario."""
    conditions = [phrase(as_condition(atom), model.names) for atom in region.atoms]
    text = " and ".join(conditions[:4] + ["..."] * (len(conditions) > 4)) or "any path"
    if region.is_passage and region.first == region.last:
        text += f" at time {region.last:g}"
    elif region.is_passage and region.last < math.inf:
        text += f" by time {region.last:g}"
    if region.counts:
        text += f", with {' and '.join(region.counts)}"
    return f"{text}, when {region.scenario}" if region.scenario else text
