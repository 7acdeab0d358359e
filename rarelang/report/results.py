"""Results, with the fields of the JSON format."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from rarelang.diagnostics.verdict import Verdict
from rarelang.planning.execution import Outcome, Status, Verification
from rarelang.report import tables
from rarelang.sampling.summary import Summary

FORMAT = 1


def strict(value: Any) -> Any:
    """For JSON, which has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def plain_parameters(value: Any) -> Any:
    """Whole numbers as integers, as a model writes them."""
    if isinstance(value, list):  # a column of data may have millions of fractions
        return [item if type(item) is float and item % 1 else plain_parameters(item) for item in value]
    if not isinstance(value, float) and isinstance(value, Mapping):
        return {name: plain_parameters(item) for name, item in value.items()}
    return int(value) if abs(value) < 2**53 and value == int(value) else value


def verdict_fields(verdict: Verdict) -> dict[str, str | None]:
    return {"efficiency": verdict.efficiency, "basis": verdict.basis, "reason": verdict.reason}


def figures_of(summary: Summary) -> dict[str, Any]:
    """The fields of an estimate that state its value."""
    return {
        "value": strict(summary.unscaled(summary.value)),
        "log10_value": strict(summary.log_value / math.log(10)),
        "std_error": strict(summary.unscaled(summary.error)),
        "rel_error": strict(summary.rel_error),
        "interval": (strict(summary.unscaled(summary.low)), strict(summary.unscaled(summary.high))),
    }


def diagnostics_of(summary: Summary) -> dict[str, float | None]:
    return strict(
        {
            "hits": summary.hits,
            "effective_sample_size": summary.effective_hits,
            "largest_weight_share": summary.largest_share,
            "tail_index": summary.tail_index,
            "batch_spread": summary.batch_spread,
            "undecided_paths": summary.undecided,
        }
    )


def _verification(second: Verification) -> dict[str, Any]:
    summary = second.summary
    return strict(
        {
            "method": second.method,
            "value": summary.unscaled(summary.value),
            "log10_value": summary.log_value / math.log(10),
            "rel_error": summary.rel_error,
            "standard_errors_apart": second.standard_errors_apart,
            "agrees": second.agrees,
        }
    )


@dataclass(frozen=True)
class Estimate:
    """The answer to one query. A figure that does not exist is None."""

    name: str
    kind: str
    value: float | None
    log10_value: float | None
    std_error: float | None
    rel_error: float | None
    interval: tuple[float | None, float | None]
    samples: int
    pilot_samples: int
    steps: int
    method: str
    status: Status
    warnings: list[str]
    seconds: dict[str, float]
    verdict: dict[str, str | None]
    log10_plain_samples: float | None
    """How many plain paths would have given the same precision."""
    efficiency_ratio: float | None
    """The standard error of plain paths over this one, for equal work, pilots included."""
    diagnostics: dict[str, float | None]
    verification: dict[str, Any] | None
    causes: list[dict[str, Any]] = field(default_factory=list)
    """For an event that is an `or`: the `text` of each side, and its `share` of the probability."""
    calls: int | None = None
    """The points at which the model's `extern fn`s were evaluated, if it has any."""
    sensitivities: list[dict[str, Any]] = field(default_factory=list)
    """On request, for each scalar `param`: `elasticity`, its `std_error`, `derivative`, `status` and `warnings`."""

    @classmethod
    def of(
        cls,
        name: str,
        kind: str,
        outcome: Outcome,
        method: str,
        verdict: Verdict,
        pilot_samples: int,
        log_efficiency: float,
        seconds: dict[str, float],
        causes: Sequence[tuple[str, float]] = (),
    ) -> Estimate:
        summary = outcome.summary
        return cls(
            name=name,
            kind=kind,
            **figures_of(summary),
            samples=summary.samples,
            pilot_samples=pilot_samples,
            steps=summary.steps,
            method=method,
            status=outcome.status,
            warnings=[str(concern) for concern in outcome.concerns],
            seconds=seconds,
            verdict=verdict_fields(verdict),
            log10_plain_samples=strict(summary.log_plain_paths / math.log(10)),
            efficiency_ratio=math.exp(log_efficiency) if abs(log_efficiency) < 700 else None,
            diagnostics=diagnostics_of(summary),
            verification=_verification(outcome.verification) if outcome.verification else None,
            causes=[{"text": text, "share": share} for text, share in causes],
        )

    def to_dict(self) -> dict[str, Any]:
        return strict(asdict(self))

    def _repr_html_(self) -> str:
        return _as_html([self], [])


def _as_html(estimates: Sequence[Estimate], footer: list[str]) -> str:
    notes = [f"{each.name}: {warning}" for each in estimates for warning in each.warnings]
    return tables.as_html(
        ["estimate", *tables.SHOWN], [[each.name, *tables.shown_of(each)] for each in estimates], notes + footer
    )


@dataclass(frozen=True)
class Results(Mapping[str, Estimate]):
    """The estimates of one run, by name."""

    model: str
    params: dict[str, Any]
    seed: int
    estimates: tuple[Estimate, ...]

    def __getitem__(self, name: str) -> Estimate:
        return {estimate.name: estimate for estimate in self.estimates}[name]

    def __iter__(self) -> Iterator[str]:
        return (estimate.name for estimate in self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)

    @property
    def ok(self) -> bool:
        rows = (row for each in self.estimates for row in each.sensitivities)
        return all(each.status == "ok" for each in self.estimates) and all(x["status"] in ("ok", "none") for x in rows)

    def to_dict(self) -> dict[str, Any]:
        estimates = [estimate.to_dict() for estimate in self.estimates]
        return {
            "format": FORMAT,
            "model": self.model,
            "params": strict(self.params),
            "seed": self.seed,
            "estimates": estimates,
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)

    def to_pandas(self) -> Any:
        """A row for each estimate, under its name."""
        rows = [[each.name, *tables.fields_of(each)] for each in self.estimates]
        return tables.as_frame(["estimate", *tables.FIELDS], rows).set_index("estimate")

    def _repr_html_(self) -> str:
        return _as_html(self.estimates, [f"seed {self.seed}"])
