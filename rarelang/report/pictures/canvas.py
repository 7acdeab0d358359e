"""Figures that need no screen, and no state of pyplot."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

from rarelang.errors import UsageError, extra

extra("matplotlib", "plot", "a picture")

from matplotlib.figure import Figure  # noqa: E402

FORMATS = ("png", "svg", "pdf")
BLUE, GREY, RED = "#1f6fb4", "#9aa0a6", "#c8372d"
AS_TEXT: dict[str, Any] = {"parse_math": False}  # a dollar sign in a model's text starts no formula


class Picture(Figure):
    def rendered(self, kind: str) -> bytes:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(content := io.BytesIO(), format=kind, dpi=150)
        return content.getvalue()

    def _repr_png_(self) -> bytes:
        return self.rendered("png")


def format_of(path: Path) -> str:
    if (kind := path.suffix.lower().removeprefix(".")) not in FORMATS:
        raise UsageError(f"a picture's name ends in .{', .'.join(FORMATS[:-1])} or .{FORMATS[-1]}, and {path} does not")
    return kind


def tidy(axes: Any, across: str, up: str) -> None:
    axes.set_xlabel(across, **AS_TEXT)
    axes.set_ylabel(up if len(up) < 45 else f"{up[:41]} ...", **AS_TEXT)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8eaed", linewidth=0.6)
    axes.set_axisbelow(True)


def legend(axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if distinct := dict(zip(labels, handles, strict=True)):
        for text in axes.legend(
            distinct.values(), distinct.keys(), fontsize="small", framealpha=0.85, edgecolor="none"
        ).get_texts():
            text.set_parse_math(False)
