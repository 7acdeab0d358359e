"""Turns the folds and elements in a model's expressions into statements, each as far out of its loops as it can go."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from rarelang.errors import Span
from rarelang.ir.expr import FALSE, INF, ZERO, Expr, number, rebuild, select, variable
from rarelang.ir.graph import Substitution, dependents, postorder, substitute, variables
from rarelang.ir.operations import COMPARISONS
from rarelang.ir.statements import Block, Carried, Rewrite, Statement
from rarelang.model.fusion import fused, renumbered
from rarelang.model.long_arrays import MustWriteOut
from rarelang.model.model import Cause, Fetch, Model, Output, Query, Reading, Repetition, Stop, plate

_OF_ARRAYS = ("fold", "element")


def scheduled(model: Model, spans: Mapping[Expr, Span]) -> Model:
    """`spans` are those of the folds, by their indices."""
    scheduler, watched = _Scheduler(model, spans), _Watched(model, spans)
    start, step = scheduler.start, scheduler.step
    scheduler.run(model.start, start)
    scheduler.run(model.step, step)
    model = with_ends_rewritten(model, watched)
    state = [*model.state, *watched.state.values()]
    model = replace(
        with_ends_rewritten(replace(model, observers=watched.among(model.observers)), scheduler.within(start)),
        state=tuple(Carried(c.var, scheduler.within(start)(c.initial), scheduler.within(step)(c.next)) for c in state),
        values={name: scheduler.within(start)(value) for name, value in model.values.items()},
    )
    results = {scheduler.result(watched.done.get(old, old)): name for old, name in model.names.items()}
    renaming = Substitution({})
    blocks = [renumbered(fused(tuple(each.statements)), renaming, results) for each in (start, step)]
    names = {node: name for node, name in results.items() if node.args}
    return with_blocks(replace(model, names=names), blocks[0], blocks[1], renaming)


def with_ends_rewritten(model: Model, rewrite: Rewrite) -> Model:
    """All that is read outside time 0 and the step: stops, times, queries and hints."""

    def of_query(query: Query) -> Query:
        causes = tuple(Cause(text, rewrite(condition)) for text, condition in query.causes)
        checks = tuple(each.rewritten(rewrite) for each in query.checks)
        return replace(query.rewritten(rewrite), checks=checks, causes=causes)

    observers = tuple(
        Stop(each.var, rewrite(each.condition), tuple(check.rewritten(rewrite) for check in each.checks))
        if isinstance(each, Stop)
        else replace(each, time=rewrite(each.time))
        for each in model.observers
    )
    return replace(
        model,
        observers=observers,
        queries={name: of_query(query) for name, query in model.queries.items()},
        links=tuple(map(rewrite, model.links)),
        score=None if model.score is None else rewrite(model.score),
    )


def with_blocks(model: Model, start: Block, step: Block, renaming: Rewrite) -> Model:
    """`renaming` leads from the variables of the old blocks to those of the new."""
    return replace(
        with_ends_rewritten(model, renaming),
        start=start,
        step=step,
        state=tuple(each.rewritten(renaming) for each in model.state),
        names={renaming(node): name for node, name in model.names.items()},
        values={name: renaming(value) for name, value in model.values.items()},
    )


def with_new_blocks(model: Model, query: Query, start: Block, step: Block) -> tuple[Model, Query]:
    """For a rewrite that has moved or added draws. The model keeps only that query."""
    if (start, step) == (model.start, model.step):
        return model, query
    renaming = Substitution({})
    start, step = (renumbered(block, renaming, {}) for block in (start, step))
    model = with_blocks(replace(model, queries={query.name: query}), start, step, renaming)
    return model, model.queries[query.name]


class _Watched:
    """What a stop or a query computes from arrays of state is computed by the step, and kept as more state."""

    def __init__(self, model: Model, spans: Mapping[Expr, Span]) -> None:
        self._model, self._spans, self._readings = model, spans, model.readings
        self._running = {model.clock, *(each.var for each in model.state)}
        self._first, self._next = model.at_time_zero, model.after_step
        self.state: dict[Expr, Carried] = {}
        self.done: dict[Expr, Expr] = {}
        self._more: dict[Expr, list[Reading]] = {}  # by the reading that they follow

    def __call__(self, root: Expr) -> Expr:
        done = self.done
        for node in postorder([root], lambda node: node in done or node.known or node.op in _OF_ARRAYS):
            if node not in done:
                is_leaf = node.known or not node.args
                done[node] = (
                    self._kept(node)
                    if node.op in _OF_ARRAYS
                    else node
                    if is_leaf
                    else rebuild(node, tuple(done[arg] for arg in node.args))
                )
        return done[root]

    def among(self, observers: tuple[Stop | Reading, ...]) -> tuple[Stop | Reading, ...]:
        def with_followers(each: Stop | Reading) -> list[Stop | Reading]:
            return (
                [each, *(replace(more, time=each.time) for more in self._more.get(each.var, ()))]
                if isinstance(each, Reading)
                else [each]
            )

        return tuple(each for observer in observers for each in with_followers(observer))

    def _as_state(self, node: Expr) -> Expr:
        if node not in self.state:
            array = min(var.data for var in self._running.intersection(variables(node)))
            name = self._model.names.get(node) or f"{node.data[2] if node.op == 'fold' else 'element'}_of_{array}"
            self.state[node] = Carried(variable(name), self._first(node), self._next(node))
        return self.state[node].var

    def _kept(self, node: Expr) -> Expr:
        read = set(variables(node))
        seen = [each for each in self._model.observers if each.var in read]
        if not seen:
            return node if read.isdisjoint(self._running) else self._as_state(node)
        last = seen[-1]
        readings = [each for each in seen if isinstance(each, Reading)]
        times = {each.time if each.time.value is None else each.time.value for each in readings}
        if len(readings) < len(seen) or len(times) > 1 or not read.isdisjoint(self._running):
            raise MustWriteOut(self._span_of(node, readings))
        assert isinstance(last, Reading)
        source = self._as_state(substitute(node, {each.var: each.source for each in readings}))
        reading = replace(last, var=variable(f"{source.data} at{last.var.data.rpartition(' at')[2]}"), source=source)
        self._more.setdefault(last.var, []).append(reading)
        if last.time.known:
            return reading.var
        # At a time that never comes each comparison is false, which may leave a value.
        late = dependents([node], {each.var for each in readings})
        never = substitute(node, {test: FALSE for test in late if test.op in (*COMPARISONS, "isnan")})
        return reading.var if late.intersection(variables(never)) else select(self(last.time) < INF, reading.var, never)

    def _span_of(self, node: Expr, readings: list[Reading]) -> Span:
        return (
            readings[0].span
            if readings
            else self._spans[node.data[0]]
            if node.op == "fold"
            else next(iter(self._spans.values()))
        )


@dataclass(eq=False)
class _Scope:
    parent: _Scope | None
    index: Expr | None = None  # of the fold that it is the body of
    statements: list[Statement] = field(default_factory=list)
    done: dict[Expr, Expr] = field(default_factory=dict)


class _Scheduler:
    def __init__(self, model: Model, spans: Mapping[Expr, Span]) -> None:
        self._spans, self.start = spans, _Scope(None)
        self.step = _Scope(self.start)
        # For each node, the scopes and the indices of folds that it cannot leave.
        self._ties: dict[Expr, frozenset[_Scope | Expr]] = {}
        self._tie([model.clock, *(each.var for each in model.state)], self.step)

    def _tie(self, own: Sequence[Expr], scope: _Scope) -> None:
        self._ties |= dict.fromkeys(own, frozenset([scope]))

    def result(self, node: Expr) -> Expr:
        return self.start.done.get(node, self.step.done.get(node, node))

    def run(self, block: Block, scope: _Scope) -> None:
        for statement in block:
            if not isinstance(statement, Repetition):
                made = statement.rewritten(self.within(scope))
            else:
                made = self._repetition(statement, scope)
            self._tie(statement.targets if isinstance(statement, Repetition) else statement.writes(), scope)
            scope.statements.append(made)

    def _repetition(self, node: Repetition, scope: _Scope) -> Repetition:
        inner = _Scope(scope)
        self._tie(node.writes()[len(node.targets) :], inner)
        self.run(node.body, inner)
        made = replace(node, statements=()).rewritten(self.within(inner))
        return replace(made, statements=tuple(inner.statements))

    def _home(self, root: Expr, scope: _Scope) -> _Scope:
        ties = self._ties
        for node in () if root in ties else postorder([root], lambda node: node in ties or node.known):
            if node not in ties:
                own = [node] if node in self._spans else []
                found = frozenset(own).union(*(ties[arg] for arg in (() if node.known else node.args)))
                ties[node] = found - {node.data[0]} if node.op == "fold" else found
        while scope.parent is not None and scope not in ties[root] and scope.index not in ties[root]:
            scope = scope.parent
        return scope

    def within(self, scope: _Scope) -> Callable[[Expr], Expr]:
        def done(node: Expr) -> Expr:
            return self._home(node, scope).done[node]

        def is_leaf(node: Expr) -> bool:
            return node.known or node.op == "fold" or node in self._home(node, scope).done

        def resolve(root: Expr) -> Expr:
            for node in postorder([root], is_leaf):
                if node in (home := self._home(node, scope)).done:
                    continue
                if node.known or not node.args:
                    home.done[node] = node
                elif node.op == "fold":
                    home.done[node] = self._fold(node, home)
                elif node.op == "element":
                    array, position = map(done, node.args)
                    home.done[node] = variable(array.data if array.op == "var" else "element")
                    home.statements.append(Fetch(home.done[node], array, position, node.data))
                else:
                    home.done[node] = rebuild(node, tuple(map(done, node.args)))
            return done(root)

        return resolve

    def _fold(self, node: Expr, home: _Scope) -> Expr:
        (bound, size, fold), index, carried = node.data, variable("i"), tuple[Carried, ...]()
        inner = _Scope(home, bound, done={bound: index})
        count, item = self.within(home)(node.args[1]), number(self.within(inner)(node.args[0]))
        target = variable("array" if fold == "keep" else fold)
        if fold == "cumsum":
            so_far = variable("so_far")
            fold, item, carried = "keep", so_far + item, (Carried(so_far, ZERO, so_far + item),)
        made = plate(index, size, tuple(inner.statements), [Output(target, fold, item)], self._spans[bound])
        home.statements.append(replace(made, control=count, carried=carried))
        return target
