"""log E exp(g(X)) for a site and a g that have no closed form: a sum over cells, or over the outcomes of a count."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from rarelang.analysis.structure.tabulation import Axis, axes_of, tabulate
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Range
from rarelang.ir.evaluate import Function, evaluate
from rarelang.ir.expr import INF, Array, Expr, Table, constant, integral, select, variable
from rarelang.ir.graph import dependents, postorder, substitute
from rarelang.ir.maths import every, some
from rarelang.ir.operations import IN_NUMPY
from rarelang.kernel.moves import Cells, point_at_depth
from rarelang.laws.base import Discrete, Invertible
from rarelang.model.model import Draw
from rarelang.support.clustering import Classes
from rarelang.support.lazy import lazy
from rarelang.support.records import entity

_DEEPEST = 680.0  # not tuned: minus the log of a tail that a double still holds with room to spare
# By how many other draws share the integrand. More is more exact, and the costs of those draws multiply.
_CELLS_PER_SIDE = (520, 70, 22)
_MOST_COUNTS = 1 << 17  # more sums over wider laws, and slows each evaluation
_SUPERLINEAR = 1.03  # the power of the depth from which g diverges. Less misses fewer infinities, and invents more


@entity
class Quadrature:
    """`point` and `log_mass` are expressions of `cell`. `exponent` is g, of the site's own variable."""

    site: Draw
    exponent: Expr
    cell: Expr
    size: int
    point: Expr
    log_mass: Expr
    cells: Cells | None
    first: float = 0.0
    diverges: Expr | None = None
    classes: tuple[Classes, Array] | None = None  # if the cells are classes of rows; and the mass of each row

    @property
    def is_exact(self) -> bool:
        """Whether it is the sum over all the outcomes of a draw."""
        return self.cells is None and self.classes is None and self.diverges is None

    @lazy
    def score(self) -> Expr:
        """g at the point of the cell. A quantile that depends on nothing but cells is computed once."""
        score = substitute(self.exponent, {self.site.target: self.point})
        nodes, tables = postorder([score]), {}
        inner = dict.fromkeys(node.data[:2] for node in nodes if node.op == "integral")
        axes = [Axis.counting(index, size) for index, size in [(self.cell, self.size), *inner]]
        for node in nodes:
            is_special = node.args and not node.known and node.op not in (*IN_NUMPY, "lookup", "integral")
            if is_special and (used := axes_of(node, axes)) and math.prod(map(len, used)) <= _MOST_COUNTS:
                tables[node] = Table(node.op, tabulate(node, used))[tuple(axis.position for axis in used)]
        return substitute(score, tables)

    @property
    def cumulant(self) -> Expr:
        """log Σ mass × exp(g) over the cells, or inf where g outgrows the tail."""
        terms = select(self.log_mass > -INF, self.log_mass + self.score, -INF)
        value = integral(terms, self.cell, self.size)
        return value if self.diverges is None else select(self.diverges, INF, value)


def quadrature(site: Draw, exponent: Expr, support: Range, companions: int, axes: Sequence[Axis]) -> Quadrature:
    """The sum for log E exp(exponent) over one site. It is coarser the more `companions` share the integrand."""
    if isinstance(site.law, Discrete):
        return _over_counts(site, site.law, exponent, support, axes)
    law, name = site.law, site.target.data
    if not isinstance(law, Invertible):
        raise NotApplicable(f"{name} is used nonlinearly, and {law.name} has no quantile function to integrate over")
    if companions >= len(_CELLS_PER_SIDE):
        raise NotApplicable(f"{name} and {companions} other draws enter one nonlinear term, too many for quadrature")
    side = 2 * np.sinh(np.linspace(0, math.asinh(_DEEPEST / 2), _CELLS_PER_SIDE[companions]))
    edges = np.concatenate([-side[:0:-1], side])
    cells = Cells(np.unique(np.concatenate([[-np.inf, np.inf], edges, *_kinks(site, law, exponent, edges, axes)])))
    cell, depth = variable(f"{name}_cell"), variable("depth")
    point = point_at_depth(law, depth, site.args)
    if all(arg.known for arg in site.args):
        at_cell = Table(f"{name}_points", np.broadcast_to(evaluate(point, {depth: cells.medians}), len(cells.medians)))[
            cell
        ]
    else:
        at_cell = substitute(point, {depth: Table("depths", cells.medians)[cell]})

    def at(level: float) -> Expr:
        return substitute(exponent, {site.target: substitute(point, {depth: constant(level)})})

    noise = 1e-11 if any(node.op == "integral" for node in postorder([exponent])) else 0.0
    sides = [sign for sign, end in zip((-1, 1), support, strict=True) if math.isinf(end)]
    diverges = some(_outgrows(at, sign * _DEEPEST, noise) for sign in sides) if sides else None
    log_mass = Table("log_masses", cells.log_masses)[cell]
    return Quadrature(site, exponent, cell, len(cells.medians), at_cell, log_mass, cells, diverges=diverges)


def _outgrows(at: Callable[[float], Expr], deepest: float, noise: float) -> Expr:
    """Whether g rises faster than the log of the tail falls. Two scales are tried, as a kink can mimic that."""
    tests = []
    for ratio in (0.5, 0.9):
        near, middle, far = (at(deepest * ratio**power) for power in (2, 1, 0))
        tests.append((middle > near + noise) & ~(far - middle <= ratio**-_SUPERLINEAR * (middle - near) + noise))
    return every(tests)


def _kinks(site: Draw, law: Invertible, exponent: Expr, edges: Array, axes: Sequence[Axis]) -> list[Array]:
    """The depths at which g jumps or bends. With an edge at each, the sum is accurate."""
    depth = variable("depth")
    point = point_at_depth(law, depth, site.args)
    varying = dependents([exponent], {site.target})
    found = []
    switches = [
        node for node in postorder([exponent]) if node in varying and node.op in ("lt", "le", "min", "max", "abs")
    ]
    for node in switches[:40]:
        gap = substitute(node.args[0] - (node.args[1] if node.op != "abs" else 0), {site.target: point})
        along = Axis(depth, {depth: edges})
        used = axes_of(gap, [*axes, along])
        if not used or used[-1] is not along or math.prod(map(len, used)) > 200_000:
            continue
        signs = tabulate(gap, used) > 0
        *rows, left = np.nonzero(signs[..., 1:] != signs[..., :-1])
        fixed = {var: values[row] for axis, row in zip(used, rows, strict=False) for var, values in axis.values.items()}
        function = Function([depth, *fixed], [gap])
        low, high = edges[left], edges[left + 1]
        for _ in range(45 if len(left) else 0):
            middle = (low + high) / 2
            same = (function(middle, *fixed.values())[0] > 0) == signs[(*rows, left)]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        found.append(high[:200])
    return found


def _over_counts(site: Draw, law: Discrete, exponent: Expr, support: Range, axes: Sequence[Axis]) -> Quadrature:
    name, cell = site.target.data, variable(f"{site.target.data}_cell")
    first, size, diverges = float(math.ceil(support.low)), support.high - support.low + 1, None
    if size > _MOST_COUNTS:
        first, size = _likely_counts(site, law, first, axes)
        near, middle, far = (substitute(exponent, {site.target: constant(first + size // part)}) for part in (4, 2, 1))
        depths = [-law.log_mass(constant(first + size // part), *site.args) for part in (4, 2, 1)]
        slope_before, slope_after = (
            (middle - near) / abs(depths[1] - depths[0]),
            (far - middle) / (depths[2] - depths[1]),
        )
        diverges = (slope_after > 1) | ((slope_before > 0) & (slope_after > 1.3 * slope_before))
    log_mass = law.log_mass(first + cell, *site.args)
    if all(arg.known for arg in site.args):
        masses = np.broadcast_to(evaluate(log_mass, {cell: np.arange(size, dtype=float)}), int(size))
        log_mass = Table(f"{name}_log_masses", masses)[cell]
    return Quadrature(site, exponent, cell, int(size), first + cell, log_mass, None, first, diverges)


def _likely_counts(site: Draw, law: Discrete, first: float, axes: Sequence[Axis]) -> tuple[float, int]:
    """The first count and the number of counts, leaving out those whose mass is below the range of a double."""
    count = variable("count")
    log_mass = law.log_mass(count, *site.args)
    for size in (1 << 9, 1 << 13, _MOST_COUNTS):
        used = axes_of(log_mass, [*axes, Axis.counting(count, size, first)])
        if used is None:
            break
        likely = np.flatnonzero((tabulate(log_mass, used).reshape(-1, size) > -745).any(axis=0))
        if len(likely) and likely[-1] < size - 1:
            return first + float(likely[0]), int(likely[-1] - likely[0]) + 1
    raise NotApplicable(f"{site.target.data} is used nonlinearly, and has too many likely values to sum over")
