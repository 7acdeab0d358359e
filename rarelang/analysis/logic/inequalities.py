"""Whether linear inequalities contradict each other, by Fourier and Motzkin's elimination in exact fractions."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rarelang.analysis.logic.formula import Formula
from rarelang.ir.bounds import Range, is_whole
from rarelang.ir.expr import Expr
from rarelang.ir.graph import is_known, postorder
from rarelang.support.budget import PYTHON_STEP, spend

_MOST_ROWS = 200  # more refutes larger systems, and spends longer on those that can be met
_SLACK = Fraction(1, 10**9)  # of the size of a sum that may be rounded. Less decides closer calls, and risks a tie
_BEYOND = Fraction(10) ** 400  # stands for infinity where only the order matters
_KEEPS_FINITE = {"add", "sub", "mul", "neg", "abs", "min", "max", "select", "exp", "tanh", "ndtr", "sin", "cos"}


class Row(NamedTuple):
    """Σ factor * term + offset is below 0, or with `is_strict` false at most 0."""

    terms: dict[Expr, Fraction]
    offset: Fraction
    is_strict: bool


def contradict(atoms: Mapping[Expr, bool], ranges: Mapping[Expr, Range], formula: Formula) -> bool:
    """`atoms` are tests `a < b`, each with its truth. `ranges` has every node under them."""
    rows: list[Row] = []
    terms: dict[Expr, None] = {}
    waiting = [(atom.args[not holds], atom.args[holds], holds) for atom, holds in atoms.items()]
    while waiting:
        lower, upper, is_strict = waiting.pop()
        for row in _rows(lower, upper, is_strict, ranges, formula):
            rows.append(_tightened(row, formula))
            for term in row.terms:
                if term not in terms and term.op in ("min", "max"):
                    waiting += [(arg, term, False) if term.op == "max" else (term, arg, False) for arg in term.args]
                terms[term] = None
    for term in terms:
        for sign, end in zip((-1, 1), ranges[term], strict=True):
            if sign * end < math.inf:
                rows.append(_tightened(Row({term: Fraction(sign)}, -sign * _exact(end), False), formula))
    return _is_empty(rows)


def _tightened(row: Row, formula: Formula) -> Row:
    """Draws with a density never meet a boundary, and a sum of counts moves in whole steps."""
    spend(10 * PYTHON_STEP * (1 + len(row.terms)))
    if row.terms and formula.smooth.issuperset(row.terms):
        return row._replace(is_strict=True)
    if not row.terms or not all(is_whole(term, formula.whole) for term in row.terms):
        return row
    factors = row.terms.values()
    step = Fraction(math.gcd(*(each.numerator for each in factors)), math.lcm(*(each.denominator for each in factors)))
    steps = math.floor(row.offset / step) + 1 if row.is_strict else math.ceil(row.offset / step)
    return Row(row.terms, steps * step, False)


def _exact(value: float) -> Fraction:
    return Fraction(value) if math.isfinite(value) else _BEYOND if value > 0 else -_BEYOND


def _rows(lower: Expr, upper: Expr, is_strict: bool, ranges: Mapping[Expr, Range], formula: Formula) -> Iterator[Row]:
    """One with each side as a term, which no rounding can upset, and one with the sums written out."""
    if any(side.value is not None and math.isnan(side.value) for side in (lower, upper)):
        return
    sides = _gathered([(lower, Fraction(1)), (upper, Fraction(-1))], is_strict)
    yield sides
    nodes = postorder([lower, upper], lambda node: not _factors(node))
    if not any(map(_factors, nodes)) or not _are_finite([lower, upper], formula):
        return
    spend(20 * PYTHON_STEP * len(nodes))
    weights = dict.fromkeys(nodes, Fraction(0)) | sides.terms
    sizes = dict.fromkeys(nodes, Fraction(0)) | {lower: Fraction(1), upper: Fraction(1)}
    is_sharp = True
    for node in reversed(nodes):
        for arg, factor in _factors(node):
            weights[arg] += weights[node] * factor
            sizes[arg] += sizes[node] * abs(factor)
            is_sharp &= _is_short(factor) and (
                bool(_factors(arg)) or arg in formula.smooth or _is_short_term(arg, formula)
            )
    leaves = [node for node in nodes if not _factors(node)]
    row = _gathered([(leaf, weights[leaf]) for leaf in leaves], is_strict)
    offset = row.offset + sides.offset
    if not is_sharp:
        reach = {leaf: max([1.0, *(abs(end) for end in ranges[leaf] if math.isfinite(end))]) for leaf in leaves}
        offset -= _SLACK * sum(sizes[leaf] * Fraction(reach[leaf]) for leaf in leaves)
    yield row._replace(offset=offset)


def _is_short(value: Fraction) -> bool:
    """A number of a few bits, whose sums and products a double holds exactly."""
    return (1024 * value).denominator == 1 and abs(value) < 2**20


def _is_short_term(node: Expr, formula: Formula) -> bool:
    return is_whole(node, formula.whole) if node.value is None else _is_short(Fraction(node.value))


def _gathered(parts: Iterable[tuple[Expr, Fraction]], is_strict: bool) -> Row:
    terms: dict[Expr, Fraction] = {}
    offset = Fraction(0)
    for node, factor in parts:
        if node.value is None:
            terms[node] = terms.get(node, 0) + factor
        else:
            offset += factor * _exact(node.value)
    return Row({term: factor for term, factor in terms.items() if factor}, offset, is_strict)


def _factors(node: Expr) -> list[tuple[Expr, Fraction]]:
    """The arguments of a linear operation, each with what it is multiplied by."""
    if node.known or node.op not in ("add", "sub", "neg", "mul", "div"):
        return []
    a, b = node.args[0], node.args[-1]
    if node.op in ("add", "sub", "neg"):
        return [(a, Fraction(1))] * (node.op != "neg") + [(b, Fraction(1 if node.op == "add" else -1))]
    if node.op == "mul" and a.known:
        a, b = b, a
    if not b.value or not math.isfinite(b.value):
        return []
    return [(a, Fraction(b.value) if node.op == "mul" else 1 / Fraction(b.value))]


def _are_finite(roots: list[Expr], formula: Formula) -> bool:
    def keeps_finite(node: Expr) -> bool:
        if node.value is not None:
            return math.isfinite(node.value)
        if node.op == "lookup":
            return bool(np.isfinite(node.data.values).all())
        if node.op == "pow":
            return (node.args[1].value or 0) > 0 and float(node.args[1]) % 1 == 0
        return node in formula.finite or node.op in _KEEPS_FINITE or node.op == "number" or bool(_factors(node))

    nodes = postorder(roots, lambda node: is_known(node) or node.is_bool)
    return all(node.is_bool or keeps_finite(node) for node in nodes)


def _is_empty(given: Iterable[Row]) -> bool:
    rows = list(given)
    while True:
        if any(not row.terms and (row.offset > 0 or (row.offset == 0 and row.is_strict)) for row in rows):
            return True
        rows = [row for row in rows if row.terms]
        spend(2 * PYTHON_STEP * sum(len(row.terms) for row in rows))
        signs = Counter((term, factor > 0) for row in rows for term, factor in row.terms.items())
        pairs = {term: signs[term, True] * signs[term, False] for term, _ in signs}
        if not pairs:
            return False
        if unopposed := {term for term, count in pairs.items() if not count}:
            rows = [row for row in rows if unopposed.isdisjoint(row.terms)]
            continue
        term = min(pairs, key=pairs.__getitem__)
        if pairs[term] > _MOST_ROWS:
            return False
        above, below = ([row for row in rows if sign * row.terms.get(term, 0) > 0] for sign in (1, -1))
        rows = [row for row in rows if term not in row.terms] + [_without(term, a, b) for a in above for b in below]


def _without(term: Expr, first: Row, second: Row) -> Row:
    spend(5 * PYTHON_STEP * (len(first.terms) + len(second.terms)))
    scale, terms = -first.terms[term] / second.terms[term], dict(first.terms)
    for other, factor in second.terms.items():
        terms[other] = terms.get(other, 0) + scale * factor
    kept = {other: factor for other, factor in terms.items() if factor}
    return Row(kept, first.offset + scale * second.offset, first.is_strict or second.is_strict)
