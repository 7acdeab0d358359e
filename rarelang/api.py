"""The Python interface: load a model, then run it or compile it."""

from __future__ import annotations

import math
import numbers
import os
import secrets
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rarelang.diagnostics.concerns import Concern
from rarelang.diagnostics.verdict import Verdict
from rarelang.errors import ModelError, UsageError, nearest
from rarelang.methods.execution import Outcome, execute
from rarelang.methods.job import Job
from rarelang.methods.plan import Plan
from rarelang.methods.queries import plan_query
from rarelang.methods.registry import METHODS
from rarelang.model import model as checked
from rarelang.model.declarations import elaborate
from rarelang.report.explanation import Explanation
from rarelang.report.results import Estimate, Results, plain_parameters
from rarelang.sampling.engine import Engine, available_threads
from rarelang.sampling.figure import Figure
from rarelang.sampling.rounds import Goal
from rarelang.syntax.source import Source
from rarelang.targets.executable import TARGETS, Halted

DEFAULT_REL_ERROR = 0.01
DEFAULT_MAX_TIME = 60.0
_MOST_SAMPLES = 10**15
_MOST_THREADS = 4096


def load(path: str | os.PathLike[str], params: Mapping[str, Any] | None = None) -> Model:
    """Reads and checks a `.rare` file. `params` overrides its `param` values."""
    file = Path(path)
    return Model(elaborate(Source.read(file), _overrides(params), file.parent))


def loads(text: str, params: Mapping[str, Any] | None = None) -> Model:
    """Checks a model's text. Files that it imports are looked for from the current folder."""
    if not isinstance(text, str):
        raise UsageError(f"loads takes a model's text, not {type(text).__name__}; to read a file, call load")
    return Model(elaborate(Source("<model>", text), _overrides(params), Path()))


def _overrides(params: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if params is not None and not isinstance(params, Mapping):
        raise UsageError(f"params must map names to values, not {params!r}")
    return params or {}


def _require_choice(what: str, value: str, options: Iterable[str]) -> None:
    if value not in (listed := list(options)):
        guess = nearest(str(value), listed)
        raise UsageError(f"there is no {what} {value}{'; ' + guess if guess else '.'} Choose from: {', '.join(listed)}")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not (_is_number(value) and least <= value <= most and value != math.inf and value == int(value)):
        reach = "up" if most == math.inf else f"to {most:,}"
        raise UsageError(f"{name} must be a whole number from {least} {reach}, not {value!r}")
    return int(value)


def _positive(name: str, value: Any) -> float:
    if not (_is_number(value) and value > 0):
        raise UsageError(f"{name} must be a number above 0, not {value!r}")
    return float(value)


@dataclass(frozen=True)
class _Options:
    goal: Goal
    max_time: float
    seed: int
    threads: int
    target: str

    @classmethod
    def checked(
        cls,
        rel_error: float | None,
        samples: int | None,
        max_time: float,
        seed: int | None,
        threads: int | None,
        target: str,
    ) -> _Options:
        _require_choice("target", target, TARGETS)
        if rel_error is not None:
            rel_error = _positive("rel_error", rel_error)
        if samples is None:
            goal = Goal(rel_error or DEFAULT_REL_ERROR)
        else:
            goal = Goal(rel_error, _whole("samples", samples, 1, _MOST_SAMPLES))
        seed = secrets.randbelow(2**31) if seed is None else _whole("seed", seed, 0)
        threads = available_threads() if threads is None else _whole("threads", threads, 1, _MOST_THREADS)
        return cls(goal, _positive("max_time", max_time), seed, threads, target)

    def engine(self, name: str) -> Engine:
        return Engine(self.target, self.threads, self.seed, name, self.max_time)


class Model:
    """A checked model. Get one from `load` or `loads`."""

    def __init__(self, model: checked.Model) -> None:
        self._model = model

    def __repr__(self) -> str:
        return f"<rarelang model {self._model.file}: {', '.join(self.estimates)}>"

    @property
    def file(self) -> str:
        return self._model.file

    @property
    def params(self) -> dict[str, Any]:
        return plain_parameters(self._model.parameters)

    @property
    def estimates(self) -> list[str]:
        """The names of its estimates."""
        return list(self._model.queries)

    @property
    def warnings(self) -> list[str]:
        return list(self._model.warnings)

    def _queries(self, only: str | Iterable[str] | None) -> list[checked.Query]:
        names = [only] if isinstance(only, str) else list(only or ()) or self.estimates
        for name in names:
            _require_choice("estimate", name, self.estimates)
        return [self._model.queries[name] for name in dict.fromkeys(names)]

    def run(
        self,
        *,
        only: str | Iterable[str] | None = None,
        method: str = "auto",
        rel_error: float | None = None,
        samples: int | None = None,
        max_time: float = DEFAULT_MAX_TIME,
        seed: int | None = None,
        threads: int | None = None,
        target: str = "native",
    ) -> Results:
        """Samples until the relative error is `rel_error` (by default 0.01), or for exactly `samples` paths."""
        _require_choice("method", method, METHODS)
        options = _Options.checked(rel_error, samples, max_time, seed, threads, target)
        estimates = tuple(_run(self._model, query, method, options) for query in self._queries(only))
        return Results(self._model.file, self.params, options.seed, estimates)

    def compile(self, name: str | None = None, method: str = "auto") -> Estimator:
        """Derives the plan of one estimate. The name may be left out if the model has only one."""
        _require_choice("method", method, METHODS)
        queries = self._queries(name)
        if len(queries) > 1:
            raise UsageError(f"name the estimate to compile: {', '.join(self.estimates)}")
        options = _Options.checked(None, None, DEFAULT_MAX_TIME, 0, None, "native")
        with options.engine(queries[0].name) as engine:
            try:
                plan = plan_query(Job(self._model, queries[0], engine, options.goal, method != "auto"), method)
            except Halted:
                raise ModelError(
                    f"no plan was found in {DEFAULT_MAX_TIME:g} s", queries[0].span, "try --method naive"
                ) from None
        return Estimator(self, queries[0], method, plan, engine.pilot_samples)


class Estimator:
    """One estimate with its frozen plan. Get one from `Model.compile`."""

    def __init__(self, model: Model, query: checked.Query, method: str, plan: Plan, pilot_samples: int) -> None:
        self._model, self._query, self._method = model, query, method
        self._plan, self._pilot_samples = plan, pilot_samples

    def __repr__(self) -> str:
        return f"<rarelang estimator {self._query.name}, by {self.method}>"

    @property
    def name(self) -> str:
        return self._query.name

    @property
    def method(self) -> str:
        return self._plan.method

    @property
    def verdict(self) -> str:
        return str(self._plan.verdict)

    @property
    def warnings(self) -> list[str]:
        """What is known to be wrong before any sampling."""
        return [self._query.span.describe("warning", str(concern)) for concern in self._plan.concerns]

    def run(
        self,
        *,
        rel_error: float | None = None,
        samples: int | None = None,
        max_time: float = DEFAULT_MAX_TIME,
        seed: int | None = None,
        threads: int | None = None,
        target: str = "native",
    ) -> Estimate:
        """As `Model.run`, with no planning left to do."""
        options = _Options.checked(rel_error, samples, max_time, seed, threads, target)
        return _run(self._model._model, self._query, self._method, options, self._plan, self._pilot_samples)

    def explain(self) -> Explanation:
        return Explanation.of(self._query, self._plan)

    @cached_property
    def source(self) -> str:
        """A Python module that runs this plan, and needs only NumPy and SciPy."""
        return standalone_source([self])


def standalone_source(estimators: list[Estimator]) -> str:
    """One module for several estimators of the same model."""
    from rarelang.report.standalone import module_source

    return module_source(estimators[0]._model._model, [(each._query, each._plan) for each in estimators])


def _run(
    model: checked.Model,
    query: checked.Query,
    method: str,
    options: _Options,
    plan: Plan | None = None,
    pilot_samples: int = 0,
) -> Estimate:
    began = time.perf_counter()
    with options.engine(query.name) as engine:
        job = Job(model, query, engine, options.goal, method != "auto")
        try:
            plan = plan or plan_query(job, method)
        except Halted:
            concern = Concern("no-samples", "time ran out while planning; raise --max-time")
            nothing = Figure(low=0.0, high=1.0) if query.kind == "prob" else Figure()
            outcome = Outcome(nothing, "unreliable", (concern,))
        planned, compiling = time.perf_counter(), engine.compile_seconds
        if plan is not None:
            outcome = execute(job, plan)
    sampling = time.perf_counter() - planned - (engine.compile_seconds - compiling)
    seconds = {"compile": engine.compile_seconds, "plan": planned - began - compiling, "sample": sampling}
    verdict = plan.verdict if plan else Verdict("undetermined", "planning did not finish")
    rounded = {phase: round(spent, 6) for phase, spent in seconds.items()}
    return Estimate.of(
        query, outcome, plan.method if plan else method, verdict, pilot_samples + engine.pilot_samples, rounded
    )
