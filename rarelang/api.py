"""The Python interface: load a model, then run it or compile it."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rarelang.errors import ModelError, UsageError
from rarelang.ir.expr import Array
from rarelang.ir.externs import Functions
from rarelang.methods.selection.registry import method_names
from rarelang.model import model as checked
from rarelang.model.declarations import elaborate
from rarelang.model.parameters import parameter_name
from rarelang.planning.plan import Plan
from rarelang.report.explanation import Explanation
from rarelang.report.progress import progress_bar
from rarelang.report.results import Estimate, Results, plain_parameters
from rarelang.report.sweeps import Sweep
from rarelang.running.answering import Task, estimate_all, tasks_for
from rarelang.running.estimate import plan_only
from rarelang.running.options import DEFAULT_MAX_TIME, require_choice, session, whole
from rarelang.running.sweep import grid_of, run_sweep
from rarelang.support.lazy import lazy
from rarelang.syntax.source import Source

Supplied = Mapping[str, Callable[..., Any]] | None


def load(path: str | os.PathLike[str], params: Mapping[str, Any] | None = None, *, functions: Supplied = None) -> Model:
    """Reads and checks a `.rare` file. `params` overrides its `param` values, and `functions` are its `extern fn`s."""
    file = Path(path)
    return Model(Source.read(file), _overrides(params), file.parent, functions)


def loads(text: str, params: Mapping[str, Any] | None = None, *, functions: Supplied = None) -> Model:
    """Checks a model's text. Files that it imports or reads are looked for from the current folder."""
    if not isinstance(text, str):
        raise UsageError(f"loads takes a model's text, not {type(text).__name__}; to read a file, call load")
    return Model(Source("<model>", text), _overrides(params), Path(), functions)


def _overrides(params: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if params is not None and not isinstance(params, Mapping):
        raise UsageError(f"params must map names to values, not {params!r}")
    return dict(params or {})


class Model:
    """A checked model. Get one from `load` or `loads`."""

    def __init__(self, source: Source, overrides: Mapping[str, Any], folder: Path, functions: Supplied = None) -> None:
        if functions is not None and not isinstance(functions, Mapping):
            raise UsageError(f"functions must map names to functions, not {functions!r}")
        self._functions = Functions(functions)
        self._source, self._folder = source, folder.absolute()
        self._loading = 0.0  # seconds that a command took to load it, which come out of its first estimate's time
        self._model = elaborate(source, overrides, folder, functions=self._functions)
        self._overrides = {name: self._model.parameters[name] for name in map(parameter_name, overrides)}

    def __repr__(self) -> str:
        return f"<rarelang model {self._model.file}: {', '.join(self.estimates)}>"

    @property
    def file(self) -> str:
        return self._model.file

    @property
    def files(self) -> list[Path]:
        """Those that it imports, or takes data from."""
        return list(self._model.files)

    @property
    def params(self) -> dict[str, Any]:
        return plain_parameters(self._model.parameters)

    @property
    def estimates(self) -> list[str]:
        """The names of its estimates."""
        return list(self._model.estimates)

    @property
    def warnings(self) -> list[str]:
        return list(self._model.warnings)

    def _with(self, params: Mapping[str, Any]) -> checked.Model:
        return elaborate(self._source, {**self._overrides, **params}, self._folder, functions=self._functions)

    def _queries(self, only: str | Iterable[str] | None) -> list[checked.Query]:
        """Those that the estimates rest on. A shortfall and a contribution start from a quantile."""
        names = (name for task in tasks_for(self._model, only) for name in self._model.queries_behind(task.name))
        return [replace(self._model.queries[name], others=(), width=0) for name in dict.fromkeys(names)]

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
        verify: bool = False,
        client: Any = None,
        scheduler: str | None = None,
        workers: int | None = None,
        max_calls: int | None = None,
        sensitivities: bool = False,
        progress: bool = False,
    ) -> Results:
        """Samples until the relative error is `rel_error` (by default 0.01), or for exactly `samples` paths.

        With `verify`, each query is estimated again by an independent method. The paths run on threads, or on Dask:
        through a `client`, a `scheduler`'s address, or that many local `workers`. Ctrl-C raises a `KeyboardInterrupt`
        whose `results` hold what there is so far. `max_calls` caps the calls of `extern fn`s for each estimate. With
        `sensitivities`, each estimate lists its elasticity in every scalar param.
        """
        require_choice("method", method, method_names())
        more = {"max_calls": max_calls, "sensitivities": sensitivities}
        budget = {"rel_error": rel_error, "samples": samples, "max_time": max_time, "verify": verify, "seed": seed}
        place = {"threads": threads, "target": target, "client": client, "scheduler": scheduler, "workers": workers}
        return self._results(tasks_for(self._model, only), method, progress=progress, **budget, **place, **more)

    def _results(self, tasks: Sequence[Task], method: str, *, progress: bool = False, **choices: Any) -> Results:
        with session(**choices) as options, progress_bar(progress, options.goal, options.max_time) as bar:
            return estimate_all(self._model, self._with, tasks, method, options, bar, loading=self._loading)

    def sweep(
        self,
        vary: Mapping[str, Any],
        *,
        only: str | Iterable[str] | None = None,
        method: str = "auto",
        progress: bool = False,
        **options: Any,
    ) -> Sweep:
        """Runs at each value of a parameter, or over a grid, with the options of `run`.

        `vary` maps a name to its values, or to a text such as "20:200:10". A point that fails holds its error.
        """
        require_choice("method", method, method_names())
        grid, tasks = grid_of(self._model, vary), tasks_for(self._model, only)
        with session(**options) as chosen, progress_bar(progress, chosen.goal, chosen.max_time) as bar:
            return run_sweep(self._model, self._with, grid, tasks, method, chosen, bar)

    def simulate(
        self, paths: int = 10, steps: int | None = None, *, only: str | None = None, seed: int | None = None
    ) -> dict[str, Array]:
        """Plain paths, as columns with a row for each path and time. Without `steps`, a path ends with its query."""
        from rarelang.running.sample_paths import plain_table

        steps = steps if steps is None else whole("steps", steps, 0, 10**9)
        with session(seed=seed) as options:
            return plain_table(self._model, self._queries(only)[0], options, whole("paths", paths, 1, 10**9), steps)

    def plot(self, name: str | None = None, **options: Any) -> Any:
        """A matplotlib figure of how an event happens, by default the first estimate's. Options are as in `run`."""
        return self._pictured(name, **options)[0]

    def _pictured(
        self, name: str | None, *, method: str = "auto", progress: bool = False, **options: Any
    ) -> tuple[Any, Estimate]:
        from rarelang.report.pictures.events import event_figure
        from rarelang.running.sample_paths import growing_runs, scene_of

        require_choice("method", method, method_names())
        query = self._queries(name)[0]
        with session(**options) as chosen, progress_bar(progress, chosen.goal, chosen.max_time) as bar:
            runs = growing_runs(self._model, query, method, chosen, bar)
            return event_figure(scene_of(self._model, query, runs[-1], chosen), runs), runs[-1]

    def cumulant(self, walk: str) -> Any:
        """log E exp(theta * the walk's increment) over one step, as a sympy expression in the scalar params.

        With a finite chain it is the tilted kernel, a matrix. Other latents are symbols, and so is each tilt of a
        vector: theta_0, theta_1, and so on. A latent or a value of time 0 may be named too.
        """
        from rarelang.running.cumulants import named_cumulant

        return named_cumulant(self._model, walk)

    def compile(self, name: str | None = None, method: str = "auto") -> Estimator:
        """Derives the plan of one estimate. The name may be left out if the model has only one."""
        for task in tasks_for(self._model, name) if name or len(self.estimates) == 1 else ():
            if (asked := self._model.composites.get(task.name)) is not None:
                raise ModelError(
                    f"{task.name} takes several runs, and has no one plan to compile", asked.span, "run it"
                )
        return self._planned(name, method, may_solve=False)

    def _planned(self, name: str | None, method: str, *, may_solve: bool) -> Estimator:
        require_choice("method", method, method_names())
        queries = self._queries(name)
        if len(queries) > 1 or (name is None and len(self.estimates) > 1):
            raise UsageError(f"name the estimate to compile: {', '.join(self.estimates)}")
        with session(seed=0) as options:
            plan = plan_only(self._model, queries[0], method, options, may_solve=may_solve)
        return Estimator(self, queries[0], method, plan)


class Estimator:
    """One estimate with its frozen plan. Get one from `Model.compile`."""

    def __init__(self, model: Model, query: checked.Query, method: str, plan: Plan) -> None:
        self._model, self._query, self._method, self._plan = model, query, method, plan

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

    def run(self, **options: Any) -> Estimate:
        """With the options of `Model.run` other than `only` and `method`, and no planning left to do."""
        return self._model._results([Task(self.name, [self.name], self._plan)], self._method, **options)[self.name]

    def explain(self) -> Explanation:
        from rarelang.running.explaining import explained

        with session(seed=0) as options:
            return Explanation.of(self._query, explained(self._model._model, self._query, self._plan, options))

    @lazy
    def source(self) -> str:
        """A Python module that runs this plan, and needs only NumPy and SciPy."""
        return standalone_source([self])


def standalone_source(estimators: list[Estimator]) -> str:
    """One module for several estimators of the same model."""
    from rarelang.report.module.choice import module_source

    model = estimators[0]._model
    if model._model.meter is not None:
        raise ModelError("a model with an extern fn has no standalone module", estimators[0]._query.span, "run it")
    return module_source(model._model, model._with, [(each._query, each._plan) for each in estimators])
