"""xlsx, by calamine. A sheet is read only when it is needed."""

from __future__ import annotations

import contextlib
import io
import itertools
import posixpath
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import numpy as np
from python_calamine import CalamineWorkbook

from rarelang.data.headings import heading_row, no_such_column, places_of, top_of
from rarelang.data.numbers import RECALCULATE, UNCOMPUTED
from rarelang.data.sheet import BLOCK, GAP, STORED, DataError, Sheet, Warn, shown
from rarelang.data.tables import Table
from rarelang.data.worksheet_xml import mended

_LARGEST_UNPACKED = 1_000_000_000  # bytes, of a sheet with what all sheets share


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a damaged archive fails in too many ways to list, and a panic in Rust is no Exception
        raise DataError("the file is not an xlsx workbook, or is damaged", "save it again as xlsx or CSV") from None


def _text(cell: Any) -> str:
    if type(cell) is str:
        return cell.replace(GAP, "\ufffd").strip()
    return STORED + repr(cell).removesuffix(".0") if type(cell) in (float, int) else str(cell)


def _targets(archive: zipfile.ZipFile, part: str, kind: str) -> dict[str, str]:
    """The parts of one kind to which a part refers, by their ids."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    paths = {each.get("Id", ""): each.get("Target", "") for each in links if each.get("Type", "").endswith(f"/{kind}")}
    return {key: posixpath.normpath(posixpath.join(folder, path)).lstrip("/") for key, path in paths.items()}


class Workbook:
    def __init__(self, raw: bytes) -> None:
        self._sheets: dict[str, Sheet] = {}
        self._unsure: dict[str, dict[int, int]] = {}
        with _reading():
            self._archive = zipfile.ZipFile(io.BytesIO(raw))
            (main,) = _targets(self._archive, "", "officeDocument").values()
            book, parts = ElementTree.fromstring(self._archive.read(main)), _targets(self._archive, main, "worksheet")
        ids = {sheet.get("name", ""): _id_of(sheet) for sheet in book.iterfind("{*}sheets/{*}sheet")}
        self._parts = {name: parts[key] for name, key in ids.items() if key in parts}  # a chart has a sheet too
        self._is_calculated = not any(
            each.get("fullCalcOnLoad") in ("1", "true") or each.get("calcOnSave") in ("0", "false")
            for each in book.iterfind("{*}calcPr")
        )

    def table(self, column: str, sheet: str | None, decimal: str | None, warn: Warn) -> Table:
        names = list(self._parts)
        if sheet is not None:
            if not (places := places_of(sheet, names)):
                raise DataError(f"there is no sheet {shown(sheet)}", f"it has {', '.join(map(shown, names))}")
            names = [names[places[0]]]
        found = {name: top for name in names if (top := heading_row(top_of(self._sheet(name)), column)) is not None}
        if not found:
            raise no_such_column(column, [list(top_of(self._sheet(name))) for name in names])
        if len(found) > 1:
            message = f"the sheets {', '.join(map(shown, found))} each have a column {shown(column)}"
            raise DataError(message, 'choose one: add sheet = "..."')
        ((name, position),) = found.items()
        cells = self._sheet(name)
        table = Table.under(cells, position, cells.row(cells.rows[position]), column)
        if row := self._unsure[name].get(table.place):
            warn(f"row {row} has a formula that is read as 0, and may never have been calculated", RECALCULATE)
        return table

    def _sheet(self, name: str) -> Sheet:
        if name not in self._sheets:
            with _reading():
                rows = self._rows(name)
            starts = range(0, len(rows), BLOCK)
            blocks = ((np.arange(at, min(at + BLOCK, len(rows))) + 1, rows[at : at + BLOCK]) for at in starts)
            self._sheets[name] = Sheet(blocks, _text)
        return self._sheets[name]

    def _rows(self, name: str) -> list[list[Any]]:
        """Calamine gets an archive with this sheet alone, mended."""
        archive, part = self._archive, self._parts[name]
        shared = [each for each in archive.namelist() if each.endswith((".xml", ".rels"))]
        shared = [each for each in shared if each not in self._parts.values() and _is_needed(each)]
        if sum(archive.getinfo(each).file_size for each in (part, *shared)) > _LARGEST_UNPACKED:
            raise DataError(f"the sheet {shown(name)} is too large", "save the column in a file of its own")
        worksheet, buffer = mended(archive.read(part), self._is_calculated), io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as copy:
            for each in shared:
                copy.writestr(each, archive.read(each))
            copy.writestr(part, worksheet.xml)
        buffer.seek(0)
        rows: list[list[Any]] = CalamineWorkbook.from_filelike(buffer).get_sheet_by_name(name).to_python(False)
        self._unsure[name] = worksheet.unsure
        for down, across in worksheet.arrays:
            for cells in rows[down.start : down.stop]:
                for place in itertools.takewhile(len(cells).__gt__, across):
                    cells[place] = UNCOMPUTED if cells[place] in (0, "") else cells[place]
        return rows


def _id_of(sheet: ElementTree.Element) -> str:
    return next((value for key, value in sheet.items() if key.endswith("}id")), "")


def _is_needed(part: str) -> bool:
    """The caches of pivot tables and of links to other workbooks can be larger than any sheet."""
    return not any(word in part for word in ("pivotCache", "externalLinks", "calcChain", "drawings", "charts/"))
