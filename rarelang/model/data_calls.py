"""`data(file, column)`, and `data(file, [column, ...])`."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.model.arguments import Given, bind
from rarelang.model.context import Context, Workspace
from rarelang.model.long_arrays import Value, of_table, require_room

if TYPE_CHECKING:
    from rarelang.data.columns import Column

_CHOICES = {"decimal": (".", ","), "missing": ("skip",)}


def _texts(arguments: Sequence[Given], span: Span) -> dict[str, Any]:
    bound = bind("data", ["file", "column"], arguments, span, optional=["sheet", *_CHOICES])
    for name, given in bound.items():
        if name in _CHOICES and not (isinstance(given.value, str) and given.value in _CHOICES[name]):
            choices = " or ".join(f'"{choice}"' for choice in _CHOICES[name])
            raise ModelError(f"{name} is {choices}", given.span)
        texts = given.value if name == "column" and isinstance(given.value, tuple) else [given.value]
        if not all(isinstance(text, str) and text.strip() for text in texts):
            message = f"the {name} of data is a text in quotes"
            raise ModelError(message, given.span, 'write data("claims.csv", "amount")')
    return {name: given.value for name, given in bound.items()}


def _misalignment(work: Workspace, heading: str, found: Column) -> list[tuple[str, str]]:
    earlier = work.skipped_rows.setdefault(found.sheet, {})
    other = next((name for name, rows in earlier.items() if not np.array_equal(rows, found.skipped)), None)
    is_new, earlier[heading] = heading not in earlier, found.skipped
    if other is None or not is_new:
        return []
    message = f"{other!r} and {heading!r} leave out different rows, so their values no longer line up"
    return [(message, "if they are used row by row, delete the rows in which either is missing")]


def read_data(context: Context, arguments: Sequence[Given], span: Span) -> Value:
    from rarelang.data.columns import Request, read_column, side_by_side
    from rarelang.data.files import open_file
    from rarelang.data.sheet import DataError

    texts, work = _texts(arguments, span), context.work
    file, is_matrix = texts["file"], isinstance(texts["column"], tuple)
    headings = texts["column"] if is_matrix else [texts["column"]]
    requests = [Request(each, texts.get("sheet"), texts.get("decimal"), "missing" in texts) for each in headings]
    path = work.folders.get(span.file, Path()) / file
    try:
        if path not in work.opened:
            work.opened[path] = open_file(path)
        columns = [read_column(work.opened[path], request) for request in requests]
        found = side_by_side(columns, headings) if is_matrix else columns[0]
    except DataError as error:
        raise ModelError(f"{file}: {error.args[0]}", span, error.args[1]) from None
    require_room(found.values.shape, span)
    work.inputs.append(hashlib.sha256(found.values.data).hexdigest())
    work.files.append(path)
    warnings = [*found.warnings, *_misalignment(work, ", ".join(headings), found)]
    work.warnings += [span.describe("warning", f"{file}: {message}", hint) for message, hint in warnings]
    return of_table(work.table(found.values))
