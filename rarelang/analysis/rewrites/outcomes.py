"""In a plate, a draw that is only compared with thresholds is a choice among a few outcomes.

So a default reads the same whether the model draws it, or draws a firm's worth and compares that.
"""

from __future__ import annotations

from dataclasses import replace

from rarelang.analysis.rewrites.cuts import cuts_of, masses_between, tests_of
from rarelang.analysis.structure.supports import Supports
from rarelang.ir.bounds import Bounds
from rarelang.ir.expr import INF, ONE, ZERO, Expr, select
from rarelang.ir.graph import is_known, postorder, substitute, variables
from rarelang.ir.maths import expm1
from rarelang.ir.statements import Block, Check, Statement, expressions, flatten
from rarelang.laws.base import ByMean, Discrete
from rarelang.laws.categorical import Categorical
from rarelang.laws.counts import Bernoulli
from rarelang.model.fusion import with_rows_tabulated
from rarelang.model.model import Draw, Model, Plate, Query
from rarelang.model.scheduling import with_new_blocks


def with_outcomes(model: Model, query: Query) -> tuple[Model, Query]:
    if not model.has_plates:
        return model, query
    supports = Supports(model)
    blocks = [
        tuple(_simplest(each, bounds) if isinstance(each, Plate) else each for each in block)
        for block, bounds in ((model.start, supports.start), (model.step, supports.in_step()))
    ]
    return with_new_blocks(model, query, *blocks)


def _simplest(plate: Plate, bounds: Bounds) -> Plate:
    made = plate
    for place in reversed(range(len(plate.body))):
        if isinstance(site := made.body[place], Draw):
            made = _as_outcome(made, place, site, bounds)
    body = _choices_first(made.body)
    return plate if made is plate and body == plate.body else with_rows_tabulated(replace(made, statements=body))


def _as_outcome(plate: Plate, place: int, site: Draw, bounds: Bounds) -> Plate:
    x, rest = site.target, replace(plate, statements=plate.body[place + 1 :])
    # What a check shows in its message need not be the very draw.
    roots = [
        root for each in flatten(rest.body) for root in ([each.failed] if isinstance(each, Check) else each.reads())
    ]
    roots += [
        each.item.args[0] if each.fold == "last" and each.item.op == "select" else each.item for each in plate.outputs
    ]
    roots += [each.next for each in plate.carried]
    later = {x, *(var for each in flatten(rest.body) for var in each.writes())}
    if isinstance(site.law, Discrete):
        if not _asks_only_for_any(site, roots, bounds):
            return plate
        site = replace(site, law=Bernoulli(), args=(-expm1(site.law.log_mass(ZERO, *site.args)),))
    elif (cuts := cuts_of(site, roots, later, bounds)) is None:
        return plate
    elif len(edges := cuts.edges) == 1:
        site = replace(site, law=Bernoulli(), args=(edges[0].smaller,))
        rest = rest.rewritten(cuts.given(lambda _: select(edges[0].is_upper, x > 0, ~(x > 0))))
    else:
        site, rest = (
            replace(site, law=Categorical(), args=tuple(masses_between(edges))),
            rest.rewritten(cuts.in_cell(x)),
        )
    return replace(rest, statements=(*plate.body[:place], site, *rest.body))


def _asks_only_for_any(site: Draw, roots: list[Expr], bounds: Bounds) -> bool:
    """Whether a count from 0 is only ever told apart from 0."""
    x = site.target
    if not isinstance(site.law, ByMean) or bounds(x).low != 0 or not (tests := tests_of(x, roots)):
        return False
    if any(x not in test.args or len(variables(test)) > 1 or len(postorder([test], is_known)) > 3 for test in tests):
        return False
    levels = [float(arg) for test in tests for arg in test.args if arg is not x]
    return max(levels) <= 1 and all(substitute(test, {x: ONE}) is substitute(test, {x: INF}) for test in tests)


def _choices_first(block: Block) -> Block:
    """Given the choices, what an amount adds is often linear in it, and so has a tilt in closed form."""
    early, late, waiting = list[Statement](), list[Statement](), set[Expr]()
    for each in block:
        is_amount = isinstance(each, Draw) and not isinstance(each.law, Discrete)
        is_late = is_amount or not waiting.isdisjoint(variables(*expressions([each])))
        (late if is_late else early).append(each)
        waiting.update(each.writes() if is_late else ())
    return (*early, *late)
