"""Builds the kernel of a query under a policy."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from rarelang.ir.expr import FALSE, INF, ZERO, Expr, number, select, variable
from rarelang.ir.graph import Substitution, is_known, postorder, variables
from rarelang.ir.maths import every, maximum, unequal
from rarelang.ir.sealed import Unsealing
from rarelang.ir.statements import (
    Builder,
    Carried,
    expressions,
    flatten,
    guarded_roots,
    live_variables,
    pruned,
    rewritten,
)
from rarelang.kernel.lowering import Lowering
from rarelang.kernel.observers import Observers
from rarelang.kernel.policy import Policy
from rarelang.kernel.program import Kernel, Stage
from rarelang.model.model import Model, Query, Reading, Stop


def observers_of(model: Model, roots: Iterable[Expr]) -> list[Stop | Reading]:
    """The stops and readings that `roots` need, in order."""
    live = set(variables(*roots))
    found: list[Stop | Reading] = []
    for each in reversed(model.observers):
        if each.var in live:
            found.append(each)
            needs = [each.time] if isinstance(each, Reading) else [each.condition, *expressions(each.checks)]
            live.update(variables(*needs))
    return found[::-1]


def build_kernel(model: Model, query: Query, policy: Policy) -> Kernel:
    if policy.subject is not None:
        query = Query(query.name, "prob", policy.subject, query.span)
    return _PathBuilder(policy.model or model, query, policy).kernel()


class _PathBuilder:
    def __init__(self, model: Model, query: Query, policy: Policy) -> None:
        self._model, self._query, self._policy = model, query, policy
        self._names, self._lowering = dict(model.names), Lowering(policy.moves, policy.preludes, policy.riders)
        self._steps, self._going, self._log_weight = variable("steps"), variable("going"), variable("log_weight")
        roots = [query.subject, query.given, *expressions(query.checks), policy.log_share, *policy.extras.values()]
        roots += [*policy.gauges.values(), *query.others]
        self._observers = Observers(
            observers_of(model, [*roots, *expressions(policy.closing + policy.before_step)]), model.clock
        )
        self._given, self._subject = map(self._observers.decider, (query.given, query.subject))
        known = every([self._subject.decided, *(self._observers.decider(each).decided for each in query.others)])
        irrelevant = FALSE if self._given.decided is known else ~self._given.value
        self._decided = (self._given.decided & (irrelevant | known)) | model.at_rest

    def _builder(self) -> Builder:
        code = Builder()
        code.names = self._names
        return code

    def kernel(self) -> Kernel:
        start = self._start()
        is_static = start.results[self._going] is ZERO
        arrays = self._lowering.arrays
        first_cell, arrays.first_cell, arrays.clock = arrays.first_cell, variable("first_cell"), self._model.clock
        step = Stage((), {}) if is_static else self._step()
        if arrays.cells:  # a column of its own, which a copy of the path does not take over
            start = Stage(arrays.opening(first_cell) + start.body, {**start.results, arrays.first_cell: first_cell})
        is_weighted = start.results[self._log_weight] is not ZERO or not _stays(step, self._log_weight)
        at_end = {self._model.clock: self._steps, self._log_weight: self._log_weight if is_weighted else ZERO}
        if is_static:
            at_end = {**start.results, self._model.clock: ZERO}
        finish, outputs = self._finish(Substitution(at_end))
        if is_static:
            gauges = {var: start.results[var] for var in self._policy.gauges}
            results = {self._steps: ZERO, self._going: ZERO, **gauges, **finish.results}
            start, finish = Stage(start.body + finish.body, results), Stage((), {})
        if self._model.has_sealed:
            start, step, finish = _unsealed([start, step, finish], self._names)
        start, step, finish = _carry_time_zero(start, step, finish, self._names)
        start, step, finish = _prune(
            start, step, finish, [self._steps, self._going, *outputs.values(), *self._policy.gauges]
        )
        running_weight = self._log_weight if self._log_weight in start.results else None
        return Kernel(
            start,
            step,
            finish,
            self._steps,
            self._going,
            outputs,
            self._names,
            running_weight,
            self._policy.tape,
            self._policy.loop_work,
            self._policy.notes,
            arrays.cells,
            arrays.first_cell if arrays.first_cell in start.results else None,
        )

    def _start(self) -> Stage:
        model, policy, code = self._model, self._policy, self._builder()
        code.statements += policy.opening
        code.ledger = dict(policy.ledger)
        log_weight = self._lowering.lower(code, model.start + policy.after_start)
        posted = Substitution(code.ledger)
        now = {model.clock: ZERO} | {each.var: each.initial for each in model.state}
        now |= {each.var: posted(each.initial) for each in policy.memory}
        return self._settle(code, now, self._observers.blank, log_weight)

    def _step(self) -> Stage:
        model, policy, code = self._model, self._policy, self._builder()
        code.assign(model.clock, self._steps + 1)
        code.statements += policy.before_step
        code.ledger = {var: var for var in policy.ledger}
        log_weight = self._lowering.lower(code, model.step, self._log_weight)
        code.statements += policy.after_step
        posted = Substitution(code.ledger)
        now = {each.var: code.call(each.var.data, each.next) for each in model.state}
        now |= {each.var: code.call(each.var.data, posted(each.next)) for each in policy.memory}
        lost = FALSE
        if policy.log_floor is not None:
            lost = code.call("lost_roulette", log_weight + code.exponential() < policy.log_floor)
            log_weight = maximum(log_weight, policy.log_floor)
        before = {var: var for var in self._observers.blank}
        return self._settle(code, {model.clock: model.clock, **now}, before, log_weight, lost)

    def _settle(
        self, code: Builder, now: dict[Expr, Expr], before: Mapping[Expr, Expr], log_weight: Expr, lost: Expr = FALSE
    ) -> Stage:
        """Updates the stops and readings, and decides whether the path goes on."""
        now = now | self._observers.update(code, before, now)
        current = Substitution(now)
        decided = code.call("decided", current(self._decided))
        lost = lost | (current(self._policy.hopeless) & ~decided)
        now |= {var: number(current(value)) for var, value in self._policy.gauges.items()}
        time = now.pop(self._model.clock)
        own = {
            self._steps: time,
            self._going: number(~decided & ~lost) * select(current(self._policy.pause), -1, 1),
            self._log_weight: select(lost, -INF, log_weight),
        }
        return Stage(code.block, own | now)

    def _finish(self, current: Substitution) -> tuple[Stage, dict[str, Expr]]:
        query, policy, code = self._query, self._policy, self._builder()
        given, subject = self._given.value, self._subject
        with code.under(current(self._decided)):
            self._observers.add_checks(code, query.checks, current, only_if_decided=True)
            self._observers.check_times_were_met(code, current)
            message, hint = "this reads a value at a time that never comes", "add a condition, as in given tau < inf"
            code.check(current(given & ~subject.came), message, [], query.span, hint)

        def settled(root: Expr) -> Expr:
            return current(self._observers.decider(root).value)

        code.statements += rewritten(policy.closing, settled)
        is_counted = given if query.kind == "prob" else given & subject.came & self._decided
        values = {
            "log_weight": current(self._log_weight) + settled(policy.log_share),
            "given": number(current(given)),
            "value": select(current(is_counted), number(current(subject.value)), 0),
        } | {name: number(settled(extra)) for name, extra in policy.extras.items()}
        values |= {
            f"other_{place}": select(current(is_counted), number(settled(each)), 0)
            for place, each in enumerate(query.others)
        }
        outputs = {name: value if value.known else variable(name) for name, value in values.items()}
        results = {outputs[name]: value for name, value in values.items() if not value.known}
        return Stage(code.block, results), outputs


def _unsealed(stages: Iterable[Stage], names: dict[Expr, str]) -> list[Stage]:
    rewrite = Unsealing()
    names |= {rewrite(node): name for node, name in names.items()}
    return [
        Stage(rewritten(x.body, rewrite), {var: rewrite(value) for var, value in x.results.items()}) for x in stages
    ]


def _stays(stage: Stage, column: Expr) -> bool:
    return stage.results.get(column, column) is column


def _carry_time_zero(start: Stage, step: Stage, finish: Stage, names: dict[Expr, str]) -> tuple[Stage, Stage, Stage]:
    """What later stages compute from the draws of time 0 alone is computed once, and kept in a column."""
    drawn = {var for statement in flatten(start.body) for var in statement.writes()}
    roots = [root for stage in (step, finish) for root in (*expressions(stage.body), *stage.results.values())]
    early: set[Expr] = set()
    for node in postorder(roots, is_known):
        if node in drawn or (node.args and not node.known and all(arg.known or arg in early for arg in node.args)):
            early.add(node)
    kept = [node for node in postorder(roots, lambda node: node.known or node in early) if node in early]
    if not kept:
        return start, step, finish
    columns = {node: variable(names.get(node) or _name_of(node)) for node in kept}
    rewrite = Substitution({node: unequal(column, 0) if node.is_bool else column for node, column in columns.items()})

    def later(stage: Stage) -> Stage:
        return Stage(rewritten(stage.body, rewrite), {var: rewrite(value) for var, value in stage.results.items()})

    step, finish = later(step), later(finish)
    for node, name in list(names.items()):
        names.setdefault(rewrite(node), name)
    return replace(start, results={**start.results, **{columns[node]: number(node) for node in kept}}), step, finish


def _name_of(node: Expr) -> str:
    return node.data if node.op == "var" else f"own_{node.data.name}" if node.op == "lookup" else "from_start"


def _prune(start: Stage, step: Stage, finish: Stage, wanted: list[Expr]) -> tuple[Stage, Stage, Stage]:
    body = start.body + step.body + finish.body
    state = [
        Carried(var, value, step.results.get(var, var)) for var, value in {**start.results, **finish.results}.items()
    ]
    live = live_variables([*wanted, *guarded_roots(body)], body, state)

    def kept(stage: Stage) -> Stage:
        results = {var: value for var, value in stage.results.items() if var in live and value is not var}
        return Stage(pruned(stage.body, live), results)

    return kept(start), kept(step), kept(finish)
