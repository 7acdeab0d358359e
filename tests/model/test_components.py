"""Chains of many components, against closed forms and against small chains of their counts."""

import runpy

import numpy as np
import pytest
from plain_runs import assert_close
from scipy import linalg, stats

import rarelang
from rarelang.kernel.build import build_kernel
from rarelang.kernel.policy import PLAIN

ON_OFF = """param n = 200
    latent down = zeros(n)
    transitions { for i in range(n) {
        rate 0.004 * (1 + i / n) when down[i] == 0 { down[i] = 1 }
        rate 1 when down[i] == 1 { down[i] = 0 }
    } }
"""
CREW = """param n = 120
    latent down = zeros(n)
    walk cost = 0
    transitions { for i in range(n) {
        rate 0.01 when not down[i] { down[i] = 1; bill ~ Exponential(mean = 1 + i / n); cost += bill }
        rate min(2, sum(down)) / sum(down) when down[i] { down[i] = 0 }
    } }
    stop fail = first(sum(down) >= 25)
"""
GROUPS = """latent down = zeros(16, 4)
    transitions { for g in range(16) { for d in range(4) {
        rate 1e-3 when down[g, d] == 0 { down[g, d] = 1 }
        rate 0.5 when down[g, d] == 1 { down[g, d] = 0 }
    } } }
    stop loss = first(max(sum(down, axis = 1)) >= 3)
"""
FAILURES = 0.004 * (1 + np.arange(200) / 200)


def answer(text, query, **options):
    model = rarelang.loads(f"{text}\nestimate answer = {query}")
    assert model._model.components is not None
    return model.run(seed=1, **{"rel_error": 0.03, **options})["answer"]


def counts(chances):
    masses = np.ones(1)
    for chance in chances:
        masses = np.convolve(masses, [1 - chance, chance])
    return masses


def down_at(time):
    return FAILURES / (1 + FAILURES) * -np.expm1(-(1 + FAILURES) * time)


def birth_and_death(ups, downs):
    """The generator on the states below the last, which absorbs."""
    return np.diag(ups[:-1], 1) + np.diag(downs[1:], -1) - np.diag(ups + downs)


CREW_CHAIN = birth_and_death(0.01 * (120 - np.arange(25.0)), np.minimum(np.arange(25.0), 2))


@pytest.mark.parametrize("target", ["native", "numpy"])
def test_plain_paths(target):
    found = answer(ON_OFF, "expect(sum(down) at 0.7)", method="naive", target=target, rel_error=None, samples=4000)
    assert_close(found, down_at(0.7).sum())


def test_a_far_count_at_a_time():
    assert_close(answer(ON_OFF, "prob(sum(down) at 3 >= 14)"), counts(down_at(3))[14:].sum())


def test_a_far_count_in_the_long_run():
    assert_close(answer(ON_OFF, "prob(sum(down) at steady >= 13)"), counts(down_at(np.inf))[13:].sum())


def test_tenths_are_counted_as_they_are_written():
    found = answer(ON_OFF, "prob(sum(0.1 * down) at 3 >= 0.3)", method="naive")
    assert_close(found, counts(down_at(3))[3:].sum())


def test_a_deadline_with_a_shared_crew():
    assert_close(answer(CREW, "prob(fail <= 40)"), 1 - linalg.expm(40 * CREW_CHAIN)[0].sum())


def test_a_mean_time_with_a_shared_crew():
    assert_close(answer(CREW, "expect(fail)"), np.linalg.solve(-CREW_CHAIN, np.ones(25))[0])


def test_a_draw_in_each_body():
    text = ON_OFF.replace("down[i] = 1", "down[i] = 1; bill ~ Exponential(mean = 1 + i); cost += bill")
    truth = (FAILURES / (1 + FAILURES)) @ (1 + np.arange(200))
    assert_close(answer(f"walk cost = 0\n{text}", "long_run_rate(cost)"), truth)


def test_the_worst_of_many_groups():
    one = birth_and_death(1e-3 * (4 - np.arange(3.0)), 0.5 * np.arange(3.0))
    assert_close(answer(GROUPS, "prob(loss <= 50)"), 1 - linalg.expm(50 * one)[0].sum() ** 16)


def test_a_drawn_start_and_a_drawn_rate():
    text = """latent up ~ Bernoulli(0.9, size = 60); speed ~ Uniform(1, 2)
        transitions { for i in range(60) { rate speed * up[i] { up[i] = 0 }; rate 0 { up[i] = 1 } } }"""
    assert_close(answer(text, "expect(sum(up) at 1)", rel_error=0.01), 54 * (np.exp(-1) - np.exp(-2)))


def test_rates_that_read_their_neighbours():
    """A front that moves one way makes a Poisson count."""
    text = """latent lit = range(120) == 0
        transitions { for i in range(1, 120) { rate 2 * lit[i - 1] * (1 - lit[i]) { lit[i] = 1 } } }"""
    assert_close(answer(text, "prob(sum(lit) at 3 > 30)"), stats.poisson.sf(29, 6))


def test_a_bad_rate_names_its_line_and_its_component():
    text = """latent q = zeros(60)
        transitions { for i in range(60) { rate 1 + (i == 41) when i == 41 { q[i] += 1 }
        rate 2.5 - q[i] when q[i] > 0 { q[i] -= 1 } } }"""
    with pytest.raises(rarelang.ModelError, match=r"is -0.5 where q\[41\] = 3") as caught:
        answer(text, "expect(sum(q) at 20)")
    assert caught.value.line == 3


def test_the_work_of_a_jump_hardly_grows_with_the_components():
    models = (rarelang.loads(ON_OFF + "estimate m = expect(sum(down) at 1)", {"n": n})._model for n in (64, 512))
    few, many = (build_kernel(each, each.queries["m"], PLAIN).step.size for each in models)
    assert many < 1.5 * few


def test_the_other_commands(tmp_path):
    model = rarelang.loads(ON_OFF + "estimate p = prob(sum(down) at 3 >= 10)", {"n": 200})
    assert "Biased rates" in model.compile().explain()
    assert len(model.simulate(paths=2, steps=5, seed=1)["time"]) == 12
    (module := tmp_path / "estimator.py").write_text(model.compile().source, encoding="utf-8")
    assert_close(runpy.run_path(str(module))["estimate"](1500, 1)["estimates"][0], counts(down_at(3))[10:].sum())


def test_a_rare_storm_before_a_deadline():
    text = """latent down = zeros(60); latent storm = 0
        transitions { rate 1e-8 when storm == 0 { storm = 1 }; rate 0.5 when storm == 1 { storm = 0 }
            for i in range(60) {
                rate 0.01 * (1 + 29 * storm) when down[i] == 0 { down[i] = 1 }; rate 1 when down[i] == 1 { down[i] = 0 }
        } }
        stop fail = first(sum(down) >= 12)"""
    chains = [birth_and_death(rate * (60 - np.arange(12.0)), np.arange(12.0)) for rate in (0.01, 0.3)]
    generator = linalg.block_diag(*chains) + np.kron([[-1e-8, 1e-8], [0.5, -0.5]], np.eye(12))
    assert_close(answer(text, "prob(fail <= 10)", rel_error=0.01), 1 - linalg.expm(10 * generator)[0].sum())


def test_a_rate_is_read_only_where_a_shared_condition_holds():
    text = """latent d = zeros(80); latent s = 0
        transitions { rate 1 when s == 0 { s = 1 }
            for i in range(80) { rate 0.1 / (s + d[i]) when s > 0 and d[i] == 0 { d[i] = 1 }; rate 0 { d[i] = 0 } } }"""
    assert_close(answer(text, "expect(sum(d) at 2)"), 80 * (1 - (np.exp(-0.2) - 0.1 * np.exp(-2)) / 0.9))
