"""The table of methods. Whatever chooses among them reads a row's traits, and never its name."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from rarelang.errors import NotApplicable
from rarelang.ir.expr import Expr
from rarelang.ir.statements import flatten
from rarelang.laws.categorical import Categorical, Position, TabledCategorical
from rarelang.laws.counts import Bernoulli
from rarelang.model.model import Draw, Model, Repetition
from rarelang.planning.candidate import Candidate
from rarelang.planning.pilots import Pilots
from rarelang.planning.problem import Problem
from rarelang.support.records import record

AUTO = "auto"
EXACT = "exact"  # which solves a whole query, and so has no row
_LONG = 500  # steps
_MANY = 6  # draws. With fewer, every method is quick

Steer = Callable[[Problem, Expr, Pilots], Candidate]
"""Finds a strategy that makes the event common, or raises `NotApplicable` with a reason that users will read."""


@record
class Method:
    name: str
    steer: Steer
    family: str
    """Methods of one family share a derivation, and so would share a blind spot."""
    stage: Literal["theory", "learning"] | None = "learning"
    """When `auto` races it. Learning is left out where theory has settled the choice, or plain paths are quick."""
    can_be_named: bool = True
    suits: Callable[[Problem, Expr], bool] = lambda problem, event: True
    """A quick test, which spares `auto` the loading of a method that cannot apply."""
    steers: bool = True
    serves_values: bool = False
    """It needs no event to aim at: it searches for what a mean, a condition or a quantile rests on."""
    takes_plates: bool = False
    """It needs no model written out."""
    tames_heavy_means: bool = False
    """It has a finite variance where the value has none."""
    gives_paths: bool = True
    """Each with its own weight, so that several figures can be made of them."""
    takes_components: bool = False
    """It steers a chain by its tallies alone, while the components lie in memory."""
    lead: Callable[[Problem, Expr], int] = lambda problem, event: 0
    """Among the methods that learn, one with a larger lead is raced sooner."""
    has_one_aim: bool = False
    """On a static model it aims at one lobe of the event, and a pilot cannot show that a small one is missed."""
    has_bounded_weights: bool = False
    """By its construction, so that a good pilot needs no second method beside it."""
    pilot_paths: int = 2048
    """More where paths are short, and a sound plan may still have a large variance."""
    conclusive_cv: float = 12.0
    """A pilot with a lower CV ends the race, if the verdict is that the plan is efficient."""
    sure_cv: float = 0.0
    """And one with a lower CV than this does so whatever the verdict."""

    def takes(self, model: Model) -> bool:
        return self.takes_components if model.components else self.takes_plates or not model.has_plates

    def candidate(self, problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
        if not self.takes(problem.model):
            raise NotApplicable("it needs the model's long arrays element by element, and they are too long for that")
        if problem.query.others and not self.gives_paths:
            raise NotApplicable("it gives one figure at a time")
        return self.steer(problem, event, pilots)


def _at(place: str) -> Steer:
    """A method's code loads on first use, since most runs need one method, and a stored plan needs none."""

    def steer(problem: Problem, event: Expr, pilots: Pilots) -> Candidate:
        with pilots.engine.compiling():
            function = pkgutil.resolve_name(f"rarelang.methods.{place}")
        return function(problem, event, pilots)

    return steer


def _has_heavy_draws(problem: Problem, event: Expr) -> bool:
    return any(problem.tails(site.target).size.is_heavy for site in problem.sites)


def _has_heavy_values(problem: Problem, event: Expr) -> bool:
    """Such as a transform of a light draw, in a sum of many."""
    sums = (each for each in flatten(problem.model.start + problem.model.step) if isinstance(each, Repetition))
    return _has_heavy_draws(problem, event) or any(
        problem.tails(x).size.is_heavy for each in sums for x in each.targets
    )


def _draws_from_a_table(problem: Problem, event: Expr) -> bool:
    return any(isinstance(site.law, TabledCategorical | Position) for site in problem.sites)


def _has_many_normals(problem: Problem, event: Expr) -> bool:
    sites = problem.dynamics(event).draws
    is_many = problem.model.has_plates or len(sites) >= _MANY
    return is_many and not _has_steps(problem, event) and all(site.law.name == "Normal" for site in sites)


def _has_a_sample(problem: Problem, event: Expr) -> bool:
    is_many = problem.model.has_plates or len(problem.dynamics(event).draws) >= _MANY
    return is_many and not _has_steps(problem, event)


def _has_plates(problem: Problem, event: Expr) -> bool:
    return problem.model.has_plates and not problem.model.components


def _has_steps(problem: Problem, event: Expr) -> bool:
    return bool(problem.dynamics(event).step)


def _chooses_a_transition(problem: Problem, event: Expr) -> bool:
    step = problem.dynamics(event).step
    return any(
        isinstance(site, Draw) and isinstance(site.law, Categorical) and not all(x.known for x in site.args)
        for site in step
    )


def _if_many_latents(problem: Problem, event: Expr) -> int:
    """Then the states are too many for `doob`, which would take long to find that out."""
    return int(len(problem.dynamics(event).state) > _MANY or bool(problem.model.components))


def _if_long(problem: Problem, event: Expr) -> int:
    """Then a grid takes long, and its small errors add up from step to step."""
    return int(problem.latest_time >= _LONG)


def _if_static(problem: Problem, event: Expr) -> int:
    return int(not _has_steps(problem, event))


def _if_without_slope(problem: Problem, event: Expr) -> int:
    """A static event of coins alone. Methods that follow a slope spend long to fail there."""
    sites = problem.dynamics(event).draws
    return 2 * (
        not _has_steps(problem, event) and len(sites) > _MANY and all(isinstance(each.law, Bernoulli) for each in sites)
    )


def _tilting(name: str, function: str) -> Method:
    """One of the ways in which `auto` tries tilts."""
    steer = _at(f"tilting.entrants:{function}")
    return Method(name, steer, "tilting", "theory", can_be_named=False, takes_plates=True, has_bounded_weights=True)


PLAIN_METHOD = Method(
    "naive", _at("shared.naive:steer"), "plain", None, steers=False, takes_plates=True, takes_components=True
)

# In the order of the race, and within a family the most general first.
METHODS = [
    PLAIN_METHOD,
    Method(
        "few-calls",
        _at("design_points.few_calls:steer"),
        "few calls",
        "theory",
        suits=lambda problem, event: problem.model.meter is not None,
        sure_cv=8.0,
    ),
    Method(
        "half-spaces",
        _at("half_spaces.method:steer"),
        "half-spaces",
        "theory",
        suits=_has_many_normals,
        takes_plates=True,
        has_bounded_weights=True,
    ),
    Method(
        "two-step",
        _at("two_step.method:steer"),
        "two-step",
        "theory",
        suits=_has_plates,
        takes_plates=True,
        sure_cv=8.0,
    ),
    Method(
        "conditional",
        _at("heavy_tails.asmussen_kroese:steer"),
        "conditioning",
        "theory",
        suits=_has_heavy_draws,
        sure_cv=1.0,
    ),
    Method(
        "big-jump",
        _at("heavy_tails.big_jump:steer"),
        "forced jump",
        "theory",
        suits=_has_heavy_draws,
        has_bounded_weights=True,
    ),
    replace(_tilting("tilt, of capped items,", "of_capped_items"), suits=_draws_from_a_table),
    _tilting("tilt", "single_or_mixture"),
    Method(
        "tilt, by the generator,",
        _at("tilting.generator:steer"),
        "tilting",
        "theory",
        can_be_named=False,
        suits=lambda problem, event: problem.model.embedding is not None,
    ),
    _tilting("tilt, aimed at a stop alone,", "aimed_at_a_stop"),
    _tilting("tilt, draw by draw,", "draw_by_draw"),
    _tilting("tilt, time by time,", "time_by_time"),
    Method(
        "two-step, of a walk,",
        _at("two_step.walks:steer"),
        "two-step",
        "theory",
        can_be_named=False,
        suits=lambda problem, event: bool(problem.dynamics(event).parameters),
    ),
    Method("mixture", _at("tilting.mixture:steer"), "tilting", None, takes_plates=True),
    Method("tilt", _at("tilting.entrants:one_tilt"), "tilting", None, takes_plates=True),
    Method("partition", _at("tilting.partition:steer"), "tilting", None, takes_plates=True),
    Method("doob", _at("doob.method:steer"), "doob", suits=_has_steps, conclusive_cv=3.0),
    Method("onset", _at("duo.onset:steer"), "onset", suits=_has_steps, lead=_if_long, sure_cv=6.0),
    Method(
        "rates",
        _at("rates.method:steer"),
        "rates",
        suits=_chooses_a_transition,
        takes_components=True,
        lead=_if_many_latents,
        sure_cv=3.0,
    ),
    Method(
        "far-draws",
        _at("far_draws.method:steer"),
        "far draws",
        suits=_has_heavy_values,
        takes_plates=True,
        tames_heavy_means=True,
        lead=lambda problem, event: 3,
        sure_cv=4.0,
    ),
    Method("likely-paths", _at("design_points.method:steer"), "design points", lead=_if_static),
    Method("duo", _at("duo.method:steer"), "duo", has_one_aim=True),
    Method("duo-ce", _at("duo.method:steer_by_cross_entropy"), "duo", None, has_one_aim=True),
    Method(
        "histograms",
        _at("histograms.method:steer"),
        "histograms",
        suits=_has_a_sample,
        takes_plates=True,
        pilot_paths=131_072,
        sure_cv=8.0,
    ),
    Method(
        "splitting",
        _at("splitting.method:steer"),
        "splitting",
        gives_paths=False,
        takes_plates=True,
        takes_components=True,
    ),
    Method(
        "scouts",
        _at("scouts.method:steer"),
        "scouts",
        serves_values=True,
        takes_plates=True,
        takes_components=True,
        lead=_if_without_slope,
        sure_cv=3.0,
    ),
]


def method_names() -> list[str]:
    """What a caller may ask for."""
    return [AUTO, *(method.name for method in METHODS if method.can_be_named), EXACT]


def named(name: str) -> Method | None:
    """None for `auto`."""
    return next((method for method in METHODS if method.can_be_named and method.name == name), None)


def independent_of(name: str) -> list[Method]:
    """One steering method of each other family."""
    own, found = named(name), dict[str, Method]()
    for method in METHODS:
        if method.can_be_named and method.steers and (own is None or method.family != own.family):
            found.setdefault(method.family, method)
    return list(found.values())
