"""What the planning of one point of a sweep leaves for the next. It only says where a search starts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(eq=False)
class Neighbour:
    winners: list[str] = field(default_factory=list)  # the methods that did best in its race
    duo_fits: dict[Any, Any] = field(default_factory=dict)
    tilts: dict[Any, Any] = field(default_factory=dict)
