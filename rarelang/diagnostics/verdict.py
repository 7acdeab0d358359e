"""What theory says of a plan, before any sampling."""

from __future__ import annotations

from typing import Literal

from rarelang.support.records import record

Efficiency = Literal["efficient", "not efficient", "infinite variance", "undetermined"]


@record
class Verdict:
    """Whether a plan is asymptotically efficient (Dieker and Mandjes, §2.2), and why."""

    efficiency: Efficiency
    reason: str
    is_proved: bool = False  # and otherwise found by a numerical search, or not at all

    @property
    def basis(self) -> str | None:
        """How the verdict was reached, in words."""
        return None if self.efficiency == "undetermined" else "proved" if self.is_proved else "searched numerically"

    @property
    def has_bounded_weights(self) -> bool:
        """Then widely spread weights are no sign of an infinite variance."""
        return self.efficiency == "efficient" and self.is_proved

    @property
    def is_against(self) -> bool:
        """Whether theory expects the plan to fail."""
        return self.efficiency in ("not efficient", "infinite variance")

    def __str__(self) -> str:
        return f"{self.efficiency}{f' ({self.basis})' if self.basis else ''}: {self.reason}"
