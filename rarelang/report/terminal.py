"""Results and derivations for the terminal. A model's text goes in as plain text, never as markup."""

from __future__ import annotations

import math

from rich.console import Console
from rich.table import Table
from rich.text import Text

from rarelang.report.explanation import Explanation
from rarelang.report.results import Estimate, Results

_STATUS_STYLES = {"ok": "green", "imprecise": "yellow", "unreliable": "bold red"}


def from_log10(log10: float, digits: int) -> str:
    exponent = math.floor(log10)
    mantissa = round(10 ** (log10 - exponent), digits - 1)
    if mantissa >= 10:
        mantissa, exponent = 1.0, exponent + 1
    return f"{mantissa:.{digits - 1}f}e{exponent}"


def _number(value: float | None, digits: int) -> str:
    if value is None:
        return "unknown"
    if value and not 1e-3 <= abs(value) < 1e9:
        return "-" * (value < 0) + from_log10(math.log10(abs(value)), digits)
    if value == int(value):
        return f"{value:,.0f}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def _value_and_interval(estimate: Estimate) -> tuple[str, str]:
    error = estimate.rel_error
    digits = 6 if not error else min(max(1 - math.floor(math.log10(error)), 4), 12)
    if estimate.log10_value is not None and estimate.log10_value < -300 and error is not None:
        return _below_doubles(estimate, estimate.log10_value, error, digits)
    low, high = estimate.interval
    ends = ["-inf" if low is None else _number(low, digits), "inf" if high is None else _number(high, digits)]
    shown = _number(estimate.value, digits)
    if estimate.value == 0 and estimate.status == "unreliable":
        is_bounded = estimate.kind == "prob" and high is not None and high < 1
        shown = f"below {_number(high, 2)}" if is_bounded else "unknown"
    return shown, " to ".join(ends)


def _below_doubles(estimate: Estimate, log10_value: float, error: float, digits: int) -> tuple[str, str]:
    """A value that underflows keeps its sign, and its logarithm gives the rest."""
    sign = 1.0 if estimate.value is None else math.copysign(1, estimate.value)

    def times(factor: float) -> str:
        return "-" * (factor < 0) + from_log10(log10_value + math.log10(abs(factor)), digits) if factor else "0"

    low, high = sign - 1.96 * error, sign + 1.96 * error
    return times(sign), f"{times(max(low, 0) if estimate.kind == 'prob' else low)} to {times(high)}"


def _rows(estimate: Estimate, interval: str) -> list[tuple[str, str]]:
    error = "" if not estimate.rel_error else f"  (standard error {estimate.rel_error * 100:.2g}%)"
    verdict = estimate.verdict
    efficiency = f", {verdict['efficiency']}" + (f" ({verdict['basis']})" if verdict["basis"] else "")
    is_plain = estimate.method == "naive"
    rows = [
        ("95% interval", interval + error),
        ("method", estimate.method + ("" if is_plain else efficiency)),
        ("work", f"{estimate.samples:,} paths in {sum(estimate.seconds.values()):.2f} s"),
    ]
    if not is_plain and estimate.log10_plain_samples is not None and estimate.status != "unreliable":
        plain = estimate.log10_plain_samples
        count = from_log10(plain, 2) if plain > 6 else f"{10**plain:,.0f}"
        rows.append(("plain paths", f"{count} would give the same precision"))
        if estimate.efficiency_ratio:
            ratio = _number(estimate.efficiency_ratio, 2)
            rows.append(("efficiency", f"{ratio} times as precise as plain paths, for equal work"))
    if second := estimate.verification:
        value = _number(second["value"], 4)
        if second["log10_value"] is not None and second["log10_value"] < -300:
            value = from_log10(second["log10_value"], 4)
        apart = _number(second["standard_errors_apart"] and abs(second["standard_errors_apart"]), 2)
        outcome = "agrees" if second["agrees"] else "disagrees"
        rows.append(("second method", f"{second['method']} {outcome}: {value}, {apart} standard errors away"))
    return rows + [("warning", warning) for warning in estimate.warnings]


def _print_rows(console: Console, rows: list[tuple[str, str]]) -> None:
    if not console.is_terminal:  # one line each, so that a log can be searched
        for label, text in rows:
            console.print(Text(f"  {label:<14}{text}"), soft_wrap=True)
        return
    table = Table.grid()
    table.add_column(width=16, no_wrap=True)
    for label, text in rows:
        table.add_row(Text(f"  {label}", style="yellow" if label == "warning" else "dim"), Text(text))
    console.print(table)


def show_results(results: Results, console: Console) -> None:
    for estimate in results.estimates:
        value, interval = _value_and_interval(estimate)
        headline = f"{estimate.name} {'is' if value[0].isalpha() else '='} {value}"
        console.print(Text.assemble((headline, "bold"), "  ", (estimate.status, _STATUS_STYLES[estimate.status])))
        _print_rows(console, _rows(estimate, interval))
        console.print()
    console.print(Text(f"seed {results.seed}", style="dim"))


def show_explanation(explanation: Explanation, console: Console) -> None:
    for line in explanation.splitlines():
        console.print(Text(line, style="" if line.startswith(" ") else "bold"), soft_wrap=True)
