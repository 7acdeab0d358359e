"""Ways in the model's own names."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rarelang.ir.evaluate import log_sum_exp
from rarelang.methods.scouts.slots import Group, Slots
from rarelang.methods.scouts.ways import Way
from rarelang.planning.plan import Section

LIKELIEST = "Likeliest ways"

_WAYS_SHOWN, _DRAWS_SHOWN = 8, 6
_SLIGHT = 0.25  # of a way's largest shift, below which a draw is not worth naming


def _listed(names: Sequence[str]) -> str:
    if len(names) > _DRAWS_SHOWN:
        return f"{', '.join(names[: _DRAWS_SHOWN - 1])} and {len(names) - _DRAWS_SHOWN + 1} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _name(group: Group, element: int, step: int, item: int) -> str:
    return (
        group.sites[element].target.data
        + (f"[{item}]" if group.is_array else f" (item {item + 1})" * bool(group.items))
        + f" at step {step + 1}" * group.is_in_step
    )


def _some_of(group: Group, chance: float) -> str:
    name = group.sites[0].target.data
    name = name.partition("[")[0] if len(group.sites) > 1 else name
    if group.shape == (1, 1, 1):
        return name
    return (
        f"every draw of {name}"
        if chance > 0.9
        else f"about 1 in {1 / chance:,.0f} draws of {name}"
        if chance < 0.4
        else f"{chance:.0%} of the draws of {name}"
    )


def described(slots: Slots, way: Way) -> str:
    """Such as "up[0], up[1] and up[2] are 0"."""
    clauses, is_choice = [], slots.is_choice[way.slots]
    is_named = is_choice | (np.abs(way.shift) >= _SLIGHT * np.abs(way.shift[~is_choice]).max(initial=0))
    groups, sides = slots.group_of[way.slots], np.where(is_choice, way.centre, np.sign(way.shift))
    for number, side in dict.fromkeys(zip(groups[is_named].tolist(), sides[is_named].tolist(), strict=True)):
        group, own = slots.groups[number], is_named & (groups == number) & (sides == side)
        names = [
            _name(group, *indices) for indices in np.add(slots.indices(way.slots[own]), [0, slots.skipped, 0]).tolist()
        ]
        subject = _some_of(group, float(way.chance[own].mean())) if way.is_pooled else _listed(names)
        state = (
            f"{side:g}"
            if group.outcomes
            else f"{'high' if side > 0 else 'low'} ({np.abs(way.shift[own]).mean():.1f} sd)"
        )
        clauses.append(f"{subject} {'are' if len(names) > 1 and not subject.startswith('every') else 'is'} {state}")
    return "; ".join(clauses[:_DRAWS_SHOWN] + ["..."] * (len(clauses) > _DRAWS_SHOWN)) or "the typical path"


def ways_section(slots: Slots, ways: Sequence[Way], log_total: float, lead: str) -> Section:
    """The heaviest, each with its share of exp(`log_total`). A pooled way is shown only if it says more."""
    sharp = [way for way in ways if not way.is_pooled]
    log_sharp = float(log_sum_exp(np.array([-np.inf, *(way.log_mass for way in sharp)])))
    shown = sorted(
        (way for way in ways if not way.is_pooled or way.log_mass > log_sharp + 0.5), key=lambda way: -way.log_mass
    )
    facts = [
        {"text": described(slots, way), "share": float(np.exp(min(way.log_mass - log_total, 0)))}
        for way in shown[:_WAYS_SHOWN]
    ]
    lines = [lead, *(f"  {each['share']:6.1%}  {each['text']}" for each in facts)]
    lines += [f"  and {len(shown) - _WAYS_SHOWN:,} more"] * (len(shown) > _WAYS_SHOWN)
    return Section(LIKELIEST, lines, {"ways": facts})
