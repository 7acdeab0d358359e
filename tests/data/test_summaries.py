"""Totals and statistics are told from data by their place and their figures, whatever they are called."""

import statistics

import numpy as np
import pytest
from data_files import column, load

import rarelang

CLAIMS = [1250.5, 830, 15400, 96, 2210.75]
NAMES = ["Ada", "Bo", "Cy", "Di", "Ed"]
CODES = [f"A{number}" for number in range(1, 6)]
FIGURES = {"sum": sum, "mean": statistics.mean, "standard deviation": statistics.stdev}


def table(labels, *footers):
    return "key,amount\n" + "".join(f"{key},{value}\n" for key, value in [*zip(labels, CLAIMS, strict=True), *footers])


@pytest.mark.parametrize("label", ["Avg", "Mittelwert", "合計", "Итого", ""])
@pytest.mark.parametrize("digits", [2, 1, 0])
@pytest.mark.parametrize("statistic", FIGURES)
def test_a_footer_in_any_language_after_rounding(tmp_path, label, digits, statistic):
    with pytest.raises(rarelang.ModelError, match=f"row 7.* sums up other rows: it is their {statistic}"):
        load(tmp_path, table(CODES, (label, round(FIGURES[statistic](CLAIMS), digits))))


def test_figures_alone_prove_a_footer_among_names(tmp_path):
    footers = [("Snitt", round(statistics.mean(CLAIMS), 1)), ("Avvik", round(statistics.stdev(CLAIMS), 1))]
    with pytest.raises(rarelang.ModelError, match="row 7, 'Snitt', sums up"):
        load(tmp_path, table(NAMES, *footers))


@pytest.mark.parametrize(
    "content",
    [
        "k,amount\nN,5.25\nN,7.5\nN Summe,12.75\nS,1.75\nS,2.5\nS Summe,4.25",
        "k,amount\nN,5.25\nN,7.5\nSubtotal,12.75\nS,1.75\nS,2.5\nSubtotal,4.25\nAll,17",
        "k,amount\nNorth,12.75\n2023,5.25\n2024,7.5\nSouth,4.25\n2023,1.75\n2024,2.5",
    ],
)
def test_subtotals(tmp_path, content):
    with pytest.raises(rarelang.ModelError, match="sums up other rows"):
        load(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "last"),
    [
        (table(CODES, ("Largest", 15400)), 15400),
        (table(NAMES, ("Largest", 15400)), 15400),
        (table(CODES, ("Stale total", 19000)), 19000),
        ("severity,amount\nMinor,1000\nMinor,1500\nTotal loss,2500", 2500),
        ("amount\n1250.5\n830\n15400\n96\n4394.13", 4394.13),
    ],
)
def test_a_last_row_in_doubt_is_kept_with_a_warning(tmp_path, content, last):
    values, warnings = column(tmp_path, content)
    assert values[-1] == last
    assert "is read as data" in warnings


@pytest.mark.parametrize(
    "rows",
    [
        "Minor,1000 Minor,1500 Total_loss,2500 Minor,700 Total_loss,9000 Minor,400",
        "Minor,1000 Minor,2000 Total_loss,3000 Minor,700",
        "Minor,1000.25 Minor,1500.5 Total_loss,2500.75 Minor,700 Total_loss,9000",
        "Minor,1000 Minor,1500 Minor,700 Total_loss,9000",
        "Ada,1000 Bo,1500 Cy,700 Max,9000",
    ],
)
def test_a_category_is_data(tmp_path, rows):
    content = "kind,amount\n" + rows.replace(" ", "\n").replace("_", " ")
    assert column(tmp_path, content) == ([float(row.split(",")[1]) for row in rows.split()], "")


def test_random_data_are_never_refused(tmp_path):
    random = np.random.default_rng(14)
    for size in random.choice([3, 5, 12, 60], 120):
        values = [random.poisson(2, size), 100 * random.integers(1, 20, size), random.normal(0, 1, size).round(2)]
        values = values[random.integers(3)].tolist()
        labels = random.choice(["Fire", "Theft", "Total loss", "Mean sea level", ""], size)
        content = "kind,amount\n" + "".join(f"{label},{value}\n" for label, value in zip(labels, values, strict=True))
        assert column(tmp_path, content)[0] == values
