"""What the planning of one point of a sweep leaves for the next. It only says where a search starts."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any


@dataclass
class Note:
    """`start` is what the same search found at the last point, if anything. Set `found` for the next."""

    start: Any = None
    found: Any = None


class Neighbour:
    def __init__(self) -> None:
        self._last: dict[Hashable, list[Note]] = {}
        self._now: dict[Hashable, list[Note]] = {}

    def note(self, kind: Hashable) -> Note:
        """Searches of one kind are matched in the order in which they are made."""
        last, now = self._last.get(kind, []), self._now.setdefault(kind, [])
        now.append(Note(last[len(now)].found if len(now) < len(last) else None))
        return now[-1]

    def move_on(self) -> None:
        self._last, self._now = self._now, {}


def note_from(neighbour: Neighbour | None, kind: Hashable) -> Note:
    return Note() if neighbour is None else neighbour.note(kind)
