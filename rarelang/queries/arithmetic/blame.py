"""Says where in the model's text the arithmetic gave out."""

from __future__ import annotations

from rarelang.errors import Span
from rarelang.ir.expr import Expr
from rarelang.ir.graph import reads
from rarelang.ir.statements import Assign, Carried, checks, flatten, live_variables
from rarelang.kernel.program import Kernel
from rarelang.planning.problem import Problem

ADVICE = "work in logs, with sums for products, or rescale the values"

_FATE = "underflows, overflows or is rounded off"
_WORDS = {"mul": "a product", "div": "a quotient", "pow": "a power", "add": "a sum", "sub": "a difference"}
_WORDS |= {"ndtr": "normal_cdf", "exp": "exp", "expm1": "expm1", "tanh": "tanh"}


def described(problem: Problem, kernel: Kernel, cause: Expr) -> str:
    """Operations keep no place in the text. A draw does, and so does each test or result that reads one."""
    stages = (kernel.start, kernel.step, kernel.finish)
    body = [each for stage in stages for each in flatten(stage.body)]
    sites = {site.target: site for site in problem.sites}
    is_in_a_sampler = cause.op == "var" or live_variables([cause], ()).isdisjoint([*sites, *kernel.columns])
    for each in body if is_in_a_sampler else ():
        if isinstance(each, Assign) and each.target in sites and reads(each.value, {cause}):
            span = sites[each.target].span
            return f"the draw {span.text} {_on_line(span, problem)} {_FATE}"
    what = _WORDS.get(cause.op) or "a value"
    state = [Carried(var, value, value) for var, value in kernel.step.results.items()]
    fed = [each.var for each in state if reads(each.next, {cause})]
    named = [each.var.data for each in problem.model.state if each.var in fed]
    readers = (
        check.span
        for check in checks(body)
        if reads(check.failed, {cause}) or not live_variables([check.failed], body, state).isdisjoint(fed)
    )
    where = _on_line(next(readers, problem.query.span), problem)
    return f"{what}{f' in {named[0]}' if named else ''}, read {where}, {_FATE}"


def _on_line(span: Span, problem: Problem) -> str:
    return f"on line {span.line}" + ("" if span.file == problem.query.span.file else f" of {span.file}")
