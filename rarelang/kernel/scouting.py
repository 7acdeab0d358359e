"""The move of scouts, which serves any law: with some chance, a draw is taken from a far part of it.

A draw has a *place*, by which it can be made again, and a *score*, which says how unusual it is:

    kind        place                                    score
    continuous  its normal score                         the same
    count       its distance from the mean, in sd        the signed root of twice its rate
    choice      its outcome                              minus the log of its mass; negative for the typical outcome
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from rarelang.ir.expr import INF, ONE, TRUE, ZERO, Expr, apply, constant, number, select
from rarelang.ir.maths import (
    NEVER,
    clip,
    equal,
    exp,
    is_finite,
    isnan,
    log,
    log1p,
    log_add,
    log_complement,
    maximum,
    minimum,
    sqrt,
)
from rarelang.ir.statements import Builder
from rarelang.laws.base import ByMean, Discrete, Invertible
from rarelang.laws.normal import Normal
from rarelang.model.model import Draw
from rarelang.support.records import record

Kind = Literal["continuous", "count", "choice"]

TYPICAL = -1.0  # as the centre of a choice: whichever outcome lies at about the median
DEEPEST = 37.0  # the score beyond which a tail underflows
_NEAR_THE_MEDIAN = 0.47  # off it, since an unlikely outcome may lie just between two halves
_STANDARD = Normal()
_KNEE = 0.2  # of the mean, below which a positive value is placed by its log
_INSIDE = 0.02  # how near a tilted mean may come to an end of the support. Nearer would all but fix the count


class Control(NamedTuple):
    """With probability `chance`, the draw is at `centre`.

    A continuous one varies about it: by a normal law if `spread` is 1 or more, and otherwise by a Laplace law of that
    scale, whose tails keep the weights bounded however narrow it is. A count is tilted to it, unless `spread` is 0.
    A centre of inf twists the hazard instead: minus the log of its upper tail is `spread` times its usual size. That
    suits a sum of skewed draws, which no shift does (Juneja and Shahabuddin 2002).
    """

    chance: Expr
    centre: Expr
    spread: Expr


class Record(NamedTuple):
    place: Expr
    score: Expr


def kind_of(site: Draw) -> Kind:
    return "count" if isinstance(site.law, ByMean) else "choice" if isinstance(site.law, Discrete) else "continuous"


def _mixed(chance: Expr, log_far: Expr) -> Expr:
    return log_add(log1p(-chance), log(chance) + log_far)


def _log_spread(z: Expr, centre: Expr, spread: Expr) -> Expr:
    """Of the density about the centre, over the standard normal one."""
    distance = abs(z - centre) / spread
    return 0.5 * z * z - log(spread) - select(spread < 1, distance + 0.5 * math.log(2 / math.pi), 0.5 * distance**2)


def _log_twisted(z: Expr, factor: Expr) -> Expr:
    return (1 / factor - 1) * _STANDARD.log_tail(z, ZERO, ONE) - log(factor)


class Term(NamedTuple):
    """How a control changes the density of a draw, as a function of its record alone.

    With a spread of 1, a far draw has the log ratio `slope` × its score - `offset`, or its place if it `reads` that.
    With another spread `slope` is the centre, and for a choice it is the outcome.
    """

    reads: Expr
    chance: Expr
    slope: Expr
    offset: Expr
    spread: Expr


BY_SCORE, BY_OUTCOME, BY_PLACE = 0, 1, 2


def _log_shifted(term: Term, record: Record, otherwise: Expr | float) -> Expr:
    chosen = select(equal(record.place, term.slope), abs(record.score), otherwise)
    tilted = term.slope * select(equal(term.reads, BY_PLACE), record.place, record.score) - term.offset
    return select(equal(term.reads, BY_OUTCOME), chosen, tilted)


def twisted_log_density_ratio(term: Term, record: Record) -> Expr:
    """The same for a draw whose hazard is twisted."""
    return select(isnan(record.score), 0, _log_twisted(record.score, term.spread))


def log_density_ratio(term: Term, record: Record) -> Expr:
    """log dQ/dP of one draw. For a count whose law moves with the path, it is approximate."""
    log_far = select(
        ~equal(term.spread, 1), _log_spread(record.score, term.slope, term.spread), _log_shifted(term, record, NEVER)
    )
    return select(isnan(record.score), 0, _mixed(term.chance, log_far))


def sharp_log_density_ratio(term: Term, record: Record) -> Expr:
    """The same with no exponential, for a shifted draw that is all but surely far. A missed choice has -`offset`."""
    return select(isnan(record.score), 0, _log_shifted(term, record, -term.offset))


def _at_uniform(code: Builder, site: Draw, u: Expr) -> Expr:
    """For a law that is drawn by inverting one uniform."""
    given = copy.copy(code)
    given.uniform = lambda: u  # type: ignore[method-assign]
    return site.law.sample(given, *site.args)


def _continuous(code: Builder, site: Draw, control: Control, *, may_twist: bool) -> tuple[Expr, Record]:
    chance, centre, spread = control
    plain, size = code.normal(), code.exponential()
    far = centre + spread * select(spread < 1, select(plain < 0, -size, size), plain)
    if may_twist:
        log_above = -spread * size
        far = select(centre < INF, far, _STANDARD.quantile(log_complement(log_above), log_above, ZERO, ONE))
    z = code.let(f"{site.target.data}_score", select(code.uniform() < chance, far, plain))
    if isinstance(site.law, Invertible):
        drawn = site.law.at_score(clip(z, -DEEPEST, DEEPEST) if site.law.name != "Normal" else z, *site.args)
    else:
        drawn = _at_uniform(code, site, apply("ndtr", z))
    code.assign(site.target, drawn, f"{site.span.text}, or a far value")
    log_far = select(equal(spread, 1), centre * (z - 0.5 * centre), _log_spread(z, centre, spread))
    log_far = select(centre < INF, log_far, _log_twisted(z, spread)) if may_twist else log_far
    return _mixed(chance, log_far), Record(z, z)


def _choice(code: Builder, site: Draw, control: Control, *, knows_typical: bool) -> tuple[Expr, Record]:
    law, x, centre = site.law, site.target, control.centre
    assert isinstance(law, Discrete)
    typical = _at_uniform(code, site, constant(_NEAR_THE_MEDIAN)) if knows_typical else constant(TYPICAL)
    centre = select(centre < 0, typical, centre) if knows_typical else centre
    low, high = law.support(*site.args)
    chance = select((centre >= low) & (centre <= high) & (law.mass(centre, *site.args) > 0), control.chance, 0)
    code.assign(
        x, select(code.uniform() < chance, centre, law.sample(code, *site.args)), f"{site.span.text}, or as set"
    )
    surprise = maximum(-law.log_mass(x, *site.args), 1e-300)
    log_ratio = _mixed(chance, select(equal(x, centre), surprise, NEVER))
    return log_ratio, Record(x, select(equal(x, typical), -surprise, surprise))


class Counted:
    """The scale of a count. A positive continuous law has it too, in logs where it is near 0."""

    def __init__(self, site: Draw) -> None:
        assert isinstance(site.law, ByMean)
        self._site, self._law, self._is_whole = site, site.law, isinstance(site.law, Discrete)
        self._mean, variance = site.law.moments(*site.args)
        self._unit = maximum(sqrt(variance), 1) if self._is_whole else sqrt(variance)
        self._low, self._high = map(number, site.law.support(*site.args))

    def at(self, place: Expr) -> Expr:
        even = self._mean + place * self._unit
        knee = _KNEE * self._mean
        return even if self._is_whole else select(even < knee, knee * exp(even / knee - 1), even)

    def nearest(self, x: Expr) -> Expr:
        return clip(apply("rint", x), self._low, self._high) if self._is_whole else x

    def tilt_to(self, x: Expr) -> Expr:
        if self._is_whole:
            below, above = (_INSIDE * minimum(room, 1) for room in (self._mean - self._low, self._high - self._mean))
            x = clip(x, self._low + below, self._high - above)
        theta = self._law.tilt_to_mean(x, *self._site.args)
        return select(is_finite(theta) & self._law.in_domain(theta, *self._site.args), theta, 0)

    def log_tilt(self, theta: Expr) -> Expr:
        return theta * self._site.target - self._law.cumulant(theta, *self._site.args)

    def term_at(self, centre: Expr) -> tuple[Expr, Expr, Expr]:
        """What the tilt to that place reads, its slope and its offset."""
        x = self.at(centre)
        theta = self.tilt_to(x)
        offset = self._law.cumulant(theta, *self._site.args) - theta * self._mean
        rate, is_even = theta * (x - self._mean) - offset, TRUE if self._is_whole else x >= _KNEE * self._mean
        slope = select(is_even, theta * self._unit, -sqrt(2 * rate))
        return select(is_even, BY_PLACE, constant(BY_SCORE)), slope, select(is_even, offset, rate)

    def record(self) -> Record:
        x, mean = self._site.target, self._mean
        knee = _KNEE * mean
        place = ((x if self._is_whole else select(x < knee, knee * (1 + log(x / knee)), x)) - mean) / self._unit
        size = sqrt(maximum(2 * self.log_tilt(self.tilt_to(x)), 0))
        return Record(place, select(x < mean, -size, size))


def _count(code: Builder, site: Draw, control: Control, *, may_fix: bool) -> tuple[Expr, Record]:
    assert isinstance(site.law, ByMean)
    scale, is_far = Counted(site), code.uniform() < control.chance
    theta = code.let(f"theta_{site.target.data}", scale.tilt_to(scale.at(control.centre)))
    drawn = site.law.sample_tilted(code, select(is_far, theta, 0), *site.args)
    if may_fix:
        drawn = select(is_far & equal(control.spread, 0), scale.nearest(scale.at(control.centre)), drawn)
    code.assign(site.target, drawn, f"{site.span.text}, or tilted")
    return _mixed(control.chance, scale.log_tilt(theta)), scale.record()


def draw_far(
    code: Builder, site: Draw, control: Control, *, is_scout: bool, may_twist: bool = False
) -> tuple[Expr, Record]:
    """Sets the site's variable, and returns log dQ/dP and its record. Only a scout can be fixed at a typical value."""
    match kind_of(site):
        case "choice":
            return _choice(code, site, control, knows_typical=is_scout)
        case "count":
            return _count(code, site, control, may_fix=is_scout)
    return _continuous(code, site, control, may_twist=may_twist)


def record_of(site: Draw) -> Record | None:
    """From the site's variable alone, however it was drawn. None for a law that cannot tell a value's score."""
    law, x = site.law, site.target
    if isinstance(law, ByMean):
        return Counted(site).record()
    if isinstance(law, Discrete):
        return Record(x, -law.log_mass(x, *site.args))
    if not isinstance(law, Invertible):
        return None
    z = clip(law.score_at(x, *site.args), -DEEPEST, DEEPEST)
    return Record(z, z)


@record
class Custom:
    """A move whose draw is a function, for policies that are put together from the parts above."""

    draw: Callable[[Builder, Draw], Expr]

    def weigh(self, code: Builder, site: Draw) -> Expr:
        raise NotImplementedError("a plan that holds the ways of scouts is not scouted by its weights")
