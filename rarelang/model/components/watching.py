"""Rewrites the stops, the readings and the queries of a model so that they read tallies, and few latents."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

from rarelang.errors import Span
from rarelang.ir.expr import INF, Expr, select, variable
from rarelang.ir.graph import Substitution, is_known, postorder, substitute, variables
from rarelang.ir.maths import largest, some
from rarelang.ir.statements import Check, expressions
from rarelang.model.components.tallies import FEW
from rarelang.model.model import Model, Reading, Stop
from rarelang.model.scheduling import with_ends_rewritten

_NOW, _MIXED = variable("now"), variable("mixed")


def with_checks_joined(model: Model, can_fail: Callable[[Expr], bool]) -> Model:
    """The like checks of many elements become one, which shows the largest of the values at fault."""

    def joined(checks: Sequence[Check]) -> tuple[Check, ...]:
        groups, found = defaultdict[tuple[Span, int], list[Check]](list), list[Check]()
        for each in (each for each in checks if can_fail(each.failed)):
            groups[each.span, len(each.values)].append(each)
        for (_, count), group in groups.items():
            values = (largest(select(x.failed, x.values[k], -INF) for x in group) for k in range(count))
            message, failed = group[0].message.partition(" (element")[0], some(each.failed for each in group)
            found += (
                group if len(group) <= FEW else [replace(group[0], failed=failed, message=message, values=(*values,))]
            )
        return tuple(found)

    observers = (replace(x, checks=joined(x.checks)) if isinstance(x, Stop) else x for x in model.observers)
    queries = {name: replace(each, checks=joined(each.checks)) for name, each in model.queries.items()}
    return replace(model, observers=tuple(observers), queries=queries)


def aims_of(model: Model) -> list[Expr]:
    """What a method may aim at."""
    roots = [each.condition for each in model.stops.values()]
    return roots + [root for each in model.queries.values() for root in (each.subject, each.given, *each.others)]


def other_ends(model: Model) -> list[Expr]:
    """All else that is read outside the jumps."""
    checks = [x for each in model.stops.values() for x in each.checks]
    checks += [x for each in model.queries.values() for x in each.checks]
    causes = (x.condition for each in model.queries.values() for x in each.causes)
    times = (each.time for each in model.readings.values())
    return [*expressions(checks), *causes, *times, *model.links, *([] if model.score is None else [model.score])]


class Watcher:
    """`parts` are the largest formulas that read only latents, and all at one time."""

    def __init__(self, model: Model, latents: Collection[Expr], others: Iterable[Expr]) -> None:
        self._model, self._readings, self._latents = model, model.readings, latents
        roots = [*others, *aims_of(model), *other_ends(model)]
        times = dict[Expr, Expr]()
        for node in (each for each in postorder(roots, is_known) if not each.known):
            own = {times[arg] for arg in node.args if not arg.known}
            if node in self._readings and self._readings[node].source in latents:
                own = {self._readings[node].time}
            times[node] = _NOW if node in latents else own.pop() if len(own) == 1 else _MIXED
        tops = postorder(roots, lambda node: times.get(node) is not _MIXED)
        self._times = {node: times[node] for node in tops if times.get(node, _MIXED) is not _MIXED}
        at_once = Substitution({var: each.source for var, each in self._readings.items()})
        self.parts = {node: at_once(node) for node in self._times}

    def rewritten(self, tallied: Callable[[Expr], Expr]) -> tuple[Model, Substitution]:
        made = dict[tuple[Expr, Expr], Reading]()
        firsts = {each.time: each for each in reversed(self._readings.values())}

        def read(var: Expr, time: Expr) -> Expr:
            name = f"{var.data} at{firsts[time].var.data.rpartition(' at')[2]}"
            return made.setdefault((var, time), replace(firsts[time], var=variable(name), source=var)).var

        def seen(node: Expr) -> Expr:
            value, time = tallied(self.parts[node]), self._times[node]
            return value if time is _NOW else substitute(value, {var: read(var, time) for var in variables(value)})

        rewrite, observers = Substitution({node: seen(node) for node in self.parts}), list[Stop | Reading]()
        for each in self._model.observers:
            if isinstance(each, Reading) and firsts[each.time] is each:
                observers += [new for (_, time), new in made.items() if time is each.time]
            observers += [each] * (isinstance(each, Stop) or each.source not in self._latents)
        return with_ends_rewritten(replace(self._model, observers=tuple(observers)), rewrite), rewrite
