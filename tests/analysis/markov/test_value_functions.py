"""Value functions against gambler's ruin and binomial tails, and the nodes that they are kept on."""

import math

import numpy as np
import pytest
from planners import problem_of
from scipy import stats

from rarelang.analysis.markov.grid import Grid, Mesh
from rarelang.analysis.markov.lattice import Lattice
from rarelang.analysis.markov.reachability import exact_rules, explore
from rarelang.analysis.markov.transition import Transition
from rarelang.analysis.markov.value_function import Stepper, backwards, steady
from rarelang.analysis.structure.finite_chain import Chain
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import variable

MESH = Mesh(low=-1, spacing=0.5, count=5, below=3, above=4, growth=0.4, sharpest_bend=1)


def stepper_on_lattice(text, horizon):
    problem = problem_of(text)
    dynamics = problem.dynamics(problem.query.subject)
    transition = Transition(dynamics, problem.query.subject)
    lattice = explore(dynamics, transition, horizon, 130)
    state = dict(zip(transition.variables, lattice.states.T, strict=True))
    rules = exact_rules(dynamics.step, transition.step, problem.supports.in_step(), state, 130)
    return Stepper(rules, transition.step, state, lattice, problem.model.clock), lattice


@pytest.mark.parametrize(("up", "goal"), [(0.4, 10), (0.01, 100)])
def test_gamblers_ruin_from_every_fortune(up, goal):
    stepper, lattice = stepper_on_lattice(
        f"walk S = 1; step {{ b ~ Bernoulli({up}); S += 2 * b - 1 }}\n"
        f"stop won = first(S >= {goal}); stop lost = first(S <= 0); estimate p = prob(won < lost)",
        math.inf,
    )
    fortunes, odds = lattice.states[:, 0], (1 - up) / up
    assert sorted(fortunes) == list(range(1, goal))
    values = steady(stepper, lattice, np.zeros(len(fortunes), dtype=bool))
    assert values == pytest.approx(np.log((odds**fortunes - 1) / (odds**goal - 1)), abs=1e-9)


def test_backward_steps_give_a_binomial_tail():
    text = "walk S = 0; step { b ~ Bernoulli(0.1); S += b }; estimate p = prob(S at 30 >= 25)"
    stepper, lattice = stepper_on_lattice(text, 30)
    *_, (left, chances, values) = backwards(stepper, lattice, 30)
    (start,) = np.flatnonzero(lattice.states[:, 0] == 0)
    assert left == 30
    assert values[start] == pytest.approx(stats.binom.logsf(24, 30, 0.1))
    assert chances[start, 1] == pytest.approx(0.1 * stats.binom.sf(23, 29, 0.1) / stats.binom.sf(24, 30, 0.1))


def test_a_lattice_finds_each_of_its_states():
    states = np.array([[3, 0.5], [0, 7], [3, 7], [-2, 0.5], [0, 0.1]])
    assert list(Lattice(states).spread(list(states.T))[0][:, 0]) == list(range(5))


def test_the_kernel_numbers_the_nodes_of_a_mesh_in_order():
    x = variable("x")
    assert evaluate(MESH.position(x), {x: MESH.points}) == pytest.approx(np.arange(12))


def test_a_grid_interpolates_a_bilinear_function_exactly():
    def bilinear(x, y):
        return 1 + 2 * x - 3 * y + x * y

    grid = Grid(Chain((), np.zeros((1, 0))), [MESH, MESH], [1, 0])
    points = np.random.default_rng(0).uniform(MESH.points[0], MESH.points[-1], (2, 50))
    nodes, weights = grid.spread(list(points))
    assert (bilinear(*grid.states.T)[nodes] * weights).sum(axis=1) == pytest.approx(bilinear(*points))
