"""Parts that each keep the time of their next event are one chain, if those times are exponential.

Such a time forgets how long it has run. So a step may draw the wait for the first of them, and then which one that is
(Gillespie 1977). The future is then no longer fixed by draws that were made long ago, which no method could steer.
"""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from rarelang.analysis.structure.supports import Supports
from rarelang.errors import NotApplicable
from rarelang.ir.expr import FALSE, INF, ONE, TRUE, ZERO, Expr, outcome, rebuild, select, variable
from rarelang.ir.graph import Substitution, dependents, is_known, operands, postorder, reads, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import equal, total
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.statements import Block, Carried, Check, Rewrite, expressions, rewritten
from rarelang.laws.categorical import Categorical
from rarelang.laws.gamma import Exponential
from rarelang.model.model import Draw, Model, Query, Stop
from rarelang.model.scheduling import with_new_blocks


def with_one_clock(model: Model, query: Query) -> tuple[Model, Query]:
    is_flat = all(isinstance(each, Draw | Check) for each in model.step)
    if (
        is_flat
        and _timers(model.start)
        and model.embedding is None
        and not query.long_run
        and (clocks := _clocks_of(model))
    ):
        for counts_down in (False, True):
            with contextlib.suppress(NotApplicable):
                return _Race(model, query, clocks, counts_down=counts_down).as_chain()
    return model, query


def _timers(block: Block) -> dict[Expr, Draw]:
    return {each.target: each for each in block if isinstance(each, Draw) and isinstance(each.law, Exponential)}


def _least_of(node: Expr) -> list[Expr]:
    return operands(node) if node.op == "min" else [node]


def _clocks_of(model: Model) -> list[Expr]:
    """The most latents of which a step takes the least."""
    state = {each.var for each in model.state}
    nodes = postorder([*expressions(model.step), *(each.next for each in model.state)], is_known)
    sides = ([x for arg in node.args for x in _least_of(arg)] for node in nodes if node.op in ("min", "lt", "le"))
    groups = [list(dict.fromkeys(each)) for each in sides]
    return max((each for each in groups if state.issuperset(each)), key=len, default=[])


def with_times_defined(block: Block, times: set[Expr]) -> Block:
    """Without the checks that those times are numbers, which times that are drawn always are."""
    roots = [each.failed for each in block if isinstance(each, Check)]
    tests = Substitution({node: FALSE for node in dependents(roots, times) if node.op == "isnan"})
    checked = (each.rewritten(tests) if isinstance(each, Check) else each for each in block)
    return tuple(each for each in checked if not (isinstance(each, Check) and each.failed.value == 0))


class _Case:
    """Rewrites what a step computes, given that `first` is the least of the clocks and has the value `time`."""

    def __init__(self, clocks: Sequence[Expr], first: Expr, time: Expr) -> None:
        self._done, self._time, self._later = {first: time}, time, {*clocks} - {first}

    def __call__(self, root: Expr) -> Expr:
        done = self._done
        for node in postorder([root], lambda node: node.known or node in done):
            if node not in done:
                done[node] = node if node.known or not node.args else self._decided(node, [done[x] for x in node.args])
        return done[root]

    def _decided(self, node: Expr, args: list[Expr]) -> Expr:
        is_later = [each in self._later for each in args]
        if self._time in args and any(is_later) and (node.op == "min" or node.op in COMPARISONS):
            if node.op == "min":
                return self._time
            return TRUE if node.op == "ne" or (node.op != "eq" and is_later[1]) else FALSE
        if node.op in COMPARISONS and args[0] is args[1] is self._time:
            return TRUE if node.op in ("le", "eq") else FALSE
        made = rebuild(node, tuple(args))
        if node.op in ("min", "select") and all(is_later[-2:]):
            self._later.add(made)
        return made


class _Race:
    """A clock holds the time of its event; or if it `counts_down`, the time that is left until then."""

    def __init__(self, model: Model, query: Query, clocks: Sequence[Expr], *, counts_down: bool) -> None:
        self._model, self._query, self._clocks, self._counts_down = model, query, clocks, counts_down
        watched = [query.subject, query.given, *query.others, *expressions(query.checks)]
        for each in model.observers:
            watched += [each.condition, *expressions(each.checks)] if isinstance(each, Stop) else [each.source]
        if any(reads(each, {*self._clocks}) for each in watched):
            raise NotApplicable
        self._state, self._time = {each.var: each for each in model.state}, variable("time_of_the_first")
        self._rates = {var: variable(f"rate_of_{var.data}") for var in self._clocks}
        self._cases: list[Rewrite] = [_Case(self._clocks, var, self._time) for var in self._clocks]
        self._spent: set[Expr] = set()  # the draws that set clocks
        self._may_stand_still = False
        self._supports = Supports(model)

    def _rate(self, clock: Expr, value: Expr, case: Rewrite, unused: dict[Expr, Draw], origin: Expr) -> Expr:
        """Of a clock that is set to `value`. A fresh draw counts from `origin`, and may serve only one clock."""
        if value.op == "select":
            one, other = (self._rate(clock, each, case, unused, origin) for each in value.args[1:])
            return select(value.args[0], one, other)
        terms = linear_form(value - origin, lambda node: not node.known)
        form = {term: factor.value for term, factor in terms.items() if factor.value != 0}
        if value.value == INF.value or form.get(ONE) == INF.value:
            self._may_stand_still = True
            return ZERO
        if form == {clock: 1, self._time: -1}:
            return self._rates[clock]
        (timer, factor), *others = form.items() or [(ZERO, 0)]
        if others or factor != 1 or timer not in unused:
            raise NotApplicable
        site = unused.pop(timer)
        means = (self._supports.start if site in self._model.start else self._supports.in_step())(site.args[0])
        if not means.low > 0:  # two clocks might tie
            raise NotApplicable
        self._may_stand_still |= means.high == INF.value
        self._spent.add(timer)
        return 1 / case(site.args[0])

    def _rates_after(self, case: Rewrite) -> list[Expr]:
        origin, unused = ZERO if self._counts_down else self._time, _timers(self._model.step)
        return [self._rate(var, case(self._state[var].next), case, unused, origin) for var in self._clocks]

    def as_chain(self) -> tuple[Model, Query]:
        model, clocks, span, unused = self._model, self._clocks, self._query.span, _timers(self._model.start)
        first = [self._rate(var, self._state[var].initial, Substitution({}), unused, ZERO) for var in clocks]
        after = [self._rates_after(case) for case in self._cases]
        weights = list(self._rates.values())
        if self._may_stand_still:  # then every clock is at inf, and the step is what the model makes of that
            if self._counts_down:
                raise NotApplicable
            self._cases.append(Substitution(dict.fromkeys(clocks, INF)))
            after.append(self._rates_after(self._cases[-1]))
            weights.append(select(total(weights) > 0, 0, 1))
        wait, choice = outcome("wait"), outcome("first_clock")
        latest = [
            x
            for x in model.state
            if x.initial is ZERO and all(c(x.next) is self._time for c in self._cases[: len(clocks)])
        ]
        now = next((each.var for each in latest), variable("now"))
        at_time = Substitution({self._time: wait if self._counts_down else now + wait})

        def merged(values: Sequence[Expr]) -> Expr:
            usual = Counter(values).most_common(1)[0][0]
            cases = [(equal(choice, place), each) for place, each in enumerate(values) if each is not usual]
            return at_time(functools.reduce(lambda rest, case: select(case[0], case[1], rest), cases, usual))

        def by_cases(root: Expr) -> Expr:
            return merged([case(root) for case in self._cases])

        state = [replace(x, next=by_cases(x.next)) for x in model.state if x.var not in self._rates]
        state += [Carried(now, ZERO, now + wait)] * (now not in self._state and not self._counts_down)
        state += map(Carried, self._rates.values(), first, map(merged, zip(*after, strict=True)))
        start, rest = (
            tuple(x for x in block if self._spent.isdisjoint(x.writes())) for block in (model.start, model.step)
        )
        gone = {*clocks, *self._spent}
        start = with_times_defined(start, gone)
        step = (
            Draw(wait, Exponential(), (1 / total(weights),), TRUE, span),
            Draw(choice, Categorical(), tuple(weights), TRUE, span),
            *with_times_defined(rewritten(rest, by_cases), gone),
        )
        read = [*expressions(start + step), *(part for each in state for part in (each.initial, each.next))]
        read += [self._query.subject, self._query.given, *self._query.others, *expressions(self._query.checks)]
        read += [each.condition if isinstance(each, Stop) else each.time for each in model.observers]
        if not gone.isdisjoint(variables(*read)):
            raise NotApplicable
        chain = replace(model, state=tuple(state), links=(), score=None, values={})
        return with_new_blocks(chain, self._query, start, step)
