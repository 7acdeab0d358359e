"""Row names, spaces, further headings, missing values and second tables."""

import pytest
from data_files import column, load

import rarelang

VALUES = [1250, 830, 15400, 96]
SKIP = '"amount", missing = "skip"'


def lines(heading, form, values=VALUES):
    return "\n".join([heading, *(form.format(i=place + 1, x=value) for place, value in enumerate(values))]) + "\n"


SILENT = {
    **{f"R, one column, {gap!r}": lines('"amount"', '"{i}"' + gap + "{x}") for gap in ", ;\t|"},
    **{f"R, {gap!r}": lines(f'"amount"{gap}"year"', gap.join(['"{i}"', "{x}", "2021"])) for gap in ", ;\t|"},
    "R, names that recur": lines('"amount"', '"a b" {x}'),
    "R, an empty cell between spaces": lines('"note" "amount"', '"{i}"  {x}'),
    "pandas with spaces": lines(" amount year", "{i} {x} "),
    "NumPy": lines("# amount", "{x:.18e}"),
    "NumPy with spaces": lines("# amount year", "{x:.18e} 2.021e+03"),
    "NumPy with commas": lines("# amount,year", "{x},2021"),
    "a column called #": lines("# amount year", "{i} {x} 2021"),
    "aligned": "Claims by amount\n\n" + lines("  id    amount", "{i:4}{x:10}  "),
    "aligned by tabs and spaces": lines("id  amount", "{i} \t {x}"),
    "a ruler": lines("id amount\n-- ------", "{i} {x}"),
    "three rows of headings": lines("Price,amount,Volume\nTicker,7203.T,7203.T\nDate,,", "2024-01-0{i},{x},9"),
    "units": lines("time,amount\ns,m3/s", "{i},{x}"),
    "a unit in brackets": lines("amount\n[kg]", "{x}"),
    **{unit: lines(f"id,amount\n,{unit}", "{i},{x}") for unit in ("(000)", "£'000", "$000s")},
    "a currency": lines("id,amount\n,EUR", "{i},{x}"),
    "a comment under the headings": lines("id,amount\n# in dollars", "{i},{x}"),
}


@pytest.mark.parametrize("content", SILENT.values(), ids=SILENT)
def test_it_reads(tmp_path, content):
    assert column(tmp_path, content) == (VALUES, "")


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        *((lines("amount", "{i}" + gap + "{x}"), "is taken as a name") for gap in ", ;\t"),
        (lines("year amount", "{i} 2021 {x}"), "is taken as a name"),
        (lines("year,amount", "{i},2021,{x}"), "is taken as a name"),
        (lines("amount\nkg", "{x}"), "row 2 has 'kg', which is taken as a unit"),
        (lines("# id amount", "{i} {x}") + "# the end", "row 6, '# the end', is taken as a note"),
        ('amount\n1250\n""\n830\n15400\n96', "1 row has a missing value"),
    ],
)
def test_it_reads_and_says_what_it_guessed(tmp_path, content, warning):
    values, warnings = column(tmp_path, content)
    assert values == VALUES
    assert warning in warnings


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("amount\n1,5\n2,25\n3,75", [1.5, 2.25, 3.75]),
        ("amount\n12,50\n7,25\n130,00", [12.5, 7.25, 130]),
        ("amount\n1 000\n2 000\n3 500", [1000, 2000, 3500]),
        ("amount\n12 500\n3 250\n950", [12500, 3250, 950]),
        ('amount\n"1,234.5"\n"2,000"', [1234.5, 2000]),
        ("amount\n$ 5\n$ 7", [5, 7]),
        ("amount\n5 €\n7 €", [5, 7]),
    ],
)
def test_one_number_is_not_cut_in_two(tmp_path, content, values):
    assert column(tmp_path, content)[0] == values


def test_the_names_of_rows_that_were_sorted(tmp_path):
    assert column(tmp_path, "amount\n4,96\n2,830\n5,900\n1,1250\n3,15400")[0] == [96, 830, 900, 1250, 15400]


REFUSED = {
    "amount\n1 125\n2 831\n3 154": "could be one number, or a row's name and a value",
    "amount\n1,1251\n2,831\n3,15401": "could be one number, or a row's name and a value",
    "amount\n30,1250\n7,830\n12,15400\n4,96\n9,5": "could be one number, or a row's name and a value",
    "age,amount\nunder five,#DIV/0!\n5,7\n6,9": "row 2 has '#DIV/0!'",
    "amount\n7\n1\t250": "row 3 has '1\\t250', which is not a number",
    '"amount"\n7\n"2",1250': "row 3, '\"2\",1250', has two cells",
    "id,amount\n1,12,5\n2,7,25\n3,9,75": "row 2 has 3 cells",
    "id,amount\nA,1,200\nB,3,400": "row 2 has 3 cells",
    "id amount year\n1 5 2021\n2   2022\n3 7 2023": "row 3 has 2 cells, and the headings have 3",
    "id,amount\n1,pending\n2,5": "row 2 has 'pending'",
    "id,amount\nA,12x\nB,5": "row 2 has '12x'",
    "id,amount\nA,NA\nB,5": 'add missing = "skip"',
    "id,amount\nA,\nB,5": 'add missing = "skip"',
    "id value\n1 5": "its headings are 'id', 'value'",
    "id,amount,,id,amount\n1,5,,1,7": "two tables side by side",
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.items())
def test_it_refuses(tmp_path, content, cause):
    with pytest.raises(rarelang.ModelError) as caught:
        load(tmp_path, content)
    assert cause in str(caught.value)


@pytest.mark.parametrize("arguments", ['"amount"', SKIP])
@pytest.mark.parametrize(
    "second",
    [
        "\n Annual returns \n,amount,RF\n2024,9.5,5.1",
        ",amount,RF\n2024,9.5,5.1",
        "\nyear,gain,RF,more\n2024,9.5,5.1,1",
        "Annual\nyear,,RF\n2024,9.5,5.1",
    ],
)
def test_two_tables(tmp_path, second, arguments):
    with pytest.raises(rarelang.ModelError, match="has the headings of a second table"):
        load(tmp_path, f"Monthly returns\n\n,amount,RF\n202401,1.25,0.4\n202402,-0.5,0.4\n{second}", arguments)


@pytest.mark.parametrize(
    "content", ["id,amount\nyear,2024\n1,5\n2,7\n3,4", "id,amount\n1,5\n2,7\n\nregion,2024\nNorth,3"]
)
def test_a_heading_that_is_a_number_gets_a_warning(tmp_path, content):
    assert "is read as data" in column(tmp_path, content)[1]


def test_missing_values_are_left_out_and_counted(tmp_path):
    cells = ["", "70.5", "NA", "NaN", "null", ".", "n/a", "#N/A", "nan", "72.25", "NULL"]
    values, warnings = column(tmp_path, lines("day,amount", "{i},{x}", cells), SKIP)
    assert values == [70.5, 72.25]
    assert "9 rows have a missing value and are left out, which leaves 2" in warnings
    assert column(tmp_path, lines("day,amount", "{i},{x}"), SKIP) == (VALUES, "")


@pytest.mark.parametrize(
    ("content", "arguments", "cause"),
    [
        ("id,amount\n1,5\n2,NA\n3,lost", SKIP, "row 4 has 'lost'"),
        ("id,amount\n1,NA", SKIP, "every value under the heading 'amount' is missing"),
        ("amount\n5", '"amount", missing = "drop"', 'missing is "skip"'),
        ("amount\n5", '"amount", missing = 0', 'missing is "skip"'),
    ],
)
def test_what_skipping_does_not_cover(tmp_path, content, arguments, cause):
    with pytest.raises(rarelang.ModelError, match=cause):
        load(tmp_path, content, arguments)


@pytest.mark.parametrize(("other", "warns"), [("b", True), ("c", False), ("id", True)])
def test_columns_that_no_longer_line_up(tmp_path, other, warns):
    (tmp_path / "f.csv").write_text("id,a,b,c\n1,NA,5,NA\n2,6,NA,1\n3,7,8,4")
    calls = (f'sum(data("{path}", "{name}", missing = "skip"))' for path, name in [("f.csv", "a"), ("./f.csv", other)])
    (tmp_path / "model.rare").write_text(f"estimate m = expect({' + '.join(calls)})")
    assert any("no longer line up" in each for each in rarelang.load(tmp_path / "model.rare").warnings) == warns
