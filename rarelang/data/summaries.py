"""Rows that sum up others. Read as data, a total would be the largest claim.

No word marks such a row, since `Total loss` is a category and `Mittelwert` is not. Two things do: that its figure is a
statistic of other rows, and that it stands apart from them. Where they prove it, the file is refused. Where they only
suggest it, the row is kept with a warning.
"""

from __future__ import annotations

import enum
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rarelang.data.figures import COMPUTED, ROUNDING, Match, Statistics, Values
from rarelang.data.numbers import is_missing, is_number
from rarelang.data.sheet import Cells, DataError, Warn, cell_at
from rarelang.data.tables import Table, is_out_of_kind
from rarelang.support.lazy import lazy

_LONGEST_FOOTER = 12  # rows
_SAMPLE = 50  # rows that show what the others look like
_MOST_SUBTOTALS = 4  # that are followed up
_SUSPICIOUS = 0.02  # a chance of coincidence


class _Stance(enum.IntEnum):
    """How a row looks beside those that it may sum up."""

    ALIKE = 0
    NEW = 1  # it has a label that they have not, lacks a cell that they have, or follows an empty row
    BARE = 2  # it has nothing but the figure, where they have a key or several cells
    FOREIGN = 3  # it has words where they have numbers, dates or codes


_PROOF = {_Stance.ALIKE: 0.0, _Stance.NEW: 1e-4, _Stance.BARE: 0.1, _Stance.FOREIGN: 1.0}
"""A figure proves a summary if its chance of coincidence is below this."""


class _Suspect(NamedTuple):
    position: int
    stance: _Stance
    match: Match | None
    chance: float  # of the figures of all the rows that go with it


def _skeleton(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _is_key(column: Sequence[str]) -> bool:
    """A few words that differ may as well be categories."""
    return len(set(column)) == len(column) and (len(column) >= 10 or all(re.search(r"\d", cell) for cell in column))


class _Looks:
    """Of some rows of data."""

    def __init__(self, table: Table, positions: Sequence[int]) -> None:
        self._table, self._positions = table, positions[-_SAMPLE:]
        self._places = [place for place in range(len(table.headings)) if place != table.place]

    @lazy
    def _others(self) -> list[Cells]:
        """By place. A row that is all numbers needs none of them."""
        return self._table.sample(self._positions)

    def labels(self, position: int) -> dict[int, str]:
        """The row's words that the others have not, by place."""
        row = self._table.row(position)
        cells = ((place, cell_at(row, place)) for place in self._places)
        worded = ((place, cell) for place, cell in cells if not is_missing(cell) and not is_number(cell))
        return {place: cell for place, cell in worded if _skeleton(cell) not in map(_skeleton, self._others[place])}

    def stance(self, position: int) -> _Stance:
        table, labels = self._table, self.labels(position)
        if any(is_out_of_kind(cell, self._others[place]) for place, cell in labels.items()):
            return _Stance.FOREIGN
        cells = table.row(position)
        lacks = list(filter(all, (self._others[place] for place in self._places if not cell_at(cells, place))))
        if sum(map(bool, cells)) == 1 and (len(lacks) > 1 or any(map(_is_key, lacks))):
            return _Stance.BARE
        gaps = table.sheet.filled[table.rows[[position - 1, position]] - 1] == 0  # above the row before, and above it
        is_after_gap = position > 1 and gaps[0] != gaps[1]
        return _Stance.NEW if labels or lacks or is_after_gap else _Stance.ALIKE


def _are_categories(table: Table, labels: dict[int, str], positions: Sequence[int]) -> bool:
    """Whether the labels that set some rows apart are on other rows too."""
    own = table.sample(positions)
    return bool(labels) and all(table.column(at).count(cell) > own[at].count(cell) for at, cell in labels.items())


def _footers(table: Table, values: Values) -> Iterator[_Suspect]:
    """For each number of last rows, what speaks for their being statistics of all above."""
    for start in range(max(2, len(values) - _LONGEST_FOOTER), len(values)):
        positions, statistics = range(start, len(values)), Statistics(values[:start])
        looks = _Looks(table, range(start))
        if not statistics.match(float(values[start])) and looks.stance(start) < _Stance.BARE:
            continue
        matches = [statistics.match(value) for value in values[start:].tolist()]
        stances = list(map(looks.stance, positions))
        found = {match.statistic: (match, at) for match, at in zip(matches, positions, strict=True) if match}
        if 2 * len(found) < len(positions) and min(stances) < _Stance.BARE:
            continue
        if not all(match or stance for match, stance in zip(matches, stances, strict=True)):
            continue  # data come after it
        if stances[0] and _are_categories(table, looks.labels(start), positions):
            stances = [_Stance.ALIKE]
        chance = len(positions) * math.prod(match.chance for match, _ in found.values())
        computed = [pair for name, pair in found.items() if name in COMPUTED]
        match, position = next(iter(computed or found.values()), (None, start))
        if stances[0] == _Stance.FOREIGN and computed:
            chance = min(chance, *(match.chance for match, _ in computed))
        yield _Suspect(position, min(stances) or min(stances[0], _Stance.NEW), match, chance)


class _Sum(NamedTuple):
    stance: _Stance
    parts: range  # the row itself comes next
    match: Match


def _next_sum(table: Table, values: Values, start: int) -> _Sum | None:
    """A row that stands apart, and is the sum of those from `start` up to it."""
    totals = values[start + 1 :]
    is_near = (np.abs(np.cumsum(values[start:-1]) - totals) <= 2 * ROUNDING * np.abs(totals)) & (totals != 0)
    found = []
    for end in (np.flatnonzero(is_near)[:5] + start + 1).tolist():
        match = Statistics(values[start:end]).match(float(values[end]), only="sum")
        if match and (stance := _Looks(table, range(start, end)).stance(end)):
            found.append(_Sum(stance, range(start, end), match))
    return max(found, key=lambda each: (each.stance, len(each.parts) > 1), default=None)


def _subtotals(table: Table, values: Values) -> Iterator[_Suspect]:
    """Rows of which each is the sum of those since the one before."""
    chain: list[_Sum] = []
    start = 0
    while len(chain) < _MOST_SUBTOTALS and (found := _next_sum(table, values, start)):
        chain.append(found)
        start = found.parts.stop + 1
    sums = [each for each in chain if len(each.parts) > 1]
    if not sums:
        return
    first, chance = sums[0], math.prod(each.match.chance for each in sums)
    labels, positions = _Looks(table, first.parts).labels(first.parts.stop), [each.parts.stop for each in chain]
    if len(chain) < _MOST_SUBTOTALS and _are_categories(table, labels, positions):
        return
    if len(sums) > 1:
        yield _Suspect(first.parts.stop, first.stance, first.match, min(chance, _SUSPICIOUS / 2))
    elif first.stance > _Stance.NEW or chance < _SUSPICIOUS:  # among the data, a new label proves nothing
        stance = first.stance if first.stance > _Stance.NEW else _Stance.ALIKE
        yield _Suspect(first.parts.stop, stance, first.match, chance)


def _is_proved(suspect: _Suspect) -> bool:
    return suspect.match is not None and suspect.match.statistic in COMPUTED and suspect.chance < _PROOF[suspect.stance]


def _is_in_doubt(suspect: _Suspect) -> bool:
    if suspect.match is None or suspect.stance >= _Stance.BARE:
        return suspect.stance >= _Stance.BARE
    is_telling = suspect.match.statistic in ("sum", "mean") and suspect.match.chance < 1
    return suspect.chance < _SUSPICIOUS or (is_telling and suspect.stance == _Stance.NEW)


def check_summaries(table: Table, values: Values, warn: Warn) -> None:
    backwards, last = table.only(slice(None, None, -1)), len(values) - 1
    with np.errstate(all="ignore"):
        suspects = [*_footers(table, values), *_subtotals(table, values)]
        suspects += [each._replace(position=last - each.position) for each in _subtotals(backwards, values[::-1])]
        for position, rest in ((0, values[1:]), (last, values[:-1])) if last >= 4 else ():
            if match := Statistics(rest).match(float(values[position]), only="sum"):
                suspects.append(_Suspect(position, _Stance.ALIKE, match, 0.0))
    for suspect in filter(_is_proved, suspects):
        assert suspect.match is not None
        message = f"{table.name(suspect.position)} sums up other rows: it is their {suspect.match.statistic}"
        raise DataError(message, "delete it, and any other row of totals or statistics")
    if doubtful := min(filter(_is_in_doubt, suspects), key=lambda suspect: suspect.chance, default=None):
        cause = f"is the {doubtful.match.statistic} of the others" if doubtful.match else "is unlike the rows above"
        warn(f"{table.name(doubtful.position)} {cause}, and is read as data", "if it sums up other rows, delete it")
