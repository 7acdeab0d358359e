"""How long a model takes to load a column of data, beside Python's csv module and float on the same file."""

from __future__ import annotations

import csv
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import at_most, heading, row

import rarelang

LAYOUTS: dict[str, tuple[str, Callable[[int, float], str]]] = {
    "one column": ("amount", lambda index, value: f"{value}"),
    "three columns": ("claim,region,amount", lambda index, value: f"C{index},{'NESW'[index % 4]},{value}"),
}
CASES = [("one column", 200_000, 7), ("three columns", 200_000, 7), ("one column", 5_000_000, 3)]  # rows, repeats
TARGET = 5


def plainly(path: Path) -> list[float]:
    with path.open(newline="") as file:
        return [float(cells[-1]) for cells in itertools.islice(csv.reader(file), 1, None)]


def by_rarelang(path: Path) -> rarelang.Model:
    return rarelang.loads(f'param v = data("{path.as_posix()}", "amount")\nx ~ Empirical(v)\nestimate m = expect(x)')


def measure(folder: Path, layout: str, rows: int, repeats: int) -> None:
    headings, line = LAYOUTS[layout]
    values = np.random.default_rng(1).lognormal(7, 1.5, rows).round(2).tolist()
    text = "\n".join([headings, *itertools.starmap(line, enumerate(values)), ""])
    ours, theirs = [], []
    for repeat in range(repeats):
        path = folder / f"{layout} {rows} {repeat}.csv"  # a new file each time, so that nothing is remembered
        path.write_text(text)
        began = time.perf_counter()
        expected = plainly(path)
        between = time.perf_counter()
        model = by_rarelang(path)
        ours.append(time.perf_counter() - between)
        theirs.append(between - began)
        if model.params["v"] != expected:
            raise SystemExit(f"the columns of {path.name} differ")
    ratios = [mine / other for mine, other in zip(ours, theirs, strict=True)]
    row(layout, f"{rows:,}", statistics.median(ours), statistics.median(theirs), at_most(ratios, TARGET))


if __name__ == "__main__":
    rarelang.loads("estimate m = expect(1)")  # builds the parser
    heading("file", "rows", "rarelang, s", "csv and float, s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            measure(Path(folder), *case)
