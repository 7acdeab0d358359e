"""All the estimates that a run asks for, in order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rarelang.analysis.structure.warm_start import WarmStart
from rarelang.model.model import Model
from rarelang.planning.plan import Plan
from rarelang.report.progress import Bar
from rarelang.report.results import Estimate, Results, plain_parameters
from rarelang.running.composite.answers import figures_for, results_of
from rarelang.running.composite.stages import Ended, Figure, Stages
from rarelang.running.estimate import ClusterLost, Interrupted, estimate
from rarelang.running.options import Options, require_choice


class Task(NamedTuple):
    name: str
    results: Sequence[str]  # those of its results that are wanted
    plan: Plan | None = None  # if that is already frozen


def tasks_for(model: Model, only: str | Iterable[str] | None) -> list[Task]:
    """`only` has names of estimates, or of single results such as parts[1]."""
    wanted: dict[str, list[str]] = {}
    for asked in [only] if isinstance(only, str) else list(only or ()) or model.estimates:
        name, bracket, index = str(asked).partition("[")
        require_choice("estimate", name if name in model.estimates else asked, model.estimates)
        own, spelled = results_of(model, name), name + bracket + ", ".join(map(str.strip, index.split(",")))
        if bracket and spelled not in own:
            require_choice("result", asked, own if len(own) < 8 else [own[0], "...", own[-1]])
        wanted.setdefault(name, []).extend([spelled] if bracket else own)
    return [Task(name, list(dict.fromkeys(own))) for name, own in wanted.items()]


def estimate_all(
    model: Model,
    at: Callable[[Mapping[str, Any]], Model],
    tasks: Sequence[Task],
    method: str,
    options: Options,
    bar: Bar,
    warm_start: WarmStart | None = None,
    loading: float = 0.0,
) -> Results:
    """`at` loads the model with other params. The seconds of `loading` come out of the time of the first estimate."""
    results, known = Results(model.file, plain_parameters(model.parameters), options.seed, ()), dict[str, Figure]()

    def add(found: Iterable[Estimate]) -> Results:
        return replace(results, estimates=(*results.estimates, *found))

    try:
        for name, wanted, plan in tasks:
            watch = bar.begin(name)
            if name in model.composites:
                stages = Stages(model, at, method, options, watch, loading)
                known |= zip(wanted, figures_for(stages, wanted, known), strict=True)
                results = add(stages.reported(each, model.composites[name].kind, known[each]) for each in wanted)
            else:
                run = estimate(
                    model,
                    model.queries[name],
                    method,
                    options,
                    plan,
                    watch=watch,
                    warm_start=warm_start,
                    loading=loading,
                )
                results, known[name] = add([run.estimate]), Figure.of(run)
                if run.deadline.was_interrupted or run.deadline.failure:
                    raise Ended(run.deadline)
            if options.sensitivities and len(wanted) == 1:
                from rarelang.running.composite.derivatives import with_elasticities

                *earlier, last = results.estimates
                stages = Stages(model, at, method, options, bar.begin(f"elasticities of {last.name}"))
                results = replace(results, estimates=(*earlier, with_elasticities(stages, last, known, figures_for)))
            loading = 0.0
    except KeyboardInterrupt:  # between two supervised phases
        raise Interrupted(results) from None
    except Ended as end:
        if end.deadline.was_interrupted:
            raise Interrupted(results) from None
        raise ClusterLost(end.deadline.failure or "", results) from None
    return results
