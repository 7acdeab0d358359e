"""One table, as R, pandas, NumPy and spreadsheets write it, gives its column back or is refused."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from data_files import column

import rarelang

WORDS = ["Fire", "Total loss", "a, b", "x;y", 'say "so"', "Café", "12 High St"]


def numbers(random, size):
    kinds = [
        random.integers(0, 10, size),
        random.integers(100, 1000, size),
        random.lognormal(7, 2, size).astype(int),
        random.lognormal(7, 2, size).round(2),
        random.normal(0, 3, size).round(3),
        random.normal(0, 1e-6, size),
    ]
    return kinds[random.integers(len(kinds))]


def random_table(random):
    size = random.choice([3, 4, 9, 30, 600], p=[0.25, 0.25, 0.25, 0.2, 0.05])
    columns = {
        "amount": numbers(random, size),
        "other": numbers(random, size),
        "year": 2000 + np.arange(size),
        "kind": random.choice(WORDS, size),
    }
    names = ["amount", *random.choice(["other", "year", "kind"], random.integers(4), replace=False)]
    return pd.DataFrame({name: columns[name] for name in random.permutation(names)})


def as_r(table, random):
    """`write.table`, and with a heading for the names `write.csv`."""
    separator, mark = [(" ", "."), (",", "."), ("\t", "."), (";", ","), ("\t", ","), (" ", ",")][random.integers(6)]
    has_quotes, names = random.random() < 0.7 or "kind" in table, random.choice(["unheaded", "headed", "none"])

    def cell(value):
        if isinstance(value, str):
            return '"' + value.replace('"', '""') + '"' if has_quotes else value
        return repr(value).replace(".", mark)

    rows = [[*[""] * int(names == "headed"), *map(str, table)]]
    for place, values in enumerate(zip(*(table[name].tolist() for name in table), strict=True), start=1):
        rows.append([*[str(place)] * int(names != "none"), *values])
    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def as_pandas(table, random):
    if random.random() < 0.15 and "kind" not in table:
        return table.to_string(index=random.random() < 0.5, float_format=lambda value: repr(float(value)))
    separator = str(random.choice(list(",;\t| ")))
    return table.to_csv(
        sep=separator,
        decimal="," if separator == ";" else ".",
        index=random.random() < 0.6,
        index_label=[None, None, False][random.integers(3)],
        quoting=[csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL][random.integers(3)],
    )


def as_numpy(table, random):
    table, text, separator = table.select_dtypes("number"), io.StringIO(), str(random.choice(list(" ,\t")))
    form, comments = str(random.choice(["%.18e", "%.17g", "%25.17g"])), str(random.choice(["# ", "#", ""]))
    np.savetxt(text, table.to_numpy(float), form, separator, header=separator.join(table), comments=comments)
    return text.getvalue()


def as_spreadsheet_text(table, random):
    separator, marks = [(",", ",."), (";", ".,"), (";", "\u00a0,"), ("\t", "'.")][random.integers(4)]
    form, text = str(random.choice(["", ","])), io.StringIO()
    writer, local = csv.writer(text, delimiter=separator), str.maketrans(",.", marks)
    writer.writerows([["Claims", *[""] * (table.shape[1] - 1)], []] * random.integers(2) + [list(table)])
    for values in zip(*(table[name].tolist() for name in table), strict=True):
        writer.writerow(each if isinstance(each, str) else format(each, form).translate(local) for each in values)
    return text.getvalue().encode(random.choice(["utf-8-sig", "cp1252", "utf-16"]))


def as_workbook(table, random):
    book, engine = io.BytesIO(), str(random.choice(["openpyxl", "xlsxwriter"]))
    corner = {"startrow": int(random.integers(3)), "startcol": int(random.integers(3))}
    table.to_excel(book, index=random.random() < 0.5, engine=engine, **corner)
    return book.getvalue()


@pytest.mark.parametrize("write", [as_r, as_pandas, as_numpy, as_spreadsheet_text, as_workbook])
def test_the_column_or_a_refusal(tmp_path, write):
    random, trials, refused = np.random.default_rng(2024), 30 if write is as_workbook else 150, 0
    for _ in range(trials):
        table = random_table(random)
        content = write(table, random)
        try:
            values, warnings = column(tmp_path, content)
        except rarelang.ModelError:
            refused += 1
            continue
        # The lines 1,5 2,7 3,4 are also what a spreadsheet saves for 1.5, 2.7 and 3.4.
        if not (len(table) < 10 and "a row's name and a value, and is taken as one number" in warnings):
            assert values == pytest.approx(table["amount"].tolist(), rel=1e-15, abs=0), content[:300]
    assert refused <= trials / 5
