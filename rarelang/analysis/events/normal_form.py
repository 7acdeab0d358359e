"""Rewrites a condition as a union of intersections of smooth inequalities, and as linear ones where it can.

This serves only to choose tilts. The kernel tests the event as it was written.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from rarelang.analysis.rewrites.log_walks import logarithm
from rarelang.errors import NotApplicable
from rarelang.ir.bounds import Bounds, is_whole
from rarelang.ir.expr import INF, ONE, ZERO, Expr, apply, constant, select
from rarelang.ir.graph import dependents, operands, substitute, variables
from rarelang.ir.linear import Form, linear_form
from rarelang.ir.maths import clip, dot, exp, expm1, log, log1p, maximum, sqrt
from rarelang.support.records import record

MOST_REGIONS = 600  # more lets theory take larger unions, and each region costs a search
_MOST_SPLIT_TERMS = 4  # of a sum of time 0 that is split by cases. More gives flatter regions, and many more
_DEEPEST = 60  # levels of nesting. More splits deeper events, and each takes a few frames of the stack

_INVERSES: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda y: log(maximum(y, 0)),
    "expm1": lambda y: log1p(maximum(y, -1)),
    "log": exp,
    "log1p": expm1,
    "sqrt": lambda y: select(y < 0, -INF, y * y),
    "tanh": lambda y: 0.5 * (log1p(clip(y, -1, 1)) - log1p(-clip(y, -1, 1))),
    "ndtr": lambda y: apply("ndtri", clip(y, 0, 1)),
    "ndtri": lambda y: apply("ndtr", y),
}


@record
class Inequality:
    """`small` < `large`, or <=."""

    small: Expr
    large: Expr
    is_strict: bool = False

    @property
    def gap(self) -> Expr:
        """What is at least 0 where it holds."""
        return self.large - self.small


Atom = Inequality | Expr
Union = list[tuple[Atom, ...]]


def as_condition(atom: Atom) -> Expr:
    """The atom as a Boolean expression."""
    if isinstance(atom, Expr):
        return atom
    return atom.small < atom.large if atom.is_strict else atom.small <= atom.large


def intersection(unions: Iterable[Union]) -> Union:
    """The union that holds where all the given ones do: a conjunction for each choice of one from each."""
    unions = list(unions)
    _require_few(math.prod(map(len, unions)))
    return [tuple(dict.fromkeys(itertools.chain(*choice))) for choice in itertools.product(*unions)]


def _require_few(count: int) -> None:
    if count > MOST_REGIONS:
        raise NotApplicable(f"the event splits into more than {MOST_REGIONS} regions")


def _next_multiple(level: float, grain: Fraction, is_strict: bool) -> float:
    """The least multiple of `grain` that can pass `level`. Sums of tenths round, so they may pass their equal."""
    count = Fraction(level) / grain
    if is_strict and grain.denominator.bit_count() == 1:
        return float(grain * (math.floor(count) + 1))
    return float(grain * math.ceil(count - 1e-9 * (1 + abs(count))))


@dataclass
class NormalForm:
    """A condition that `is_atom` accepts is left whole. Only `clock` and constants count as not random."""

    clock: Expr
    bounds: Bounds
    whole: Collection[Expr]
    is_atom: Callable[[Expr], bool]
    is_of_start: Callable[[Expr], bool]
    grains: Mapping[Expr, Fraction] = field(default_factory=dict)
    keeps_params: bool = False  # a level that is rounded to a lattice stays a formula

    _depth: int = field(default=0, init=False)

    @contextlib.contextmanager
    def _deeper(self) -> Iterator[None]:
        """Keeps the recursion from growing with the model."""
        if self._depth >= _DEEPEST:
            raise NotApplicable("the event is nested too deeply to split into regions")
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def union(self, condition: Expr, holds: bool = True) -> Union:
        """The conjunctions, any of which makes the condition hold, or with `holds` false makes it fail."""
        with self._deeper():
            return self._union(condition, holds)

    def solve(self, inequality: Inequality) -> Union:
        """The same for one inequality, with its `min`, `max`, branches and monotone functions taken apart."""
        with self._deeper():
            return self._solve(inequality)

    def _union(self, condition: Expr, holds: bool) -> Union:
        if condition.known:
            return [()] if bool(condition.value) == holds else []
        if self.is_atom(condition):
            return [(condition if holds else ~condition,)]
        if condition.op == "not":
            return self.union(condition.args[0], not holds)
        if condition.op in ("and", "or"):
            return self._combined(
                [self.union(each, holds) for each in operands(condition)], (condition.op == "and") == holds
            )
        if condition.op not in ("lt", "le", "eq", "ne"):
            raise NotApplicable("the event tests whether a value is defined")
        a, b = condition.args
        if condition.op in ("lt", "le"):
            is_strict = condition.op == "lt"
            return self.solve(Inequality(a, b, is_strict) if holds else Inequality(b, a, not is_strict))
        is_equal = (condition.op == "eq") == holds
        return self._combined([self.solve(Inequality(*pair, not is_equal)) for pair in ((a, b), (b, a))], is_equal)

    def _combined(self, unions: list[Union], all_of: bool) -> Union:
        merged = intersection(unions) if all_of else list(dict.fromkeys(itertools.chain(*unions)))
        _require_few(len(merged))
        return merged

    def _solve(self, inequality: Inequality) -> Union:
        small, large, is_strict = inequality.small, inequality.large, inequality.is_strict
        possible = self.bounds(small < large if is_strict else small <= large)
        if possible.low or not possible.high:
            return [()] if possible.low else []
        for side, is_large in ((large, True), (small, False)):
            if side.op in ("min", "max"):
                parts = [
                    Inequality(small, each, is_strict) if is_large else Inequality(each, large, is_strict)
                    for each in operands(side)
                ]
                return self._combined(list(map(self.solve, parts)), (side.op == "min") == is_large)
        if math.inf in (abs(small.value or 0), abs(large.value or 0)):
            return [(inequality,)]
        gap = inequality.gap
        random = dependents([gap], {var for var in variables(gap) if var is not self.clock})
        form = linear_form(gap, random.__contains__)
        rest = form.pop(ONE, ZERO)
        pieces = [term for term in form if term.op in ("min", "max", "abs", "select")]
        if pieces and (len(form) <= _MOST_SPLIT_TERMS or not self.is_of_start(gap)):
            return self._by_cases(inequality, pieces[0], form[pieces[0]])
        if len(form) == 1:
            ((term, factor),) = form.items()
            sign = self._sign(factor)
            solved = self._invert(term, -rest / factor, sign > 0, is_strict) if sign else None
            if solved is not None:
                return solved
        return [(self._on_lattice(inequality, form, rest),)]

    def _sign(self, value: Expr) -> int:
        low, high = self.bounds(value)
        return 1 if low >= 0 and high > 0 else -1 if high <= 0 and low < 0 else 0

    def _by_cases(self, inequality: Inequality, piece: Expr, factor: Expr) -> Union:
        def case(value: Expr) -> Union:
            small, large = (substitute(side, {piece: value}) for side in (inequality.small, inequality.large))
            return self.solve(Inequality(small, large, inequality.is_strict))

        first, last = piece.args[0], piece.args[-1]
        if piece.op == "select":
            test, options = first, list(piece.args[1:])
        else:
            options = [first, -first] if piece.op == "abs" else operands(piece)
            if sign := self._sign(factor):
                return self._combined(list(map(case, options)), (piece.op == "min") == (sign > 0))
            options = [first, -first if piece.op == "abs" else last]
            test = options[0] <= options[1] if piece.op == "min" else options[0] >= options[1]
        sides = zip((True, False), options, strict=True)
        return self._combined([intersection([self.union(test, holds), case(option)]) for holds, option in sides], False)

    def _invert(self, term: Expr, level: Expr, is_above: bool, is_strict: bool) -> Union | None:
        """Solves term >= level, or <=, for the argument of a monotone function, a square or a quotient."""

        def compare(value: Expr, bound: Expr, above: bool = is_above, strict: bool = is_strict) -> Union:
            if bound.value is not None and math.isinf(bound.value):
                return [()] if (bound.value < 0) == above else []
            return self.solve(Inequality(bound, value, strict) if above else Inequality(value, bound, strict))

        if not term.args:
            return None
        inner, last = term.args[0], term.args[-1]
        if term.op in _INVERSES:
            return compare(inner, _INVERSES[term.op](level))
        if term.op in ("floor", "ceil"):
            whole = apply("floor" if is_above == is_strict else "ceil", level) + (is_strict * (1 if is_above else -1))
            is_widened = (term.op == "ceil") == is_above
            return compare(inner, whole - (is_widened * (1 if is_above else -1)), strict=is_widened)
        if term.op == "mul" and inner is not last and self._is_positive_product(term, level):
            return compare(logarithm(term, self.bounds), log(level))
        if term.op == "div" and self._sign(last):
            return compare(inner, level * last, is_above == (self._sign(last) > 0))
        if term.op == "div":
            cases = []
            for is_positive in (True, False):
                sign = compare(last, ZERO, is_positive, True)
                if sign:
                    cases.append(intersection([sign, compare(inner, level * last, is_above == is_positive)]))
            return self._combined(cases, False)
        power = 2.0 if term.op == "mul" and inner is last else last.value if term.op == "pow" else None
        if power is not None and power > 0:
            root = sqrt(abs(level)) if power == 2 else abs(level) ** (1 / power)
            if power % 2 == 1:
                return compare(inner, select(level < 0, -root, root))
            return compare(abs(inner) if power % 2 == 0 else inner, select(level < 0, -INF, root))
        if term.op == "pow" and inner.value is not None and inner.value > 0 and inner.value != 1:
            return compare(last, log(maximum(level, 0)) / log(inner), is_above == (inner.value > 1))
        return None

    def _is_positive_product(self, term: Expr, level: Expr) -> bool:
        """Of draws of time 0. In logs it is a sum, and each draw can be tilted apart."""
        is_positive = all(self.bounds(factor).low >= 0 for factor in term.args) and (level.value or 0) > 0
        return is_positive and self.is_of_start(term)

    def _on_lattice(self, inequality: Inequality, form: Form, rest: Expr) -> Inequality:
        """For whole numbers, S > 0 is S >= 1. When hits are rare, that is all the difference."""
        small, large = inequality.small, inequality.large
        for walk, bound, side in ((large, small, 1), (small, large, -1)):
            if walk in self.grains and bound.known and not (self.keeps_params and bound.is_parametric):
                edge = constant(side * _next_multiple(side * float(bound), self.grains[walk], inequality.is_strict))
                return Inequality(edge, walk) if side > 0 else Inequality(walk, edge)
        factors = [factor.value for factor in form.values()]
        if rest.value is None or not form or not all(factors) or not all(is_whole(term, self.whole) for term in form):
            return inequality
        if self.keeps_params and any(factor.is_parametric for factor in form.values()):
            return inequality
        unit = min(abs(float(factor)) for factor in form.values())
        ratios = [float(factor) / unit for factor in form.values()]
        level = -rest.value / unit
        if any(abs(ratio - round(ratio)) > 1e-9 for ratio in ratios) or not math.isfinite(level):
            return inequality
        # Where rounding decides whether the lattice point itself counts, it is kept.
        is_exact = level == 0 or (is_whole(small, self.whole) and is_whole(large, self.whole))
        is_open = inequality.is_strict and is_exact
        least = math.floor(level) + 1 if is_open else math.ceil(level - 1e-9 * (1 + abs(level)))
        count = dot(form, [float(round(ratio)) for ratio in ratios])
        if self.keeps_params and rest.is_parametric:
            return Inequality(apply("floor", -rest / unit) + 1, count) if is_open else inequality
        return Inequality(ZERO + least, count)
