"""A model in continuous time as its jump chain with a clock: a step is a wait, and then a jump.

Stops and readings become those of steps. The real time of a stop, and a value between two jumps, are kept in latents,
which cost nothing unless a query reads them. Comparisons of stops become comparisons of steps, which methods can read.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rarelang.errors import Span
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import FALSE, INF, TRUE, ZERO, Expr, Table, number, rebuild, select, variable
from rarelang.ir.graph import Substitution, dependents, operands, postorder, reads, substitute
from rarelang.ir.linear import added_to
from rarelang.ir.maths import equal, every, some, total
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.statements import Block, Carried, Check, expressions, live_variables, rewritten
from rarelang.laws.categorical import Categorical
from rarelang.laws.gamma import Exponential
from rarelang.model.crossings import Stretch
from rarelang.model.model import Draw, Embedding, Model, Query, Reading, Stop


def as_jump_chain(model: Model) -> Model:
    return _JumpChain(model).model()


class _JumpChain:
    def __init__(self, model: Model) -> None:
        assert model.jumps is not None
        self._source, self._jumps, self._names = model, model.jumps, dict(model.names)
        jumps, rates = model.jumps, [each.rate for each in model.jumps.transitions]
        self._rate = self._named("total_rate", total(rates))
        self._may_jump = TRUE if any(map(_is_positive, rates)) else self._rate > 0
        self._now = variable("now")
        self._wait = select(self._may_jump, jumps.wait, INF)
        self._then = self._now + self._wait
        self._stretch = Stretch(model.clock, self._now, jumps.flows)
        is_sure = len(rates) == 1 and self._may_jump is TRUE
        self._in_step = Substitution({model.clock: self._then} | ({jumps.choice: ZERO} if is_sure else {}))
        self._state = {each.var: each for each in model.state}
        self._state[self._now] = Carried(self._now, ZERO, self._then)
        self._changes: dict[Expr, dict[int, Expr]] = {}
        for place, transition in enumerate(jumps.transitions):
            for var, value in transition.changes.items():
                self._changes.setdefault(var, {})[place] = value
        for each in model.state:
            self._state[each.var] = replace(each, next=self._in_step(self._next(each.var)))
        self._after = Substitution({var: each.next for var, each in self._state.items()} | {model.clock: self._then})
        self._at_start = Substitution({var: each.initial for var, each in self._state.items()} | {model.clock: ZERO})
        self._checks: list[Check] = []
        self._observers: list[Stop | Reading] = []
        self._events: dict[Expr, tuple[Expr, Expr]] = {}  # by the latent of each observer, as in `Stretch.first_time`
        self._latent_of: dict[Expr, Expr] = {}  # for each observer
        self._times: dict[Expr, tuple[Expr, Expr]] = {}  # of readings, as `_timed` gives them
        self._came: dict[Expr, Expr] = {}  # the latent for the time of each reading
        self._step_of: dict[Expr, Expr] = {}  # at which each stop fires
        self._at_jumps: set[Expr] = set()  # the stops that can fire only at a jump
        self._values: dict[Expr, Expr] = {}  # what each observer becomes in a query
        self._made: dict[tuple[Expr, ...], Expr] = {}

    def _named(self, name: str, value: Expr) -> Expr:
        if value.args:
            self._names.setdefault(value, name)
        return value

    def _next(self, var: Expr) -> Expr:
        choice, changes = self._jumps.choice, self._changes.get(var, {})
        amounts = {place: added_to(var, value) for place, value in changes.items()}
        if any(each is None for each in amounts.values()):
            return functools.reduce(lambda rest, j: select(equal(choice, j), changes[j], rest), changes, var)
        sizes = {j: each for j, each in amounts.items() if each is not None}
        if len(sizes) > 2 and all(each.known and not each.is_parametric for each in sizes.values()):
            column = [float(sizes.get(j, ZERO)) for j in range(len(self._jumps.transitions) + 1)]
            jump = Table(f"change_of_{var.data}", np.array(column))[choice]
        else:
            jump = total(select(equal(choice, j), size, 0) for j, size in sizes.items())
        speed = self._jumps.flows.get(var, ZERO)
        for_ever = select(speed > 0, INF, select(speed < 0, -INF, 0))
        return var + (select(self._may_jump, speed * self._jumps.wait, for_ever) + jump)

    def _step(self) -> Block:
        jumps, rates = self._jumps, [each.rate for each in self._jumps.transitions]
        mean = select(self._may_jump, 1 / self._rate, 1)
        draws = [Draw(jumps.wait, Exponential(), (mean,), TRUE, jumps.span)]
        if not self._in_step(jumps.choice).known:
            weights = (*rates, *[number(~self._may_jump)] * (self._may_jump is not TRUE))
            draws.append(Draw(jumps.choice, Categorical(), weights, TRUE, jumps.span))
        bodies = rewritten((each for transition in jumps.transitions for each in transition.body), self._in_step)
        return (*jumps.checks, *draws, *bodies, *self._checks)

    def _latent(self, name: str, initial: Expr, following: Expr, var: Expr | None = None) -> Expr:
        var = variable(name) if var is None else var
        self._state[var] = Carried(var, initial, following)
        return var

    def _stop(self, name: str, condition: Expr, checks: tuple[Check, ...] = ()) -> Expr:
        self._observers.append(Stop(var := variable(name), condition, checks))
        return var

    def _reading(self, source: Expr, step: Expr, span: Span, name: str = "") -> Expr:
        if (source, step) not in self._made:
            self._made[source, step] = var = variable(name or f"{source.data} at {step.data}")
            self._observers.append(Reading(var, source, step, span))
        return self._made[source, step]

    def _expiry(self, time: Expr) -> Expr:
        """The first step that ends after a time which is known from the start."""
        if (time,) not in self._made:
            label = time.data or (f"{time.value:g}" if time.known else "the deadline")
            self._made[time,] = self._stop(f"past {label}", self._now > time)
        return self._made[time,]

    def _in_latents(self, condition: Expr) -> Expr:
        """As with steps, a comparison is false while it reads a value whose time has not come."""
        waiting, done = dependents([condition], self._came), dict[Expr, Expr]()
        for node in postorder([condition], lambda node: node not in waiting):
            if node in waiting and node.args:
                done[node] = rebuild(node, tuple(done.get(arg, arg) for arg in node.args))
            if node in waiting and node.op in COMPARISONS:
                below = postorder(node.args, lambda each: each.op in COMPARISONS)
                done[node] &= every(self._came[each] < INF for each in below if each in self._came)
        return substitute(done.get(condition, condition), self._latent_of)

    def _timed(self, name: str, condition: Expr, span: Span) -> tuple[Expr, Expr]:
        """A latent for the real time at which the condition first holds, and the time of that within this step."""
        condition = self._stretch.in_linear_tests(self._in_latents(condition), span)
        within, var = self._stretch.first_time(condition, self._events), variable(name)
        at_jump = self._after(condition)
        crossing = select(within < self._then, within, select(at_jump, self._then, INF))
        self._track(var, select(self._at_start(condition), 0, INF), select(var < INF, var, crossing))
        return var, self._state[var].next

    def _track(self, var: Expr, initial: Expr, following: Expr) -> None:
        self._latent(var.data, initial, following, var)
        self._after.add(var, following)
        self._at_start.add(var, initial)

    def _shows_after_the_jump(self, condition: Expr) -> bool:
        """Whether a crossing between two jumps is sure to hold still at the end of the step."""
        for test in operands(condition) if condition.op == "or" else [condition]:
            if not self._stretch.moves(test):
                continue
            line = self._stretch.lines(test).get(test)
            if line is None or line.op not in ("lt", "le"):
                return False
            if reads(test, self._changes) and not Bounds()(line.slope).high <= 0:
                return False
        return True

    def _add_stop(self, stop: Stop) -> None:
        var, span = stop.var, self._source.places.get(stop.var.data, self._jumps.span)
        is_of_state = not reads(stop.condition, self._latent_of)
        fired_at, now = self._timed(f"time_of_{var.data}", stop.condition, span)
        in_steps = Substitution({self._source.clock: self._now, **self._latent_of})
        condition = in_steps(self._in_latents(stop.condition))
        if not is_of_state or not self._shows_after_the_jump(self._stretch.in_linear_tests(stop.condition, span)):
            condition = (fired_at < INF) | condition  # the second shows a method how far there is to go
        checks = tuple(each.rewritten(in_steps) for each in stop.checks) if is_of_state else ()
        step = self._step_of[var] = self._stop(var.data, condition, checks)
        self._latent_of[var], self._events[fired_at] = fired_at, (now, now)
        if is_of_state and not self._stretch.moves(stop.condition):
            self._at_jumps.add(var)
        time = self._reading(self._now if var in self._at_jumps else fired_at, step, span, f"time at {var.data}")
        self._values[var] = select(step < INF, time, INF)

    def _add_reading(self, reading: Reading) -> None:
        source, time, name, span = reading.source, reading.time, reading.var.data, reading.span
        if time not in self._times:
            self._times[time] = self._timed(f"time_of_{name}", self._source.clock >= time, span)
        came, now = self._times[time]
        value = select(now < self._then, self._stretch.value_at(source, now), self._after(source))
        self._track(held := variable(name), self._at_start(source), following := select(came < INF, held, value))
        self._latent_of[reading.var], self._events[held] = held, (now, following)
        self._came[reading.var], self._events[came] = came, (now, now)
        if time in self._at_jumps:
            own, step = self._now if source is self._source.clock else source, self._step_of[time]
        elif not reads(time, self._latent_of):
            own, step = (
                self._latent(name, self._at_start(source), self._stretch.value_at(source, time)),
                self._expiry(time),
            )
        else:
            own, step = (
                held,
                self._step_of[time] if time in self._step_of else self._stop(f"reaches {name}", came < INF),
            )
            wanted = self._after(substitute(time, self._latent_of))
            message = "this reads time {}, which had passed when it became known"
            self._checks.append(
                Check((now < INF) & (wanted < now), message, (wanted,), span, "keep the value in a latent")
            )
        self._values[reading.var] = self._reading(own, step, span, name)

    def _before(self, op: str, early: Expr, late: Expr) -> Expr | None:
        """`early` < `late`, or <=, in terms of steps. None unless each side is a stop, or is known from the start."""
        for side, is_early in ((early, True), (late, False)):
            if side.op in ("min", "max") and reads(side, self._step_of):
                parts = [self._before(op, *((x, late) if is_early else (early, x))) for x in operands(side)]
                found = [each for each in parts if each is not None]
                return (some if (side.op == "min") == is_early else every)(found) if len(found) == len(parts) else None
        compare = Expr.__lt__ if op == "lt" else Expr.__le__
        if any(side not in self._step_of and reads(side, self._values) for side in (early, late)):
            return None
        if early not in self._step_of:
            return (
                compare(early, late)
                if late not in self._step_of
                else _negated(self._before("le" if op == "lt" else "lt", late, early))
            )
        step, time = self._step_of[early], self._values[early].args[1]
        if late in self._step_of:
            other = self._step_of[late]
            if {early, late} <= self._at_jumps:
                return compare(step, other)
            is_close = equal(step, other) & (step < INF) & compare(time, self._values[late].args[1])
            return (step < other) | is_close | (equal(step, INF) & equal(other, INF) if op == "le" else FALSE)
        if late.value == INF.value:
            return step < INF if op == "lt" else TRUE
        if early in self._at_jumps:
            return (step < self._expiry(late)) & compare(ZERO, late)
        return (step <= self._expiry(late)) & (step < INF) & compare(time, late)

    def _in_query(self, roots: Sequence[Expr]) -> Substitution:
        done = dict(self._values)
        timed = dependents(roots, self._values)
        for node in postorder(roots, lambda node: node not in timed):
            if node not in timed or node in done:
                continue
            args = tuple(done.get(arg, arg) for arg in node.args)
            test = self._before(node.op, *node.args) if node.op in ("lt", "le") else None
            if node.op == "isnan" and node.args[0] in self._step_of:  # so that the clock need not run just for this
                test = FALSE
            if node.op in ("eq", "ne") and (sides := self._both_ways(*node.args)) is not None:
                test = sides if node.op == "eq" else ~sides
            if node.op in ("min", "max") and (is_first := self._before("le", *node.args)) is not None:
                test = select(is_first, *(args if node.op == "min" else args[::-1]))
            done[node] = rebuild(node, args) if test is None else test
        return Substitution(done)

    def _both_ways(self, one: Expr, other: Expr) -> Expr | None:
        first, second = self._before("le", one, other), self._before("le", other, one)
        return None if first is None or second is None else first & second

    def _query(self, query: Query) -> Query:
        roots = [query.subject, query.given, *query.others, *(x.condition for x in query.causes)]
        rewrite = self._in_query([*roots, *(read for check in query.checks for read in check.reads())])
        for node, name in list(self._names.items()):
            if node.is_bool and node in postorder(roots):
                self._names.setdefault(rewrite(node), name)
        checks = (each.rewritten(rewrite) for each in query.checks)
        return replace(query.rewritten(rewrite), checks=tuple(each for each in checks if each.failed is not FALSE))

    def _needed(self, step: Block, at_rest: Expr) -> tuple[Carried, ...]:
        """Most of the latents that keep times and values are read by nothing, and would slow every analysis."""
        roots = [at_rest, self._now, *(each.var for each in self._source.state), *expressions(step)]
        for each in self._observers:
            roots += [each.condition, *expressions(each.checks)] if isinstance(each, Stop) else [each.source, each.time]
        live = live_variables(roots, step, list(self._state.values()))
        return tuple(each for each in self._state.values() if each.var in live)

    def model(self) -> Model:
        source = self._source
        for each in source.observers:
            self._add_stop(each) if isinstance(each, Stop) else self._add_reading(each)
        queries = {name: self._query(query) for name, query in source.queries.items()}
        at_rest = FALSE if self._may_jump is TRUE else self._latent("at_rest", ZERO, number(~self._may_jump)) > 0
        in_steps = Substitution({source.clock: self._now})
        step = self._step()
        return replace(
            source,
            step=step,
            state=self._needed(step, at_rest),
            observers=tuple(self._observers),
            queries=queries,
            links=tuple(map(in_steps, source.links)),
            score=None if source.score is None else in_steps(source.score),
            names=self._names,
            values={
                name: self._step_of.get(x, x)
                for name, x in source.values.items()
                if x in self._step_of or not reads(x, self._values)
            },
            jumps=None,
            embedding=Embedding(source, self._now, select(self._may_jump, 1 / self._rate, INF)),
            at_rest=at_rest,
        )


def _is_positive(rate: Expr) -> bool:
    """Rates are checked not to be negative, so one that is positive makes the total so."""
    return rate.known and (rate > 0) is TRUE


def _negated(condition: Expr | None) -> Expr | None:
    return None if condition is None else ~condition
