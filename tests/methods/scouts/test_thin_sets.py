"""Sets that no plain draw would hit: how scouts reach them, and how a way comes to fill them."""

import math

import numpy as np
import pytest
from plain_runs import assert_mean
from planners import fresh_pilots, problem_of
from scipy import special, stats

from rarelang.methods.scouts.ground import Ground
from rarelang.methods.scouts.homing import homed
from rarelang.methods.scouts.method import doubts_about
from rarelang.methods.scouts.search import GLANCE, Search
from rarelang.methods.scouts.thin_sets import followed, likelier
from rarelang.methods.scouts.throws import thrown
from rarelang.methods.scouts.ways import sampled, way_at


def ground_of(text):
    problem = problem_of(text)
    return Ground(problem, fresh_pilots(), 0, problem.sides)


def is_hit(scouts):
    return scouts.log_gain > -np.inf


@pytest.mark.parametrize(
    ("law", "event", "start", "truth"),
    [
        ("Uniform(0, 1, size = 4)", "max(x) - min(x) < 1e-5", 1.5, special.betainc(3, 2, 1e-5)),
        ("Normal(0, 1, size = 5)", "sqrt(5) * mean(x) > 1000 * sd(x)", 0.1, stats.t(4).sf(1000)),
    ],
)
def test_walkers_fill_a_band_or_a_cone_from_one_point(law, event, start, truth):
    ground = ground_of(f"x ~ {law}\nestimate p = prob({event})")
    point = ground.run(ground.fixed(np.full((1, ground.slots.size), start)))
    narrow = likelier(ground, way_at(ground, point), point, is_hit, 0)
    scouts = sampled(ground, [followed(ground, {0: narrow}, point, is_hit, 1e7)[0]], np.zeros(20_000, dtype=int))
    terms = np.exp(scouts.log_gain + scouts.log_weight)
    assert terms.std() < 4 * truth
    assert_mean(terms, truth)


def test_a_band_is_reached_nearby_though_throws_meet_it_far_out():
    ground = ground_of("x ~ Exponential(rate = 1); y ~ Uniform(0, 3)\nestimate m = expect(1 * (abs(x - y) < 1e-7))")
    finds = homed(ground, ground.run(thrown(ground, 600, 100)), 1e6)
    assert min(ground.rates(each[is_hit(each)]).sum(axis=1).min(initial=math.inf) for each in finds) < 3


@pytest.mark.parametrize("peak", ["exp(-(1e8 * (z - 2))^2)", "1 / (1 + (1e8 * (z - 2))^2)"])
def test_a_narrow_peak_is_homed_on(peak):
    ground = ground_of(f"z ~ Normal(0, 1)\nestimate m = expect({peak})")
    finds = homed(ground, ground.run(thrown(ground, 600, 100)), 1e6)
    assert max(each.log_gain.max(initial=-math.inf) for each in finds) > -1


def test_a_curved_band_is_doubted():
    ground = ground_of("x ~ Normal(0, 1, size = 2)\nestimate p = prob(abs(dot(x, x) - 4) < 1e-8)")
    (search := Search(ground, -math.inf, -math.inf, 0.01)).round(GLANCE)
    assert "could not sample" in doubts_about(search, is_complete=True)[0].text
