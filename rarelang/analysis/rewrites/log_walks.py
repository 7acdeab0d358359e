"""Products as sums: a price that each step multiplies by a random factor is a walk in logs."""

from __future__ import annotations

from dataclasses import replace

from rarelang.analysis.structure.dynamics import Dynamics
from rarelang.analysis.structure.supports import Supports
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import Expr, select, variable
from rarelang.ir.graph import Substitution, dependents, postorder, reads, variables
from rarelang.ir.linear import linear_form
from rarelang.ir.maths import exp, log
from rarelang.ir.statements import Carried, expressions
from rarelang.model.model import Reading, Stop


def logarithm(root: Expr, bounds: Bounds) -> Expr:
    """log(root), with products of factors that cannot be negative written as sums."""

    def splits(node: Expr) -> bool:
        factors = {"mul": node.args, "div": node.args, "pow": node.args[:1], "select": node.args[1:]}.get(node.op)
        return not node.known and factors is not None and all(bounds(each).low >= 0 for each in factors)

    logs: dict[Expr, Expr] = {}
    for node in postorder([root], lambda node: not splits(node)):
        if not splits(node):
            logs[node] = node.args[0] if node.op == "exp" else log(node)
        elif node.op == "select":
            logs[node] = select(node.args[0], logs[node.args[1]], logs[node.args[2]])
        elif node.op == "pow":
            logs[node] = node.args[1] * logs[node.args[0]]
        else:
            first, last = (logs[arg] for arg in node.args)
            logs[node] = first + last if node.op == "mul" else first - last
    return logs[root]


def _random_factor(dynamics: Dynamics, state: Carried) -> Expr | None:
    """What each step multiplies a positive variable by, if the rest of the step does not read that variable."""
    form = linear_form(state.next, dependents([state.next], {state.var}).__contains__)
    factor, start = form.get(state.var), dynamics.supports.start(state.initial)
    if factor is None or len(form) > 1 or set(variables(factor)) <= {dynamics.model.clock}:
        return None
    others = [*expressions(dynamics.step), *(each.next for each in dynamics.state if each is not state)]
    is_read = any(reads(root, {state.var}) for root in others)
    return factor if start.low >= 0 and start.high > 0 and not is_read else None


def in_logs(dynamics: Dynamics, event: Expr) -> tuple[Dynamics, Expr]:
    """The same event, of a model in which each variable that a step multiplies is the exp of a walk."""
    model, supports = dynamics.model, dynamics.supports
    walks: dict[Expr, Carried] = {}
    for each in dynamics.continuous:
        if (factor := _random_factor(dynamics, each)) is not None:
            var = variable(f"log({each.var.data})")
            initial = logarithm(each.initial, supports.start)
            walks[each.var] = Carried(var, initial, var + logarithm(factor, supports.in_step()))
    if not walks:
        return dynamics, event
    readings = {var: variable(f"log({var.data})") for var, each in model.readings.items() if each.source in walks}
    logs = {var: each.var for var, each in walks.items()} | readings
    rewrite = Substitution({var: exp(new) for var, new in logs.items()})

    def observer(each: Stop | Reading) -> Stop | Reading:
        if isinstance(each, Stop):
            return Stop(each.var, rewrite(each.condition), ())
        return Reading(logs.get(each.var, each.var), logs.get(each.source, each.source), rewrite(each.time), each.span)

    state = tuple(walks.get(each.var, each) for each in model.state)
    model = replace(model, state=state, observers=tuple(map(observer, model.observers)))
    return Dynamics(model, Supports(model), [rewrite(event)], list(walks.values())), rewrite(event)
