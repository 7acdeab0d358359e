"""The elasticities of each estimate as bars, largest first."""

from __future__ import annotations

from collections.abc import Sequence

from rarelang.report.pictures.canvas import AS_TEXT, BLUE, GREY, RED, Picture, tidy
from rarelang.report.results import Estimate
from rarelang.sampling.summary import Z

_MOST_BARS = 25


def elasticity_figure(estimates: Sequence[Estimate]) -> Picture:
    """A bar that is not to be trusted is grey."""
    panels = {x.name: [row for row in x.sensitivities if row["elasticity"] is not None][:_MOST_BARS] for x in estimates}
    panels = {name: rows for name, rows in panels.items() if rows} or {estimates[0].name: []}
    heights = [1.1 + 0.28 * len(rows) for rows in panels.values()]
    figure = Picture(figsize=(6.4, sum(heights)), layout="constrained")
    for axes, (name, rows) in zip(
        figure.subplots(len(panels), squeeze=False, height_ratios=heights).flat, panels.items(), strict=True
    ):
        values, reach = [row["elasticity"] for row in rows], [Z * (row["std_error"] or 0) for row in rows]
        colours = [GREY if row["status"] == "unreliable" else RED if row["elasticity"] > 0 else BLUE for row in rows]
        axes.barh(range(len(rows)), values, xerr=reach, color=colours, error_kw={"linewidth": 0.8})
        axes.set_yticks(range(len(rows)), [row["param"] for row in rows], **AS_TEXT)
        axes.invert_yaxis()
        axes.axvline(0, color=GREY, linewidth=0.8)
        tidy(axes, f"% change in {name}, for 1% more of the param", "")
    return figure
