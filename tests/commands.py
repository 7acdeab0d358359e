"""What the tests of the interfaces share."""

import json
import math

from click.testing import CliRunner

from rarelang.cli.main import main

RUIN = """
param capital = 50
walk reserve = capital
step {
  wait ~ Exponential(rate = 1)
  claim ~ Exponential(mean = 1)
  reserve += 1.25 * wait - claim
}
stop ruin = first(reserve < 0)
estimate ever = prob(ruin < inf)
estimate later = expect(reserve at 8)
"""

FIELDS = {"name", "kind", "value", "log10_value", "std_error", "rel_error", "interval", "samples", "pilot_samples"}
FIELDS |= {"steps", "method", "status", "warnings", "seconds"}


def ruin_probability(capital):
    return 0.8 * math.exp(-0.2 * capital)


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def written(folder, text, name="model.rare"):
    path = folder / name
    path.write_text(text, encoding="utf-8")
    return path


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)
