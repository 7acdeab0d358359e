"""Models at their real size get the method that suits their structure, and the right answer."""

import runpy

import numpy as np
import pytest
from large_models import MODELS, alike
from plain_runs import assert_close
from scipy import special, stats

import rarelang

SLOW = ("a_vector_of_state", "counts_in_a_random_climate", "largest_of_a_factor_model")


@pytest.mark.parametrize("name", [name for name in MODELS if name not in SLOW])
def test_auto(name):
    text, truth, method = MODELS[name]
    found = rarelang.loads(text).run(seed=1, rel_error=0.04, threads=1)["answer"]
    assert_close(found, truth())
    assert method in (None, found.method)


@pytest.mark.parametrize("name", ["two_sectors", "a_box", "a_count_for_each_row"])
def test_the_compiled_module(name, tmp_path):
    text, truth, _ = MODELS[name]
    (module := tmp_path / "estimator.py").write_text(rarelang.loads(text).compile().source, encoding="utf-8")
    assert_close(runpy.run_path(str(module))["estimate"](4000, 1)["estimates"][0], truth())


def assert_right_or_flagged(text, truth):
    found = rarelang.loads(text).run(seed=1, rel_error=0.2)["answer"]
    assert found.status == "unreliable" or abs(found.estimate - truth) < 4 * found.std_error


def test_a_payment_that_the_tilt_knows_nothing_of():
    text = """z ~ Normal(0, 1); flood ~ Normal(0, 1); x ~ Bernoulli(0.01 * (1 + (z > 0)), size = 300)
        estimate answer = expect(sum(x) + 1e10 * floor(max(flood, 0) / 6) given sum(x) > 25)"""
    counts = np.arange(26, 301)
    masses = stats.binom.pmf(counts, 300, 0.01) + stats.binom.pmf(counts, 300, 0.02)
    assert_right_or_flagged(text, masses @ counts / masses.sum() + 1e10 * stats.norm.sf(6))


def test_a_safe_name_that_pays_most():
    text = """let k = range(300); x ~ Bernoulli(1e-12 if k == 7 else 0.01)
        estimate answer = expect(dot(1e13 if k == 7 else 1, x) given sum(x) > 15)"""
    counts = np.arange(16, 300)
    masses = stats.binom.pmf(counts, 299, 0.01)
    truth = (masses @ counts + 10 * stats.binom.sf(14, 299, 0.01)) / masses.sum()
    assert_right_or_flagged(text, truth)


def test_a_few_large_names_on_a_factor_of_their_own():
    """They are too few for a sample of the rows to hold one."""
    text = """let k = range(30_000); let is_large = k % 10_000 == 4321
        z ~ Normal(0, 1, size = 2); own ~ Normal(0, 1, size = 30_000)
        let worth = 0.95 * z[1] + sqrt(1 - 0.95^2) * own if is_large else 0.001 * z[0] + own
        estimate answer = prob(sum((1000 if is_large else 1) * (worth > (5 if is_large else 3 + k / 1e9))) > 2500)"""
    z = np.linspace(2, 9, 701)
    truth = np.trapezoid(stats.norm.cdf((0.95 * z - 5) / np.sqrt(1 - 0.95**2)) ** 3 * stats.norm.pdf(z), z)
    assert_close(rarelang.loads(text).run(seed=1, rel_error=0.05)["answer"], truth)


def test_ties_by_underflow_among_the_elements_are_right_or_flagged():
    text = """a ~ Gamma(0.001, scale = 1, size = 1000); b ~ Gamma(0.001, scale = 1, size = 1000)
        estimate answer = prob(sum(a > b) > 550)"""
    found = rarelang.loads(text).run(seed=1, rel_error=0.05, max_time=3)["answer"]
    assert found.status == "unreliable"
    assert any(warning.startswith("lost-precision") for warning in found.warnings)


@pytest.mark.parametrize("method", ["mixture", "likely-paths"])
def test_a_method_that_needs_scalars_gets_them(method):
    model = rarelang.loads(alike(33) + "estimate answer = prob(x[0] + x[32] > 9)")
    assert_close(model.run(seed=1, rel_error=0.04, method=method)["answer"], stats.norm.sf(9 / 2.8**0.5))


def test_splitting_copies_the_arrays_of_a_path():
    text = """latent x = zeros(250); step { up ~ Bernoulli(0.1); x[20 * time] += up }
        estimate answer = prob(sum(x) at 8 > 4)"""
    found = rarelang.loads(text).run(seed=1, rel_error=0.09, method="splitting")["answer"]
    assert_close(found, stats.binom.sf(4, 8, 0.1))


LUMPY = {  # the names of each class with their exposure, chance and loading; and the level
    "the mean is flat between the large and the small": (
        [(300, 2, 0.03, 0.3), (40, 2, 0.002, 0.55), (3, 60, 0.002, -0.15)],
        507,
    ),
    "a tilt too steep for a double": ([(300, 5, 0.005, -0.3), (1, 150, 0.006, 0.75), (3, 150, 0.015, 0.25)], 889),
    "one name is enough": ([(300, 1, 3e-4, 0.4), (1, 150, 5e-5, -0.6), (200, 2, 8e-4, -0.3)], 136),
}


@pytest.mark.parametrize("name", LUMPY)
def test_lumpy_exposures(name):
    classes, level = LUMPY[name]
    sizes, exposure, pd, loading = map(list, zip(*classes, strict=True))
    text = f"""let kind = {np.repeat(range(3), sizes).tolist()}; let a = {loading}[kind]; z ~ Normal(0, 1)
        D ~ Bernoulli(normal_cdf((normal_quantile({pd}[kind]) - a * z) / sqrt(1 - a^2)))
        estimate answer = prob(dot({exposure}[kind], D) > {level})"""

    def given(z):
        masses = np.ones(1)
        for size, amount, chance, a in classes:
            own = np.zeros(size * amount + 1)
            own[::amount] = stats.binom.pmf(
                range(size + 1), size, special.ndtr((special.ndtri(chance) - a * z) / np.sqrt(1 - a * a))
            )
            masses = np.convolve(masses, own)
        return masses[level + 1 :].sum()

    z = np.linspace(-12, 12, 241)
    found = rarelang.loads(text).run(seed=1, rel_error=0.03, method="two-step")["answer"]
    assert_close(found, np.trapezoid(np.array(list(map(given, z))) * stats.norm.pdf(z), z))
    assert found.rel_error * found.samples**0.5 < 5


@pytest.mark.parametrize(("method", "status"), [("auto", "ok"), ("scouts", "unreliable")])
def test_an_event_that_many_pairs_of_rows_bring_about(method, status):
    text = """let loss = floor(1 + 60 * (range(6000) / 6000)^30); count ~ Poisson(5e-5 / loss)
        estimate answer = prob(dot(count, loss) > 60)"""
    loss = np.floor(1 + 60 * (np.arange(6000) / 6000) ** 30).astype(int)
    rates, masses = np.bincount(loss, 5e-5 / loss), np.zeros(61)
    masses[0] = np.exp(-rates.sum())
    for k in range(1, 61):  # Panjer's recursion
        masses[k] = (np.arange(1, k + 1) * rates[1 : k + 1]) @ masses[k - 1 :: -1] / k
    found = rarelang.loads(text).run(seed=1, rel_error=0.03, method=method)["answer"]
    assert found.status == status
    if status == "ok":
        assert_close(found, 1 - masses.sum())


def test_explain_names_the_factors_and_the_items():
    text = str(rarelang.loads(MODELS["two_sectors"][0]).compile().explain())
    assert "given sector, the items are independent" in text
    assert "400 items, with a draw of own for each" in text


@pytest.mark.parametrize("level", [150, 300])
def test_a_normal_factor_is_drawn_in_its_band(level):
    """A shift alone has a CV of about 2."""
    text = f"""z ~ Normal(3, 2); own ~ Normal(0, 1, size = 600)
        estimate answer = prob(sum(0.25 * (z - 3) + own > 2.8) > {level})"""
    z = np.linspace(0, 10, 4001)
    truth = np.trapezoid(stats.binom.sf(level, 600, stats.norm.sf(2.8 - 0.5 * z)) * stats.norm.pdf(z), z)
    found = rarelang.loads(text).run(seed=1, rel_error=0.01)["answer"]
    assert_close(found, truth)
    assert found.rel_error * found.samples**0.5 < 1.5


def test_simulate_and_plot():
    model = rarelang.loads(alike(40) + "estimate answer = prob(max(x) > 5)")
    assert model.simulate(5, seed=1)["x[39]"].shape == (5,)
    large = rarelang.loads(MODELS["lives"][0].replace("estimate", "let L = sum(dies); estimate"))
    assert large.plot(seed=1, rel_error=0.1).axes


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_book_has_no_way_on_its_safe_side(seed):
    """There the first step of the search for the tilt lands far beyond the saddle."""
    text = """let k = range(400); z ~ Normal(0, 1); sector ~ Normal(0, 1, size = 8)
        x ~ Bernoulli(normal_cdf((0.8 * z + 0.5 * sector[floor(k / 50)] - 2.5 + sin(k / 9) / 2) / 0.2))
        estimate answer = prob(dot(1 + k / 4, x) > 16000)"""
    found = rarelang.loads(text).run(seed=seed, rel_error=0.05, method="two-step")["answer"]
    assert found.status == "ok", found.warnings
