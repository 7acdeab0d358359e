"""Cheap looks that spare most models the replay of whole paths."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from rarelang.ir.expr import INF, Expr
from rarelang.ir.graph import is_known, postorder
from rarelang.ir.statements import Assign, Loop, Noise, expressions, flatten, live_variables, pruned
from rarelang.kernel.program import Kernel, Stage
from rarelang.planning.problem import Problem
from rarelang.queries.arithmetic.doubts import LIMITS, UNDERFLOWS, Value
from rarelang.queries.arithmetic.replay import Replay
from rarelang.targets.executable import Paths

_FAR = 1e100  # a size that is taken as on its way out of range. Less replays more models; more may overlook one
_SWAMPING = 1e12  # and a term or factor that may round a draw away; the same trade
_LAST_STEPS = 4  # replayed beyond the ends of paths. More see rarer underflows, and cost every such model


def may_give_out(kernel: Kernel) -> bool:
    """False for a model that only adds, compares and scales draws whose samplers do no more."""
    stages = (kernel.start, kernel.step, kernel.finish)
    body = [each for stage in stages for each in flatten(stage.body)]
    if any(isinstance(each, Noise) and each.kind == "gamma" and not (each.args[0].value or 0) >= 1 for each in body):
        return True
    roots = [*expressions(body), *(value for stage in stages for value in stage.results.values())]
    return any(map(_is_risky, postorder(roots, is_known))) or any(
        _is_scaled(kernel, var) for var in kernel.step.results
    )


def _is_risky(node: Expr) -> bool:
    if node.value is not None:
        return _is_beyond(node, _FAR)
    if node.op in ("add", "sub", "mul", "div") and any(_is_beyond(arg, _SWAMPING) for arg in node.args):
        return True
    if node.op == "mul":
        return not any(arg.known or arg.op == "number" or _is_tame_table(arg) for arg in node.args)
    if node.op == "div":
        return not node.args[1].known
    return node.op in UNDERFLOWS or node.op in LIMITS or node.op == "log"


def _is_tame_table(node: Expr) -> bool:
    if node.op != "lookup":
        return False
    return 1 / _SWAMPING < max(map(abs, node.data.ends)) < _SWAMPING


def _is_beyond(node: Expr, size: float) -> bool:
    return node.value is not None and (0 < abs(node.value) < 1 / size or size < abs(node.value) < np.inf)


def _is_scaled(kernel: Kernel, var: Expr, through: Collection[str] | None = None) -> bool:
    """Whether a step makes the column by scaling the state, so that it can shrink or grow without end.

    `through` are the only other operations that may lie on the way.
    """
    made = {each.target: each.value for each in flatten(kernel.step.body) if isinstance(each, Assign)}
    stack, seen = [(kernel.step.results.get(var, var), False)], set()
    while stack:
        node, is_scaled = entry = stack.pop()
        if entry in seen or node.known or node.is_bool:
            continue
        seen.add(entry)
        if is_scaled and node in kernel.step.results and node is not kernel.steps:
            return True
        if node in made:
            stack.append((made[node], is_scaled))
        elif node.op in UNDERFLOWS:
            stack += [(arg, is_scaled or all(each.op != "number" for each in node.args)) for arg in node.args]
        elif node.op != "lookup" and (through is None or node.op in through):
            stack += [(arg, is_scaled) for arg in node.args]
    return False


def own_columns(problem: Problem) -> list[Expr]:
    """The model's values that are not counts. A steered kernel has its policy's as well."""
    model = problem.model
    return [var for var in (*(each.var for each in model.state), *model.readings) if var not in problem.supports.whole]


def far_out(problem: Problem, paths: Paths, through: Collection[str] | None = None) -> Expr | None:
    """A column that some path left near the end of the range, or scaled to 0 or to infinity."""
    unset = {each.var for each in problem.model.state if each.initial is INF}  # a time that has yet to come
    for var in own_columns(problem):
        if var in paths.rows:
            size = np.abs(paths[var])
            is_at_end = (size == 0) | ((size == np.inf) & (var not in unset))
            is_near = ((size < 1 / _FAR) & (size > 0)) | ((size > _FAR) & (size < np.inf))
            if is_near.any() or (is_at_end.any() and _is_scaled(paths.kernel, var, through)):
                return var
    return None


def steps_look_safe(problem: Problem, paths: Paths, random: np.random.Generator, *, is_steered: bool) -> bool:
    """Whether nothing gives out at time 0, at the end, or in a few more steps from where these paths ended."""
    kernel = paths.kernel
    replay = Replay(kernel, paths.count, random, {site.target for site in problem.sites} if is_steered else ())
    replay.start()
    columns = {var: Value.sure(paths[var]) for var in kernel.start.results}
    wanted = {var: value for var, value in kernel.finish.results.items() if var is not kernel.outputs["log_weight"]}
    finish = Stage(pruned(kernel.finish.body, live_variables(wanted.values(), kernel.finish.body)), wanted)
    outputs = replay.run(finish if is_steered else kernel.finish, columns, paths.count)
    has_loops = any(isinstance(each, Loop) for each in kernel.step.body)  # then one step has the draws of many
    for _ in range(1 if is_steered and has_loops else _LAST_STEPS):
        columns |= replay.run(kernel.step, columns, paths.count)
    if not is_steered:
        return not replay.has_given_out
    judged = {*own_columns(problem), *problem.model.stops, kernel.outputs["value"], kernel.outputs["given"]}
    return all(value.cause is None for var, value in (columns | outputs).items() if var in judged)
