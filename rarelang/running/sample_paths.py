"""Paths to look at: plain ones, and ones that reach the event."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rarelang.analysis.printing.plotted_quantities import Quantity, quantities_of
from rarelang.analysis.rewrites.random_times import read_at_stops
from rarelang.errors import UsageError
from rarelang.ir.evaluate import evaluate
from rarelang.ir.expr import INF, TRUE, Array, Expr, constant, number, variable
from rarelang.ir.graph import postorder, substitute, variables
from rarelang.kernel.policy import PLAIN, Policy
from rarelang.methods.selection.attempts import attempt
from rarelang.methods.selection.registry import METHODS, Method
from rarelang.model.model import Model, Query, Reading, Stop
from rarelang.planning.candidate import Refusal
from rarelang.planning.pilots import Pilots
from rarelang.planning.plan import Strategy
from rarelang.planning.problem import Problem
from rarelang.queries.means.support import support_of
from rarelang.report.pictures.scene import Panel, Scene, Trail
from rarelang.report.progress import Bar
from rarelang.report.results import Estimate
from rarelang.running.answering import Task, estimate_all
from rarelang.running.estimate import plan_only
from rarelang.running.forms import to_be_shown
from rarelang.running.options import Options
from rarelang.sampling.rounds import Goal
from rarelang.sampling.traces import MOST_CELLS, Trace
from rarelang.support.budget import Halted

LONGEST_BY_DEFAULT = 1000  # steps
_MOST_PANELS = 3
_POINTS_PER_TRAIL = 400
_TRAILS, _STATIC_POINTS = 12, 1500
_MOST_COLUMNS, _MOST_DRAWS = 5000, 200  # elements of long arrays that a table lists, and that a picture shows
_CANDIDATES = 1500
_SMALLER_RUNS, _FEWEST_PATHS = 11, 50


def _lasting(model: Model, query: Query, steps: int) -> tuple[Model, Query]:
    """A query that keeps a path going for so many steps."""
    end = Reading(variable("end"), model.clock, constant(steps), query.span)
    return replace(model, observers=(*model.observers, end)), Query(query.name, "prob", end.var >= 0, query.span)


def _watched(
    problem: Problem,
    pilots: Pilots,
    policy: Policy,
    event: Expr | None,
    values: Sequence[Expr],
    count: int,
    longest: float,
    stride: int = 1,
) -> tuple[Trace, list[Array]]:
    gauges = {variable("gauge"): value for value in values}
    seen = pilots.trace(
        problem.kernel(replace(policy, gauges={**policy.gauges, **gauges}), event),
        count,
        list(gauges),
        longest,
        stride,
    )
    return seen, [seen[column] for column in gauges]


def plain_table(model: Model, query: Query, options: Options, paths: int, steps: int | None) -> dict[str, Array]:
    """Columns with a row for each path and time. A stop is 1 from the time at which it fires."""
    model, query = to_be_shown(model, query, _MOST_COLUMNS)
    steps = LONGEST_BY_DEFAULT if steps is None and query.long_run else steps
    with options.engine("simulate") as engine:
        if steps is None:
            longest = int(max(Problem(model, query, options.goal).latest_time, LONGEST_BY_DEFAULT))
        else:
            longest, (model, query) = steps, _lasting(model, query, steps)
        longest *= bool(model.state)
        if paths * (longest + 1) * (len(model.values) + 1) > MOST_CELLS:
            raise UsageError(f"that could be over {MOST_CELLS:,.0f} numbers; ask for fewer paths or steps")
        values = [number(value < INF if value in model.stops else value) for value in model.values.values()]
        values += [] if model.embedding is None else [model.embedding.now]
        try:
            seen, columns = engine.deadline.supervise(
                lambda: _watched(
                    Problem(model, query, options.goal),
                    Pilots(engine, engine.final_streams),
                    PLAIN,
                    None,
                    values,
                    paths,
                    longest,
                )
            )
        except Halted:
            if engine.deadline.was_interrupted:
                raise KeyboardInterrupt from None
            raise UsageError(f"the paths did not end in {options.max_time:g} s; ask for fewer") from None
    order = np.argsort(seen.path, kind="stable")
    times = seen.time.astype(int) if model.embedding is None else columns.pop()
    order = order[np.isfinite(times[order])]  # a wait that never ends makes no row
    table = {"path": seen.path[order], "time": times[order]}
    return table | {
        f"{name} (value)" if name in table else name: column[order]
        for name, column in zip(model.values, columns, strict=True)
    }


def growing_runs(model: Model, query: Query, method: str, options: Options, bar: Bar) -> list[Estimate]:
    """Smaller runs of one plan, and last the estimate itself."""
    bar.begin(query.name)
    model = replace(model, queries={query.name: query}, composites={})  # of a shortfall, it shows the quantile
    task, at = [Task(query.name, [query.name], plan_only(model, query, method, options))], lambda _: model
    found = estimate_all(model, at, task, method, options, bar)[query.name]
    sizes = [found.samples * 0.6**power // 2 for power in range(_SMALLER_RUNS, -1, -1)]
    smaller = (replace(options, goal=Goal(None, int(size)), verify=False) for size in sizes if size >= _FEWEST_PATHS)
    runs = {x.samples: x for chosen in smaller for x in estimate_all(model, at, task, method, chosen, Bar()).estimates}
    return [*(runs[count] for count in sorted(runs) if 0 < count < found.samples), found]


def _event_of(query: Query, found: Estimate) -> Expr:
    if query.kind == "quantile" and found.value is not None:
        return query.given & (query.subject >= found.value if query.level > 0.5 else query.subject <= found.value)
    return query.given & (TRUE if query.kind == "quantile" else support_of(query.subject))


def _shows_its_paths(strategy: Strategy) -> bool:
    """Splitting keeps no history, and a conditional method works out the last jump without making it."""
    return strategy.splitting is None and all(policy.subject is None for policy in strategy.policies)


def _trails(seen: Trace, columns: list[Array], paths: Sequence[int]) -> list[Trail]:
    order = np.argsort(seen.path, kind="stable")
    starts = np.searchsorted(seen.path[order], np.arange(seen.ends.count + 1))
    rows = (order[starts[path] : starts[path + 1]] for path in paths)
    return [Trail(seen.time[own], [column[own] for column in columns]) for own in rows]


def _sample_of_hits(
    problem: Problem, pilots: Pilots, strategy: Strategy, event: Expr, values: Sequence[Expr], wanted: int
) -> list[Trail]:
    """Drawn by weight, so that they look as the model's own rare paths do."""
    rng = np.random.default_rng(pilots.streams.seed())
    longest = min(strategy.step_limit, max(30 * strategy.steps_per_path, problem.latest_time + 1, 3000))
    count = int(np.clip(5e7 / max(strategy.steps_per_path, 1), 64, max(_CANDIDATES, 8 * wanted)))
    stride = math.ceil(max(strategy.steps_per_path, 1) / _POINTS_PER_TRAIL)
    traces = [_watched(problem, pilots, policy, event, values, count, longest, stride) for policy in strategy.policies]
    logs = np.array([np.where(seen.ends["value"] != 0, seen.ends["log_weight"], -np.inf) for seen, _ in traces])
    if not np.isfinite(logs.max()):
        return []
    weights = np.exp(logs - logs.max()).ravel()
    parts, paths = np.divmod(rng.choice(len(weights), wanted, p=weights / weights.sum()), count)
    return [trail for part, traced in enumerate(traces) for trail in _trails(*traced, paths[parts == part].tolist())]


def _rare_trails(
    problem: Problem, pilots: Pilots, event: Expr, method: str, values: Sequence[Expr], wanted: int
) -> list[Trail]:
    def by(other: Method) -> list[Trail]:
        strategy = other.candidate(problem, event, pilots.under(other.name)).strategy
        is_usable = _shows_its_paths(strategy) and not strategy.is_distrusted
        return _sample_of_hits(problem, pilots, strategy, event, values, wanted) if is_usable else []

    others = [each for each in METHODS if each.can_be_named and (each.steers or each.name == method)]
    with pilots.engine.deadline.planning():
        for other in sorted(others, key=lambda each: each.name != method):
            if not isinstance(found := attempt(other.name, partial(by, other)), Refusal) and found:
                return found
    return []


def _panel(quantity: Quantity, clock: Expr, end: float) -> Panel:
    times = np.linspace(0, end, 200)
    lines = [
        (times if each.time is None else np.array([each.time]), each.level) for each in dict.fromkeys(quantity.barriers)
    ]
    return Panel(quantity.label, [(when, evaluate(level, {clock: when}) + 0 * when) for when, level in lines])


def _in_real_time(trail: Trail) -> Trail:
    """Its last column is the time."""
    *columns, times = trail.values
    return Trail(times[is_finite := np.isfinite(times)], [each[is_finite] for each in columns])


def _until_it_holds(model: Model, query: Query, found: Estimate) -> tuple[Model, Query]:
    """The long run has no end, so a picture shows the way to its event, or a stretch of plain paths."""
    if (event := _event_of(query, found)).known or query.long_run == "growth":
        ends = {var: variable(f"{var.data} at end") for var in variables(query.subject)}
        readings = (Reading(end, var, constant(LONGEST_BY_DEFAULT), query.span) for var, end in ends.items())
        subject = substitute(number(query.subject), ends)
        return replace(model, observers=tuple(readings)), Query(query.name, "expect", subject, query.span)
    stop = Stop(variable("reached"), event, ())
    return replace(model, observers=(stop,)), Query(query.name, "prob", stop.var <= LONGEST_BY_DEFAULT, query.span)


def scene_of(model: Model, query: Query, found: Estimate, options: Options) -> Scene:
    model, query = to_be_shown(model, query, _MOST_DRAWS)
    model, query = _until_it_holds(model, query, found) if query.long_run else (model, query)
    event = _event_of(query, found)
    now = model.embedding and model.embedding.now
    quantities = [x for x in quantities_of(model, [query.subject if event.known else event]) if x.value is not now][
        :_MOST_PANELS
    ]
    used = set(postorder([query.subject, query.given]))
    is_static = not any(each.var in used for each in model.observers)
    draws = {name: value for name, value in model.values.items() if is_static and value in used and value.op == "var"}
    draws = dict(list(draws.items())[:_MOST_DRAWS])
    values, wanted = [*(each.value for each in quantities), *draws.values()], _STATIC_POINTS if is_static else _TRAILS
    values += [] if model.embedding is None else [model.embedding.now]
    with options.engine(f"{query.name}, shown") as engine:
        problem, rare = Problem(read_at_stops(model, query), query, options.goal), []
        if not event.known:
            try:
                rare = engine.deadline.supervise(
                    lambda: _rare_trails(problem, Pilots.of(engine), event, found.method, values, wanted)
                )
            except Halted:
                if engine.deadline.was_interrupted:
                    raise KeyboardInterrupt from None
                if engine.deadline.failure:
                    raise UsageError(engine.deadline.failure) from None
    end = max([trail.times[-1] for trail in rare], default=0 if is_static else problem.latest_time or 200)
    with replace(options, max_time=math.inf).engine("plain, shown") as engine:
        stride = math.ceil(max(end, 1) / _POINTS_PER_TRAIL)
        seen, columns = _watched(
            Problem(model, query, options.goal), Pilots.of(engine), PLAIN, None, values, 2 * wanted, end, stride
        )
    end = max(end if rare else 0, seen.time.max())
    plain = _trails(seen, columns, range(2 * wanted))
    if model.embedding is not None:
        plain, rare = ([_in_real_time(trail) for trail in trails] for trails in (plain, rare))
        end = max(trail.times[-1] for trail in [*plain, *rare])
    panels = [_panel(each, model.clock, end) for each in quantities]
    return Scene(
        query.span.text.strip(),
        found,
        panels,
        list(draws),
        plain,
        rare,
        is_static,
        not event.known,
        model.embedding is not None,
    )
