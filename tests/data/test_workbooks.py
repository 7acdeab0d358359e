"""xlsx, as spreadsheets and the libraries that cannot calculate write it."""

import datetime
import re
import zipfile

import openpyxl
import pytest
import xlsxwriter
from data_files import column, load

import rarelang

VALUES = [1234.5, 80, -7.25, 1234567.89]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "claims.xlsx")


def with_formulas(folder, *saved):
    """A formula for each saved value. For None, XlsxWriter stores what it does by default."""
    with xlsxwriter.Workbook(folder / "claims.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["amount", 5])
        for row, value in enumerate(saved, start=2):
            sheet.write_formula(row, 0, "=A2*2", None, *[value] * (value is not None))


def edit(folder, part, pattern, replacement):
    with zipfile.ZipFile(folder / "claims.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts[part], count = re.subn(pattern, replacement, parts[part])
    assert count
    with zipfile.ZipFile(folder / "claims.xlsx", "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def read(folder, arguments='"amount"'):
    return column(folder, None, arguments, "claims.xlsx")


FIRST_SHEET = "xl/worksheets/sheet1.xml"


def test_a_workbook(tmp_path):
    rows = [
        ["Claims"],
        [],
        [None, "id", " Amount"],
        *([None, 1, value] for value in VALUES[:3]),
        [],
        [None, 4, "1,234,567.89"],
    ]
    workbook(tmp_path, Notes=[["nothing here"]], Claims=rows)
    assert load(tmp_path, None, name="claims.xlsx").params["claims"] == VALUES


def test_two_sheets(tmp_path):
    workbook(tmp_path, Old=[["amount"], [1]], New=[["amount"], [2]])
    with pytest.raises(rarelang.ModelError, match="'Old', 'New' each have a column"):
        load(tmp_path, None, name="claims.xlsx")
    assert load(tmp_path, None, '"amount", sheet = "new"', "claims.xlsx").params["claims"] == [2]


@pytest.mark.parametrize("cell", ["=1+1", "#N/A", True, datetime.date(2024, 1, 5)])
def test_a_cell_that_is_no_number(tmp_path, cell):
    workbook(tmp_path, Claims=[["amount"], [1], [cell], [3]])
    with pytest.raises(rarelang.ModelError, match=r"row 3 has (.*, which is not a number|a formula)"):
        load(tmp_path, None, name="claims.xlsx")


@pytest.mark.parametrize("arguments", ['"amount"', '"amount", missing = "skip"'])
def test_a_formula_that_was_never_calculated(tmp_path, arguments):
    with_formulas(tmp_path, None, None)
    with pytest.raises(rarelang.ModelError, match="row 3 has a formula that was never calculated"):
        read(tmp_path, arguments)


def test_an_array_formula_that_was_never_calculated(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "claims.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["gross", "amount"])
        sheet.write_array_formula("A2:B3", "{=D2:E3*2}")
    with pytest.raises(rarelang.ModelError, match="row 2 has a formula that was never calculated"):
        read(tmp_path)


def test_a_zero_that_a_spreadsheet_calculated(tmp_path):
    with_formulas(tmp_path, 0, 0)
    edit(tmp_path, "xl/workbook.xml", b' fullCalcOnLoad="1"', b"")
    assert read(tmp_path) == ([5, 0, 0], "")


def test_a_zero_among_values_that_the_writer_was_given(tmp_path):
    with_formulas(tmp_path, 10, 0)
    values, warnings = read(tmp_path)
    assert values == [5, 10, 0]
    assert "row 4 has a formula that is read as 0" in warnings


def test_formulas_filled_down_past_the_data(tmp_path):
    with_formulas(tmp_path, 10, "blank", "blank")
    edit(tmp_path, FIRST_SHEET, b"blank", b"")
    assert read(tmp_path) == ([5, 10], "")


def test_an_error_is_no_empty_row(tmp_path):
    with_formulas(tmp_path, "#N/A", 10)
    values, warnings = read(tmp_path, '"amount", missing = "skip"')
    assert values == [5, 10]
    assert "1 row has a missing value" in warnings
    with_formulas(tmp_path, "#DIV/0!", 10)
    with pytest.raises(rarelang.ModelError, match="row 3 has '#DIV/0!'"):
        read(tmp_path, '"amount", missing = "skip"')


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [(rb' r="[A-Z]+\d+"', b""), (rb"<(/?)(?=\w)", rb"<\1x:"), (rb"><", b">\n  <")],
    ids=["no addresses", "a prefix", "indented"],
)
@pytest.mark.parametrize(("saved", "cause"), [(None, "a formula that was never"), ("#REF!", "'#REF!'")])
def test_faults_are_found_however_the_xml_is_written(tmp_path, pattern, replacement, saved, cause):
    with_formulas(tmp_path, saved)
    edit(tmp_path, FIRST_SHEET, pattern, replacement)
    edit(
        tmp_path, FIRST_SHEET, rb"(x:worksheet xmlns)|(?<=worksheet) ", lambda found: found[0] + b":x" * bool(found[1])
    )
    with pytest.raises(rarelang.ModelError, match=f"row 3 has {cause}"):
        read(tmp_path)


def test_a_stored_number_has_no_decimal_mark(tmp_path):
    workbook(tmp_path, Claims=[["amount"], [1.234], ["2,5"], [1e-20]])
    assert read(tmp_path) == ([1.234, 2.5, 1e-20], "")


def test_only_the_named_sheet_is_read(tmp_path):
    workbook(tmp_path, Broken=[["amount"], [1]], Sound=[["amount"], [2]])
    edit(tmp_path, FIRST_SHEET, rb"(?s)</row>.*", b"")
    assert read(tmp_path, '"amount", sheet = "Sound"') == ([2], "")
    with pytest.raises(rarelang.ModelError, match="is damaged"):
        read(tmp_path)


def test_a_stray_cell_far_away(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "claims.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["amount", 5])
        sheet.write("XFD1048576", "x")
    with pytest.raises(rarelang.ModelError, match="reach column XFD and row 1048576"):
        read(tmp_path)
