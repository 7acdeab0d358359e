"""Whatever the text, loading gives a model or a located ModelError."""

import re

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from plain_runs import ROOT

import rarelang

TOKEN = re.compile(r"\d[\d.e]*|\w+|[<>=!+-]=|\S|\n")
MODELS = [TOKEN.findall(re.sub("#.*", "", path.read_text("utf-8"))) for path in sorted(ROOT.glob("examples/*.rare"))]
WORDS = sorted({token for model in MODELS for token in model} | {"inf", "0", "1e300", '"a"', ":", "return", "size"})
VALUES = ["inf", "(-1)", "0", "(0 / 0)", "[1, 2]", "eye(2)", '"a"', "time", "true", "Normal(0, 1)", "[Poisson(1)]"]

quick = settings(
    max_examples=250, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


def loads_or_complains(text):
    try:
        assert rarelang.loads(text).estimates
    except rarelang.ModelError as error:
        assert re.match(r".+:[1-9]\d*:[1-9]\d*: error: \S", str(error))


@quick
@given(st.text() | st.lists(st.sampled_from(WORDS)).map(" ".join))
def test_any_text(text):
    loads_or_complains(text)


@quick
@given(st.sampled_from(MODELS), st.integers(0, 999), st.integers(0, 3), st.lists(st.sampled_from(WORDS), max_size=2))
def test_a_model_with_a_few_tokens_changed(model, position, removed, added):
    position %= len(model)
    loads_or_complains(" ".join([*model[:position], *added, *model[position + removed :]]))


@quick
@given(st.sampled_from(MODELS), st.integers(0, 999), st.sampled_from(VALUES))
def test_a_model_with_a_value_of_another_kind(model, choice, value):
    """The text still parses, so this reaches the checks of names, shapes and arguments."""
    places = [i for i, token in enumerate(model) if token[0].isalnum() and model[i - 1] in "=([,+-*/<>"]
    position = places[choice % len(places)]
    loads_or_complains(" ".join([*model[:position], value, *model[position + 1 :]]))
