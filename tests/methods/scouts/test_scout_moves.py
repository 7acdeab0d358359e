"""A scout's draws, its records, and the weights that a plan would give them."""

import math
from unittest.mock import Mock

import numpy as np
import pytest
from plain_runs import assert_mean
from planners import fresh_pilots, problem_of
from scipy import stats

from rarelang.ir.expr import ZERO, constant, select
from rarelang.ir.maths import NEVER
from rarelang.ir.statements import Builder
from rarelang.kernel.moves import Reweigh, SquareTilt, Tilt
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.methods.scouts.densities import Densities
from rarelang.methods.scouts.ground import Ground
from rarelang.methods.scouts.sampler import Mixture
from rarelang.methods.scouts.ways import Links, Way, sampled
from rarelang.methods.shared.mixture_weights import pick_component


def ground_of(text, steps=0, move=None):
    problem = problem_of(text)
    policy = Policy({site.target: move for site in problem.sites}) if move else PLAIN
    return problem, Ground(problem, fresh_pilots(), steps, problem.sides, [policy])


def way(slots, centres, chance=1.0, spread=1.0, log_mass=0.0, **others):
    centres, ones = np.array(centres, dtype=float), np.ones(len(slots))
    return Way(np.array(slots), chance * ones, centres, centres, spread * ones, log_mass, **others)


def terms_of(ground, steering, count=40_000):
    scouts = sampled(ground, [steering], np.zeros(count, dtype=int))
    return np.exp(scouts.log_gain + scouts.log_weight)


TAILS = {
    "Normal(1, 2)": ("x > 13", 6, stats.norm(1, 2).sf(13)),
    "Weibull(0.7, 2)": ("x > 200", 6.6, stats.weibull_min(0.7, scale=2).sf(200)),
    "Gamma(3, scale = 2)": ("x > 60", 6.5, stats.gamma(3, scale=2).sf(60)),
    "Gamma(2, scale = 1)": ("x < 1e-6", -7.1, stats.gamma(2).cdf(1e-6)),
    "InverseGaussian(1, 2)": ("x > 15", 20, stats.invgauss(0.5, scale=2).sf(15)),
    "Poisson(4)": ("x >= 25", 10.5, stats.poisson(4).sf(24)),
    "Binomial(50, 0.9)": ("x <= 25", -9.5, stats.binom(50, 0.9).cdf(25)),
    "NegativeBinomial(3, 0.5)": ("x >= 40", 15, stats.nbinom(3, 0.5).sf(39)),
    "Categorical([0.5, 1e-12, 0.5 - 1e-12])": ("x == 1", 1, 1e-12),
}


@pytest.mark.parametrize("law", TAILS)
def test_a_far_draw_has_the_right_weight(law):
    event, centre, truth = TAILS[law]
    _, ground = ground_of(f"x ~ {law}\nestimate p = prob({event})")
    terms = terms_of(ground, way([0], [centre], chance=0.9))
    assert terms.std() < 9 * truth
    assert_mean(terms, truth)


@pytest.mark.parametrize("law", ["Normal(1, 2)", "InverseGaussian(1, 2)", "Poisson(4)", "Bernoulli(0.01)"])
@pytest.mark.parametrize("chance", [0.5, 1.0])
def test_the_density_from_a_record_is_that_of_the_draw(law, chance):
    _, ground = ground_of(f"x ~ {law}\nestimate m = expect(x)")
    steering = way([0], [1 if "Bernoulli" in law else 5], chance=min(chance, 0.999 if "Bernoulli" in law else 1))
    scouts = sampled(ground, [steering], np.zeros(500, dtype=int))
    above_the_knee = scouts.place[:, 0] > -1.1
    found = Densities(ground.slots, [steering])(scouts)[:, 0]
    assert found[above_the_knee] == pytest.approx(-scouts.log_weight[above_the_knee], abs=2e-3)


@pytest.mark.parametrize(
    ("law", "move", "place", "log_weight"),
    [
        ("Normal(0, 1)", Tilt(constant(2)), 3, 2 - 6),
        ("Normal(0, 1)", SquareTilt(constant(0), constant(0.25)), 2, 0.5 * math.log(2) - 1),
        ("Bernoulli(0.1)", Reweigh(0, (constant(0), constant(math.log(9)))), 1, math.log(0.1 / 0.5)),
    ],
)
def test_a_plan_weighs_a_path_that_it_did_not_draw(law, move, place, log_weight):
    _, ground = ground_of(f"x ~ {law}\nestimate m = expect(x)", move=move)
    assert ground.run(ground.fixed(np.array([[place]], dtype=float))).log_plan_weight == pytest.approx([log_weight])


def test_a_mixture_weighs_a_path_by_a_component_that_can_draw_it():
    problem, opening = problem_of("x ~ Normal(0, 1)\nestimate m = expect(x)"), Builder()
    is_unable = pick_component(opening, np.array([0.8, 0.2])) > 0
    move = Mock(weigh=lambda code, site: select(is_unable, 7 - NEVER, constant(-3)))
    policy = Policy({problem.sites[0].target: move}, opening.block, log_share=select(is_unable, NEVER, ZERO))
    ground = Ground(problem, fresh_pilots(), 0, problem.sides, [policy])
    assert ground.run(ground.fixed(np.ones((100, 1)))).log_plan_weight == pytest.approx(np.full(100, -3))


def test_each_step_and_item_has_a_slot_of_its_own():
    text = "walk S = 0\nstep { s ~ Compound(3, Normal(0, 1)); S += time * s }\nestimate m = expect(S at 2)"
    _, ground = ground_of(text, steps=2)
    _, steps, items = ground.slots.groups[0].shape
    places = np.zeros((1, steps, items))
    places[0, 0, 2], places[0, 1, 0] = 5, 7
    assert np.exp(ground.run(ground.fixed(places.reshape(1, -1))).log_gain) == pytest.approx([5 + 2 * 7])


BAND = "x ~ Normal(0, 1); y ~ Normal(0, 1)\nestimate p = prob(abs(x - y) < 1e-6)"
ALONG = way(
    [0, 1], [0, 0], spread=np.array([1, 1e-6]), links=Links(*map(np.array, ([1], [0], [1.0], [0.0], [0.2], [0.1])))
)


def test_a_linked_way_follows_a_thin_band():
    assert_mean(terms_of(ground_of(BAND)[1], ALONG), 1e-6 / math.sqrt(math.pi))


@pytest.mark.parametrize("target", ["native", "numpy"])
@pytest.mark.parametrize(
    ("text", "ways", "truth"),
    [
        (BAND, [ALONG, way([0], [3])], 1e-6 / math.sqrt(math.pi)),
        (
            "x ~ Exponential(rate = 1, size = 3)\nestimate p = prob(sum(x) > 20)",
            [way([0, 1, 2], [3, 3, 3], spread=7.0, twisted=frozenset([0]))],
            stats.gamma(3).sf(20),
        ),
        (
            "x ~ Normal(0, 1); k ~ Bernoulli(1e-9)\nestimate p = prob(abs(x) > 6 or k)",
            [way([0], [6]), way([0], [-6], chance=0.8, spread=1.5), way([1], [1], chance=0.999)],
            2 * stats.norm.sf(6) + 1e-9,
        ),
    ],
)
def test_a_mixture_of_ways_is_unbiased(text, ways, truth, target):
    problem, ground = ground_of(text)
    kernel = problem.kernel(Mixture(ground.slots, ways, plain_share=0.1).policy())
    paths = fresh_pilots(target=target).paths(kernel, 40_000, 1)
    terms = paths["value"] * np.exp(paths["log_weight"])
    assert terms.std() < 5 * truth
    assert_mean(terms, truth)
