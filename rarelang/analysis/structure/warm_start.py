"""What the planning of one point of a sweep leaves for the next. It only says where a search starts."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any


@dataclass
class Guess:
    """`start` is what the same search found at the last point, if anything. Set `found` for the next."""

    start: Any = None
    found: Any = None


class WarmStart:
    """The results of the searches at the last point, and of those so far at this one."""

    def __init__(self) -> None:
        self._last: dict[Hashable, list[Guess]] = {}
        self._now: dict[Hashable, list[Guess]] = {}

    def guess(self, kind: Hashable) -> Guess:
        """Searches of one kind are matched in the order in which they are made."""
        last, now = self._last.get(kind, []), self._now.setdefault(kind, [])
        now.append(Guess(last[len(now)].found if len(now) < len(last) else None))
        return now[-1]

    def move_on(self) -> None:
        """Ends a point: what was found at it becomes the start for the next."""
        self._last, self._now = self._now, {}


def guess_from(warm_start: WarmStart | None, kind: Hashable) -> Guess:
    """The next guess of this kind, which is empty outside a sweep."""
    return Guess() if warm_start is None else warm_start.guess(kind)
