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
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rarelang.data.numbers import is_missing, is_number
from rarelang.data.sheet import DataError, Warn, cell_at
from rarelang.data.tables import Table, is_out_of_kind

Values: TypeAlias = NDArray[np.float64]

_LONGEST_FOOTER = 12  # rows
_SAMPLE = 50  # rows that show what the others look like
_MOST_SUBTOTALS = 4  # that are followed up
_COMPUTED = ("sum", "mean", "standard deviation", "variance")  # the others are values that data often repeat
_ROUNDING = 0.002  # the share of a figure that rounding to tens or hundreds may change
_SUSPICIOUS = 0.02  # a chance of coincidence


class _Stance(enum.IntEnum):
    """How a row looks beside those that it may sum up."""

    ALIKE = 0
    NEW = 1  # it has a label that they have not, lacks a cell that they have, or follows an empty row
    BARE = 2  # it has nothing but the figure, where they have a key or several cells
    FOREIGN = 3  # it has words where they have numbers, dates or codes


_PROOF = {_Stance.ALIKE: 0.0, _Stance.NEW: 1e-4, _Stance.BARE: 0.1, _Stance.FOREIGN: 1.0}
"""A figure proves a summary if its chance of coincidence is below this."""


class _Match(NamedTuple):
    statistic: str
    chance: float  # roughly, that a row of data would match as well


class _Suspect(NamedTuple):
    position: int
    stance: _Stance
    match: _Match | None
    chance: float  # of the figures of all the rows that go with it


def _unit(value: float) -> float:
    """The place value of the last digit that is not 0."""
    digits, power = f"{abs(value):.14e}".split("e")
    return 10.0 ** (int(power) - len(digits.rstrip("0")) + 2) if value else math.inf


def _grain(values: Values) -> float:
    return min(map(_unit, values[-_SAMPLE:].tolist()))


def _slack(value: float) -> float:
    """How far a figure may lie from what it was rounded from. Zeros at its end may or may not be rounding."""
    return max(min(_unit(value) / 2, 0.1 * abs(value), max(0.5, _ROUNDING * abs(value))), 1e-12 * abs(value)) * (
        1 + 1e-6
    )


class _Statistics:
    def __init__(self, body: Values) -> None:
        self._body, self._grain, size = body, _grain(body), len(body)
        total = float(body.sum())
        self._spread = math.sqrt(np.square(body - total / size).sum() / max(size - 1, 1))
        whole = self._spread * math.sqrt(1 - 1 / size)
        self._figures = [
            *(("sum", total), ("mean", total / size), ("standard deviation", self._spread)),
            *(("standard deviation", whole), ("variance", self._spread * self._spread), ("variance", whole * whole)),
            *(("least", float(body.min())), ("greatest", float(body.max())), ("count", float(size))),
        ]

    def match(self, value: float, only: str | None = None) -> _Match | None:
        body, slack, figures = self._body, _slack(value), self._figures
        if all(np.count_nonzero(side) <= len(body) / 2 for side in (body < value - slack, body > value + slack)):
            figures = [*figures, ("median", float(np.median(body)))]
        for name, figure in figures if value else ():
            # The parts of a sum may have been rounded after it was taken.
            leeway = slack + (name == "sum") * min(min(self._grain, 1) * math.sqrt(len(body)), _ROUNDING * abs(value))
            if abs(value - figure) <= leeway < math.inf and only in (None, name):
                scale = abs(value) * len(body) if name == "sum" and body.min() >= 0 else min(self._spread, abs(value))
                repeats = max(0, int(np.count_nonzero(abs(body - value) <= slack)) - (name not in _COMPUTED)) / len(
                    body
                )
                chance = max(min(self._grain, _unit(value)), 2 * leeway) / (scale or slack) + repeats
                return _Match(name, 1.0 if repeats > _SUSPICIOUS else min(chance, 0.99))
        return None


def _skeleton(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _is_key(column: Sequence[str]) -> bool:
    """A few words that differ may as well be categories."""
    return len(set(column)) == len(column) and (len(column) >= 10 or all(re.search(r"\d", cell) for cell in column))


class _Looks:
    """Of some rows of data."""

    def __init__(self, table: Table, positions: Sequence[int]) -> None:
        self._table = table
        columns = enumerate(table.sample(positions[-_SAMPLE:]))
        self._others = {place: column for place, column in columns if place != table.place}

    def labels(self, position: int) -> dict[int, str]:
        """The row's words that the others have not, by place."""
        cells = ((place, cell_at(self._table.row(position), place)) for place in self._others)
        worded = ((place, cell) for place, cell in cells if not is_missing(cell) and not is_number(cell))
        return {place: cell for place, cell in worded if _skeleton(cell) not in map(_skeleton, self._others[place])}

    def stance(self, position: int) -> _Stance:
        table, labels = self._table, self.labels(position)
        if any(is_out_of_kind(cell, self._others[place]) for place, cell in labels.items()):
            return _Stance.FOREIGN
        cells = table.row(position)
        lacks = [column for place, column in self._others.items() if all(column) and not cell_at(cells, place)]
        if sum(map(bool, cells)) == 1 and (len(lacks) > 1 or any(map(_is_key, lacks))):
            return _Stance.BARE
        is_after_gap = position > 1 and np.diff(table.sheet.filled[table.rows[[position - 1, position]] - 1] == 0)[0]
        return _Stance.NEW if labels or lacks or is_after_gap else _Stance.ALIKE


def _are_categories(table: Table, labels: dict[int, str], positions: Sequence[int]) -> bool:
    """Whether the labels that set some rows apart are on other rows too."""
    own = table.sample(positions)
    return bool(labels) and all(table.column(at).count(cell) > own[at].count(cell) for at, cell in labels.items())


def _footers(table: Table, values: Values) -> Iterator[_Suspect]:
    """For each number of last rows, what speaks for their being statistics of all above."""
    for start in range(max(2, len(values) - _LONGEST_FOOTER), len(values)):
        positions, statistics = range(start, len(values)), _Statistics(values[:start])
        looks = _Looks(table, range(start))
        matches = [statistics.match(value) for value in values[start:].tolist()]
        if not matches[0] and looks.stance(start) < _Stance.BARE:
            continue
        stances = list(map(looks.stance, positions))
        found = {match.statistic: (match, at) for match, at in zip(matches, positions, strict=True) if match}
        if 2 * len(found) < len(positions) and min(stances) < _Stance.BARE:
            continue
        if not all(match or stance for match, stance in zip(matches, stances, strict=True)):
            continue  # data come after it
        if stances[0] and _are_categories(table, looks.labels(start), positions):
            stances = [_Stance.ALIKE]
        chance = len(positions) * math.prod(match.chance for match, _ in found.values())
        computed = [pair for name, pair in found.items() if name in _COMPUTED]
        match, position = next(iter(computed or found.values()), (None, start))
        if stances[0] == _Stance.FOREIGN and computed:
            chance = min(chance, *(match.chance for match, _ in computed))
        yield _Suspect(position, max(min(stances), _Stance(min(stances[0], _Stance.NEW))), match, chance)


class _Sum(NamedTuple):
    stance: _Stance
    parts: range  # the row itself comes next
    match: _Match


def _next_sum(table: Table, values: Values, start: int) -> _Sum | None:
    """A row that stands apart, and is the sum of those from `start` up to it."""
    totals = values[start + 1 :]
    is_near = (np.abs(np.cumsum(values[start:-1]) - totals) <= 2 * _ROUNDING * np.abs(totals)) & (totals != 0)
    found = []
    for end in (np.flatnonzero(is_near)[:5] + start + 1).tolist():
        match = _Statistics(values[start:end]).match(float(values[end]), only="sum")
        if match and (stance := _Looks(table, range(start, end)).stance(end)):
            found.append(_Sum(stance, range(start, end), match))
    return max(found, key=lambda each: (each.stance, len(each.parts) > 1), default=None)


def _subtotals(table: Table, values: Values) -> Iterator[_Suspect]:
    """Rows of which each is the sum of those since the one before."""
    chain: list[_Sum] = []
    while len(chain) < _MOST_SUBTOTALS and (
        found := _next_sum(table, values, chain[-1].parts.stop + 1 if chain else 0)
    ):
        chain.append(found)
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
    return (
        suspect.match is not None and suspect.match.statistic in _COMPUTED and suspect.chance < _PROOF[suspect.stance]
    )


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
            if match := _Statistics(rest).match(float(values[position]), only="sum"):
                suspects.append(_Suspect(position, _Stance.ALIKE, match, 0.0))
    for suspect in filter(_is_proved, suspects):
        assert suspect.match is not None
        message = f"{table.name(suspect.position)} sums up other rows: it is their {suspect.match.statistic}"
        raise DataError(message, "delete it, and any other row of totals or statistics")
    if doubtful := min(filter(_is_in_doubt, suspects), key=lambda suspect: suspect.chance, default=None):
        cause = f"is the {doubtful.match.statistic} of the others" if doubtful.match else "is unlike the rows above"
        warn(f"{table.name(doubtful.position)} {cause}, and is read as data", "if it sums up other rows, delete it")
