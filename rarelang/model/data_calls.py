"""`data(file, column)`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rarelang.errors import ModelError, Span
from rarelang.model import tensors
from rarelang.model.arguments import Given, bind
from rarelang.model.context import Context
from rarelang.model.tensors import Tensor


def read_data(context: Context, arguments: Sequence[Given], span: Span) -> Tensor:
    from rarelang.data.columns import read_column
    from rarelang.data.sheet import DataError

    bound = bind("data", ["file", "column"], arguments, span, optional=["sheet", "decimal"])
    for name, given in bound.items():
        if not (isinstance(given.value, str) and given.value.strip()):
            raise ModelError(
                f"the {name} of data is a text in quotes", given.span, 'write data("claims.csv", "amount")'
            )
    file, column, sheet, decimal = (
        bound[name].value if name in bound else None for name in ("file", "column", "sheet", "decimal")
    )
    if decimal not in (None, ".", ","):
        raise ModelError('decimal is "." or ","', bound["decimal"].span)
    path, work = context.work.folders.get(span.file, Path()) / str(file), context.work
    try:
        found = read_column(path, str(column), sheet, decimal)
    except DataError as error:
        raise ModelError(f"{file}: {error.args[0]}", span, error.args[1]) from None
    tensors.require_size([len(found.values)], span)
    work.inputs.append(found.values)
    work.files.append(path)
    work.warnings += [span.describe("warning", f"{file}: {message}", hint) for message, hint in found.warnings]
    return tensors.tabled(work.table(np.array(found.values)))
