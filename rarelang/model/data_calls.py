"""`data(file, column)`."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.model.arguments import Given, bind
from rarelang.model.context import Context, Workspace
from rarelang.model.long_vectors import LongVector, of_table
from rarelang.model.tensors import Tensor

if TYPE_CHECKING:
    from rarelang.data.columns import Column

_CHOICES = {"decimal": (".", ","), "missing": ("skip",)}


def _texts(arguments: Sequence[Given], span: Span) -> dict[str, str]:
    bound = bind("data", ["file", "column"], arguments, span, optional=["sheet", *_CHOICES])
    for name, given in bound.items():
        if name in _CHOICES and not (isinstance(given.value, str) and given.value in _CHOICES[name]):
            choices = " or ".join(f'"{choice}"' for choice in _CHOICES[name])
            raise ModelError(f"{name} is {choices}", given.span)
        if not (isinstance(given.value, str) and given.value.strip()):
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


def read_data(context: Context, arguments: Sequence[Given], span: Span) -> Tensor | LongVector:
    from rarelang.data.columns import Request, read_column
    from rarelang.data.files import open_file
    from rarelang.data.sheet import DataError

    texts, work = _texts(arguments, span), context.work
    file, request = (
        texts["file"],
        Request(texts["column"], texts.get("sheet"), texts.get("decimal"), "missing" in texts),
    )
    path = work.folders.get(span.file, Path()) / file
    try:
        if path not in work.opened:
            work.opened[path] = open_file(path)
        found = read_column(work.opened[path], request)
    except DataError as error:
        raise ModelError(f"{file}: {error.args[0]}", span, error.args[1]) from None
    work.inputs.append(hashlib.sha256(found.values.data).hexdigest())
    work.files.append(path)
    warnings = [*found.warnings, *_misalignment(work, request.column, found)]
    work.warnings += [span.describe("warning", f"{file}: {message}", hint) for message, hint in warnings]
    return of_table(work.table(found.values))
