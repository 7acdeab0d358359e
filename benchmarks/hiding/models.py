"""One random model from a seed and a number: a front, a device behind it, and a join."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import NamedTuple

from hiding import first_devices, last_devices, later_devices
from hiding.fronts import FRONTS
from hiding.joins import Pairing, joins_for
from hiding.parts import Dice, Part

NAMED_SHARE = 0.1

DEVICES: dict[str, Callable[[Dice, float], Part]] = {
    name: function
    for module in (first_devices, later_devices, last_devices)
    for name, function in vars(module).items()
    if inspect.isfunction(function) and function.__module__ == module.__name__ and not name.startswith("_")
}


class Case(NamedTuple):
    number: int
    device: str
    front: str
    join: str
    method: str
    text: str
    truth: float


def random_case(seed: int, number: int, devices: list[str], rarity: float | None = None) -> Case:
    """The devices take turns. A mild `rarity` lets plain paths check the truth."""
    dice, device = Dice(f"{seed} {number}"), devices[number % len(devices)]
    drawn, share = dice.magnitude(1e-14, 1e-5), dice.uniform(0.1, 0.9)
    make_front = dice.choice(FRONTS)
    front = make_front(dice, (1 - share) * (rarity or drawn))
    join = dice.choice(joins_for(front))
    joined = join(Pairing(dice, front, lambda chance: DEVICES[device](dice, float(chance)), share / (1 - share)))
    method = dice.choice(front.methods) if dice.random() < NAMED_SHARE else "auto"
    return Case(number, device, make_front.__name__, join.__name__, method, joined.text(dice), float(joined.truth))
