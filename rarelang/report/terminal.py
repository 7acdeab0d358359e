"""Results and derivations for the terminal. They are styled by click, since rich takes 30 ms to load."""

from __future__ import annotations

import os
import shutil
import sys
import textwrap
from typing import Any

import click

from rarelang.methods.selection.registry import EXACT, PLAIN_METHOD
from rarelang.report.explanation import Explanation
from rarelang.report.numbers import from_log10, percent, rounded, value_and_interval
from rarelang.report.results import Estimate, Results
from rarelang.report.sweeps import Sweep

_STATUS_COLOURS = {"ok": "green", "imprecise": "yellow", "unreliable": "red", "error": "red"}
_MARGIN = 16  # columns, for the label of a row


def _styled(text: str, **style: Any) -> str:
    return text if os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb" else click.style(text, **style)


def _status(status: str) -> str:
    return _styled(status, fg=(colour := _STATUS_COLOURS.get(status)), bold=colour == "red" or None)


def _print(line: str = "") -> None:
    print(line if sys.stdout.isatty() or os.environ.get("FORCE_COLOR") else click.unstyle(line))


def _rows(estimate: Estimate, interval: str) -> list[tuple[str, str]]:
    error = "" if not estimate.rel_error else f"  (standard error {percent(estimate.rel_error)})"
    verdict = estimate.verdict
    efficiency = f", {verdict['efficiency']}" + (f" ({verdict['basis']})" if verdict["basis"] else "")
    is_plain = estimate.method == PLAIN_METHOD.name
    rows = [
        ("95% interval", interval + error),
        ("method", estimate.method + ("" if is_plain else efficiency)),
        ("work", f"{estimate.samples:,} paths in {sum(estimate.seconds.values()):.2f} s"),
    ]
    if estimate.kind == "derived" and not estimate.samples:
        del rows[1:]  # it took no work of its own
    elif estimate.method == EXACT and estimate.kind not in ("derived", "derivative"):
        bound = f"the numerical error is at most {estimate.std_error or 0:.1e}"
        rows = [("bound", bound), ("method", EXACT), ("work", f"{sum(estimate.seconds.values()):.2f} s, and no paths")]
    if not is_plain and estimate.log10_plain_samples is not None and estimate.status != "unreliable":
        plain = estimate.log10_plain_samples
        count = from_log10(plain, 2) if plain > 6 else f"{10**plain:,.0f}"
        rows.append(("plain paths", f"{count} would give the same precision"))
        if estimate.efficiency_ratio:
            ratio = rounded(estimate.efficiency_ratio, 2)
            rows.append(("efficiency", f"{ratio} times as precise as plain paths, for equal work"))
    for place, cause in enumerate(estimate.causes):
        share = f"{cause['share']:.0%}" if cause["share"] >= 0.005 else "<1%"
        rows.append(("" if place else "causes", f"{share:>4}  {cause['text']}"))
    if estimate.calls is not None:
        rows.append(("calls", f"{estimate.calls:,} points"))
    width = max((len(each["param"]) for each in estimate.sensitivities), default=0)
    for place, each in enumerate(estimate.sensitivities):
        figure = "" if each["elasticity"] is None else f"{each['elasticity']:+.3g} ± {each['std_error'] or 0:.1g}"
        notes = each["warnings"] or [each["status"]] * (each["status"] != "ok")
        rows.append(
            ("" if place else "elasticities", "  ".join(filter(None, [each["param"].ljust(width), figure, *notes])))
        )
    if second := estimate.verification:
        value = rounded(second["value"], 4)
        if second["log10_value"] is not None and second["log10_value"] < -300:
            value = from_log10(second["log10_value"], 4)
        apart = rounded(second["standard_errors_apart"] and abs(second["standard_errors_apart"]), 2)
        outcome = "agrees" if second["agrees"] else "disagrees"
        rows.append(("second method", f"{second['method']} {outcome}: {value}, {apart} standard errors away"))
    return rows + [("warning", warning) for warning in estimate.warnings]


def _print_rows(rows: list[tuple[str, str]]) -> None:
    """In a log each is one line, so that it can be searched."""
    width = max(shutil.get_terminal_size().columns - _MARGIN, 20) if sys.stdout.isatty() else sys.maxsize
    for label, text in rows:
        style = {"fg": "yellow"} if label == "warning" else {"dim": True}
        _print(_styled(f"  {label}".ljust(_MARGIN), **style) + f"\n{' ' * _MARGIN}".join(textwrap.wrap(text, width)))


def show_results(results: Results) -> None:
    for estimate in results.estimates:
        value, interval = value_and_interval(estimate)
        headline = f"{estimate.name} {'is' if value[0].isalpha() else '='} {value}"
        _print(f"{_styled(headline, bold=True)}  {_status(estimate.status)}")
        _print_rows(_rows(estimate, interval))
        _print()
    _print(_styled(f"seed {results.seed}", dim=True))


def show_sweep(sweep: Sweep) -> None:
    """A row is never wrapped or cut, however narrow the terminal."""
    titles, rows, notes = sweep.shown()
    widths = [max(map(len, column)) + 2 for column in zip(titles, *rows, strict=True)]
    for *cells, status in (titles, *rows):
        start = "".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=False))
        _print(_styled(start + status, dim=True) if status == titles[-1] else start + _status(status))
    for note in notes:
        _print(_styled(note, fg="yellow"))
    _print(_styled(f"\nseed {sweep.seed}", dim=True))


def show_explanation(explanation: Explanation) -> None:
    for line in explanation.splitlines():
        _print(line if line.startswith(" ") else _styled(line, bold=True))
