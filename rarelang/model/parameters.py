"""The values that a caller gives for a model's parameters."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rarelang.errors import ModelError, UsageError, nearest
from rarelang.ir.expr import Array
from rarelang.ir.statements import Builder
from rarelang.model.context import Context, Workspace
from rarelang.model.expressions import value_of
from rarelang.model.long_arrays import LARGEST_ARRAY, is_long, numbers_of
from rarelang.model.scope import Scope
from rarelang.model.tensors import LARGEST_TENSOR
from rarelang.syntax import tree
from rarelang.syntax.parser import parse
from rarelang.syntax.source import Source


def parameter_name(spelling: Any) -> str:
    return unicodedata.normalize("NFC", str(spelling))


def checked_overrides(
    given: Mapping[str, Any], declarations: tuple[tree.Node, ...], file: str, work: Workspace
) -> dict[str, Array]:
    declared = [each for each in declarations if isinstance(each, tree.Definition) and each.keyword == "param"]
    listing = ", ".join(f"{each.name.name} = {each.value.span.text}" for each in declared)
    listing = f"Its parameters are: {listing}" if declared else "It has no parameters."
    overrides = {}
    for spelling, value in given.items():
        name = parameter_name(spelling)
        if name not in (names := [each.name.name for each in declared]):
            guess = nearest(name, names)
            raise UsageError(f"{Path(file).name} has no parameter {name}{'; ' + guess if guess else '.'} {listing}")
        array = numbers_in(value, work)
        if array is not None and array.ndim and np.isnan(array).any():
            place = ", ".join(map(str, np.argwhere(np.isnan(array))[0]))
            raise UsageError(f"{name} has a missing value at position {place}, counting from 0; drop it or fill it in")
        if array is not None and array.size > (most := LARGEST_ARRAY if is_long(array.shape) else LARGEST_TENSOR):
            raise UsageError(f"{name} has {array.size:,} elements, and the limit is {most:,}")
        if array is None or not array.size or np.isnan(array).any():
            shown, is_file = repr(value)[:60], str(value).lower().endswith((".csv", ".tsv", ".xlsx"))
            advice = f'For a column of a file, write data("{value}", "HEADING")' if is_file else listing
            raise UsageError(f"{name} must be a number, a vector or a matrix, not {shown}. {advice}")
        overrides[name] = array
    return overrides


def _array(value: Any) -> Array | None:
    """Missing values, as NumPy and pandas mark them, become NaN. Dates would pass for numbers, and are refused."""
    if hasattr(value, "filled"):
        return value.astype(float).filled(np.nan)
    if np.asarray(value).dtype.kind in "cMm" or getattr(getattr(value, "dtype", None), "kind", "") == "M":
        return None
    is_pandas = hasattr(value, "isna") and hasattr(value, "to_numpy")
    return np.array(value.to_numpy(dtype=float, na_value=np.nan) if is_pandas else value, dtype=float)


def numbers_in(value: Any, work: Workspace | None = None) -> Array | None:
    """Text is read as an expression of the language. `work` is told of any file that it reads."""
    own = (
        Workspace()
        if work is None
        else Workspace(files=work.files, warnings=work.warnings, opened=work.opened, skipped_rows=work.skipped_rows)
    )
    try:
        if not isinstance(value, str):
            return _array(value)
        (declaration,) = parse(Source("value", f"let value = {value}"))
        assert isinstance(declaration, tree.Definition)
        return numbers_of(value_of(Context(own, Scope(), Builder(), "start"), declaration.value))
    except ModelError as error:
        if error.span.text.startswith("data("):
            raise UsageError("; ".join(filter(None, [error.message, error.hint]))) from None
        return None
    except (TypeError, ValueError, OverflowError, RecursionError):
        return None
