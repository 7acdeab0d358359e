"""Runs a model at each point of a grid. Kernels are reused, and each plan starts from the last."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import Any

from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.errors import ModelError, UsageError, nearest
from rarelang.model.model import Model
from rarelang.model.parameters import numbers_in, parameter_name
from rarelang.report.grid import Point, setting
from rarelang.report.progress import Bar
from rarelang.report.results import plain_parameters
from rarelang.report.sweeps import Sweep
from rarelang.running.answering import Task, estimate_all, tasks_for
from rarelang.running.estimate import ClusterLost, Interrupted
from rarelang.running.loading import loaded_within
from rarelang.running.options import Options

MOST_POINTS = 10_000
_FORMS = "write start:stop:step, as in 20:200:10, or a list, as in 20,50,100"


def _stepped(name: str, text: str) -> list[float]:
    """In decimal arithmetic, so that 0.1:0.3:0.1 ends at 0.3."""
    ends = [numbers_in(part) for part in text.split(":")]
    if len(ends) != 3 or any(end is None or end.ndim or not math.isfinite(end) for end in ends):
        raise UsageError(f"cannot vary {name} over {text!r}; {_FORMS}")
    start, stop, step = (Decimal(repr(float(end))) for end in ends)  # type: ignore[arg-type]
    try:
        count = math.ceil((stop - start) / step - Decimal("1e-9"))
    except (ZeroDivisionError, InvalidOperation):
        count = -1
    if count < 0 or (stop - start) * step < 0:
        raise UsageError(f"cannot vary {name} over {text!r}: steps of {float(step):g} never lead to {float(stop):g}")
    _require_few(count + 1)
    return [*(float(start + place * step) for place in range(count)), float(stop)]


def _require_few(count: int) -> None:
    if count > MOST_POINTS:
        raise UsageError(f"a sweep has at most {MOST_POINTS:,} points; take larger steps")


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, str):
        if re.search(r"\d,0\d\d(?!\d)", given):
            raise UsageError(
                f"cannot vary {name} over {given!r}: a comma separates values, so write 300_000 for 300,000"
            )
        if ":" in given:
            return plain_parameters(_stepped(name, given))
        listed = numbers_in(given)
        listed = listed if listed is not None and listed.ndim else numbers_in(f"[{given}]")
        arrays = [None] if listed is None else list(listed)
    else:
        items = list(itertools.islice(given, MOST_POINTS + 1)) if isinstance(given, Iterable) else [None]
        arrays = [numbers_in(item) for item in items]
    if not arrays or any(each is None or not each.size or (each != each).any() for each in arrays):
        raise UsageError(f"cannot vary {name} over {str(given)[:60]!r}; {_FORMS}")
    return [plain_parameters(each.tolist()) for each in arrays if each is not None]


def grid_of(model: Model, vary: Mapping[str, Any]) -> list[dict[str, Any]]:
    if not isinstance(vary, Mapping) or not vary:
        raise UsageError('vary must map names of parameters to their values, as in {"capital": [20, 50, 100]}')
    axes = {}
    for spelling, given in vary.items():
        if (name := parameter_name(spelling)) not in model.parameters:
            guess, listing = nearest(name, model.parameters), ", ".join(model.parameters) or "none"
            raise UsageError(f"there is no parameter {name} to vary{'; ' + guess if guess else '.'} It has: {listing}")
        axes[name] = _values(name, given)
    _require_few(math.prod(map(len, axes.values())))
    return [dict(zip(axes, reversed(values), strict=True)) for values in itertools.product(*reversed(axes.values()))]


def _at_both(at: Callable[[Mapping[str, Any]], Model], point: Mapping[str, Any], more: Mapping[str, Any]) -> Model:
    return at({**point, **more})


def run_sweep(
    base: Model,
    at: Callable[[Mapping[str, Any]], Model],
    grid: Sequence[dict[str, Any]],
    tasks: Sequence[Task],
    method: str,
    options: Options,
    bar: Bar,
) -> Sweep:
    names = [result for task in tasks for result in task.results]
    sweep = Sweep(base.file, plain_parameters(base.parameters), options.seed, tuple(grid[0]), tuple(names), ())
    warm_starts, points = [(task, WarmStart()) for task in tasks], []
    try:
        for number, params in enumerate(grid, start=1):
            bar.prefix = f"{number} of {len(grid)}, {setting(params)}: "
            points.append(point := Point(params, {}, {}))
            try:
                model, loading = loaded_within(options.max_time, partial(at, params))
            except ModelError as error:
                point.errors.update(dict.fromkeys(names, str(error)))
                continue
            if model is None:
                point.errors.update(dict.fromkeys(names, "time ran out while loading the model; raise --max-time"))
                continue
            for task, warm_start in warm_starts:
                try:
                    point.estimates.update(
                        estimate_all(
                            model,
                            partial(_at_both, at, params),
                            tasks_for(model, task.results),
                            method,
                            options,
                            bar,
                            warm_start,
                            loading,
                        )
                    )
                except ClusterLost as loss:
                    point.estimates.update(loss.results)
                    raise ClusterLost(str(loss), replace(sweep, points=tuple(points))) from None
                except (ModelError, UsageError, ArithmeticError) as error:
                    point.errors.update(dict.fromkeys(task.results, str(error)))
                loading = 0.0
                warm_start.move_on()
    except KeyboardInterrupt as interruption:
        if points and isinstance(interruption, Interrupted):
            points[-1].estimates.update(interruption.results)
        raise Interrupted(replace(sweep, points=tuple(points))) from None
    return replace(sweep, points=tuple(points))
