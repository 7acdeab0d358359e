"""`data` reads files as people save them, or says why not."""

import numpy as np
import pandas as pd
import pytest
from data_files import load

import rarelang

VALUES = [1234.5, 80, -7.25, 1234567.89]
CLEAN = "id,amount\n1,1234.5\n2,80\n3,-7.25\n4,1234567.89\n"
GERMAN = "id;amount\n1;1.234,5\n2;80\n3;-7,25\n4;1.234.567,89\n"


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.replace("id", "Nº").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "german": GERMAN,
    "declared": "sep=;\r\n" + GERMAN,
    "french": "id;amount\n1;1\u202f234,50 €\n2;80 €\n3;−7,25 €\n4;1\u00a0234\u00a0567,89 €",
    "swiss": "id;amount\n1;1'234.5\n2;80\n3;7.25-\n4;1’234’567.89",
    "accounts": 'id,amount\n1,"$1,234.50"\n2,$80.00\n3,($7.25)\n4,"$1,234,567.89"',
    "indian": 'id,amount\n1,"1,234.5"\n2,80\n3,-7.25\n4,"12,34,567.89"',
    "one column": "amount\n1234,5\n80\n-7,25\n1234567,89",
    "exponents": "amount\n1.2345E+03\n8e1\n-725e-2\n+1234567.89",
    "title": "Claims, by year\nexported today\n\n" + CLEAN,
    "title like the heading": "Amount,\n,\n"
    + CLEAN.replace("id,amount", "amount,id").split("\n")[0]
    + "\n1234.5,1\n80,2\n-7.25,3\n1234567.89,4",
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "spaces and case": CLEAN.replace("amount", " AMOUNT\u00a0").replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "a cell of two lines": CLEAN.replace("2,80", '"two\nlines",80'),
    "a category called total": "kind,amount\nTotal,1234.5\npartial,80\npartial,-7.25\nTotal,1234567.89",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_it_reads_as_the_clean_file(tmp_path, content):
    model = load(tmp_path, content)
    assert (model.params["claims"], model.warnings) == (VALUES, [])


@pytest.mark.parametrize(("encoding", "heading"), [("cp1251", "Сумма"), ("cp932", "金額"), ("mac_roman", "Höhe")])
def test_a_heading_in_a_code_page(tmp_path, encoding, heading):
    assert load(tmp_path, CLEAN.replace("amount", heading).encode(encoding), f'"{heading}"').params["claims"] == VALUES


REFUSED = {
    "amount\n1\nn/a\n3": "row 3 has 'n/a', which is not a number",
    "amount\n1\nnan": "row 3 has 'nan'",
    "amount\n1\n1e999": "row 3 has '1e999'",
    "amount\n1\n12 34": "row 3 has '12 34'",
    "amount\n1\n2024-01-05": "row 3 has '2024-01-05'",
    "id,amount\n1,5\n2,\n3,7": "row 3 has no value",
    "id,amount\n1,5\n2": "row 3 has no value",
    "id,amount\n1,5\n2,1,234.5": "row 3 has 3 cells, and the headings have 2",
    'id,amount\n1,"1,234"\n2,80': "row 2 has '1,234', which could be 1.234 or 1234",
    "id;amount\n1;1.234\n2;5.678": "could be 1.234 or 1234",
    "amount\n1.234\n950": "could be 1.234 or 1234",
    "amount\n1.5\n2,5": "row 2 has '1.5' and row 3 has '2,5', which have different decimal marks",
    "amount\n$5\n€7": "different units",
    "amount\n5%\n7": "different units",
    'note,amount\n"open,5\nb,7': "row 2 opens a quote",
    "id,amount\n1,5\n2,7\nTotal,12": "row 4, 'Total', sums up other rows",
    "id,amount\nTotal,12\n1,5\n2,7": "row 2, 'Total', sums up",
    "id,amount\n1,5\n2,7\nMotor Total,12\n3,4": "row 4, 'Motor Total', sums up",
    "id,amount\n1,5\n2,7\n,12\n3,4": "row 4 sums up",
    "id,amount\n1,5\n2,7\n\nMean,6\nCount,2": "row 5, 'Mean', sums up",
    "id,amount,note\n1,1,200,\n2,950,": "row 2 has 4 cells",
    "amount,amount\n1,2": "two columns called 'amount'",
    "id,ammount\n1,2": "did you mean ammount",
    "1,2\n3,4": "it has no headings",
    "id,amount\n": "no value under the heading",
    "": "the file is empty",
    "PK\x03\x04broken": "is damaged",
    None: "no such file",
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.items())
def test_it_names_the_row_and_the_cause(tmp_path, content, cause):
    with pytest.raises(rarelang.ModelError, match=r"model.rare:1:16: error: claims.csv: ") as caught:
        load(tmp_path, content)
    assert cause in str(caught.value)


@pytest.mark.parametrize(("mark", "values"), [(".", [1234, 80]), (",", [1.234, 80])])
def test_the_decimal_mark_can_be_given(tmp_path, mark, values):
    assert load(tmp_path, "amount\n1,234\n80", f'"amount", decimal = "{mark}"').params["claims"] == values


@pytest.mark.parametrize(
    ("content", "values", "warning"),
    [
        ("amount\n1.234\n5.678", [1.234, 5.678], "is taken as 1.234"),
        ("id,amount\n1,5\nSource: the ledger", [5], "row 3, 'Source: the ledger', is taken as a note"),
        ("amount\n1\n5\n3\n2\n11", [1, 5, 3, 2, 11], "row 6 is the sum of the others"),
        ('id,note,amount\n1,"pipe,100\n2,pipe 8",70', [70], "a quote in row 2 takes in the lines after it"),
        ("amount,\n2024,2025\n100,200", [2024, 100], "the column to the right has numbers and no heading"),
    ],
)
def test_a_guess_is_never_silent(tmp_path, content, values, warning):
    model = load(tmp_path, content)
    assert model.params["claims"] == values
    assert warning in model.warnings[0]


def test_percentages(tmp_path):
    assert load(tmp_path, "amount\n7%\n12,5 %").params["claims"] == [0.07, 0.125]


def test_an_imported_file_reads_from_its_own_folder(tmp_path):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "claims.csv").write_text(CLEAN)
    (tmp_path / "lib" / "book.rare").write_text('fn largest() = max(data("claims.csv", "amount"))')
    (tmp_path / "model.rare").write_text('import "lib/book.rare"\nestimate m = expect(largest())')
    assert rarelang.load(tmp_path / "model.rare").run()["m"].value == max(VALUES)


MODEL = 'param claims = data("absent.csv", "amount")\nestimate m = expect(mean(claims) + sd(claims))'


@pytest.mark.parametrize("make", [np.array, pd.Series, lambda values: pd.Series(values, [9, 3, 5, 1], "Float64")])
def test_arrays_and_columns_replace_the_file(make):
    expected = np.mean(VALUES) + np.std(VALUES, ddof=1)
    assert rarelang.loads(MODEL, {"claims": make(VALUES)}).run()["m"].value == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (pd.Series([1, None, 3], dtype="Int64"), "missing value at position 1"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), "missing value at position 2"),
        (pd.Series(pd.date_range("2024-01-01", periods=3)), "must be a number"),
    ],
)
def test_a_column_that_is_not_all_numbers(values, cause):
    with pytest.raises(rarelang.UsageError, match=cause):
        rarelang.loads(MODEL, {"claims": values})
