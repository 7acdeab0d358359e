"""Queries over a front and an independent hidden part, with the answers that follow from theirs.

A join is told the `odds` of the hidden part's share of the answer, and calls `hide` for a part of some chance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from hiding.parts import Amount, Dice, Front, Joined, Part, solve

# Beyond this, a double near 1 no longer holds a quantile's tail to five digits.
_FARTHEST_QUANTILE = 1e-11


@dataclass(frozen=True)
class Pairing:
    dice: Dice
    front: Front
    hide: Callable[[float], Part]
    odds: float

    @property
    def amount(self) -> Amount:
        assert self.front.amount is not None
        return self.front.amount

    def events(self) -> tuple[Part, Part]:
        return self.front.part, self.hide(self.odds * self.front.part.chance)


Join = Callable[[Pairing], Joined]


def _either(a: Part, b: Part) -> float:
    return a.chance + b.chance - a.chance * b.chance


def _union(pairing: Pairing, form: str, spell: Callable[[Part], str] = lambda part: part.event) -> Joined:
    a, b = pairing.events()
    return Joined((a, b), f"prob({form.format(*pairing.dice.shuffled(spell(a), spell(b)))})", _either(a, b))


def either(pairing: Pairing) -> Joined:
    return _union(pairing, "({}) or ({})")


def max_margin(pairing: Pairing) -> Joined:
    return _union(pairing, "max({}, {}) > 0", lambda part: part.margin or f"({part.event}) - 0.5")


def indicators(pairing: Pairing) -> Joined:
    return _union(pairing, "({}) + ({}) >= 1")


def select(pairing: Pairing) -> Joined:
    a, b = pairing.events()
    value, level = pairing.amount.text, pairing.amount.level
    return Joined((a, b), f"prob(({2 * level + 1} if {b.event} else {value}) > {level})", _either(a, b))


def given_either(pairing: Pairing) -> Joined:
    a, b = pairing.events()
    condition = "({}) or ({})".format(*pairing.dice.shuffled(a.event, b.event))
    return Joined((a, b), f"prob({a.event} given {condition})", a.chance / _either(a, b))


def _bonus(pairing: Pairing, value: str, mean: float, condition: str = "") -> Joined:
    a, b = pairing.events()
    size = pairing.odds * mean / b.chance
    total = " + ".join(pairing.dice.shuffled(value, f"{size} * ({b.event})"))
    return Joined((a, b), f"expect({total}{condition})", mean + size * b.chance)


def mean_bonus(pairing: Pairing) -> Joined:
    return _bonus(pairing, pairing.amount.text, pairing.amount.mean)


def stop_loss(pairing: Pairing) -> Joined:
    x = pairing.amount
    return _bonus(pairing, f"max({x.text} - {x.level}, 0)", x.excess(x.level))


def mean_given(pairing: Pairing) -> Joined:
    """The condition is common, and independent of the bonus."""
    x = pairing.amount
    # Off the lattice, and low enough for a count of rare coins.
    cut = round(x.mean, 2) + 0.005 if x.is_continuous else int(x.mean) - 0.5
    return _bonus(pairing, x.text, cut + x.excess(cut) / x.tail(cut), f" given {x.text} > {cut}")


def mean_payoff(pairing: Pairing) -> Joined:
    (a, b), dice, x = pairing.events(), pairing.dice, pairing.amount
    size, shape = dice.name(), dice.number(1, 4)
    payoff, mean = b.payoff or (f"({size} if {b.event} else 0)", shape * b.chance)
    setup = "" if b.payoff else f"{size} ~ Gamma({shape}, scale = 1)"
    total = " + ".join(dice.shuffled(x.text, f"{pairing.odds * x.mean / mean} * {payoff}"))
    return Joined((a, b), f"expect({total})", x.mean * (1 + pairing.odds), setup)


def _with_jump(x: Amount, b: Part, jump: float) -> Amount:
    def mixed(figure: Callable[[float], float]) -> Callable[[float], float]:
        return lambda t: (1 - b.chance) * figure(t) + b.chance * figure(t - jump)

    text = f"{x.text} + {jump} * ({b.event})"
    return Amount(text, x.level, x.mean + jump * b.chance, mixed(x.tail), mixed(x.excess))


def shortfall(pairing: Pairing) -> Joined:
    a, x, times = pairing.front.part, pairing.amount, pairing.dice.number(3, 10)
    b = pairing.hide(pairing.odds * a.chance / times)
    loss = _with_jump(x, b, round(times * (x.level + x.excess(x.level) / a.chance), 1))
    truth = x.level + loss.excess(x.level) / loss.tail(x.level)
    return Joined((a, b), f"expect({loss.text} given {loss.text} > {x.level})", truth)


def quantile(pairing: Pairing) -> Joined:
    """Here the hidden part has its share of the mass beyond the answer."""
    (a, b), x = pairing.events(), pairing.amount
    loss = _with_jump(x, b, round(pairing.dice.uniform(2, 10) * x.level, 1))
    q = 1 - loss.tail(x.level)
    return Joined((a, b), f"quantile({loss.text}, {q})", solve(loss.tail, 1 - q, x.level / 2, x.level * 2))


def joins_for(front: Front) -> list[Join]:
    """A front with no amount has no horizon. No finite path shows that it fails, which only `or` can do without."""
    if front.amount is None:
        return [either]
    joins = [either, max_margin, indicators, select, given_either, mean_bonus, stop_loss, mean_given, mean_payoff]
    has_quantile = front.amount.is_continuous and front.part.chance > _FARTHEST_QUANTILE
    return [*joins, shortfall, *([quantile] if has_quantile else [])]
