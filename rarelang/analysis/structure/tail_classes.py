"""The class of each tail of an expression, carried from the laws through sums, products, branches and the chain.

Where a cancellation or a cap could change a class, it is unknown. So a tail that is called heavy is heavy.
"""

from __future__ import annotations

import math
from dataclasses import replace

from rarelang.analysis.structure.supports import Supports
from rarelang.ir.bounds import Bounds, Range
from rarelang.ir.expr import Expr
from rarelang.ir.graph import postorder
from rarelang.ir.statements import Block, flatten, live_variables
from rarelang.laws.normal import Normal
from rarelang.laws.tails import BOUNDED, EXPONENTIAL, LOGNORMAL, UNKNOWN, Tail, heaviest, regular, stretched
from rarelang.model.model import CompoundSum, Draw, Fetch, Model, Plate, Repetition, Routine
from rarelang.support.records import record

_ROUNDS = 4  # spare steps for the classes of the state to settle. More leaves fewer unknown, and takes longer


@record
class Tails:
    """The class of each side of one value's law."""

    left: Tail = BOUNDED
    right: Tail = BOUNDED
    sources: frozenset[Expr] = frozenset()  # the unbounded draws behind it

    @property
    def size(self) -> Tail:
        """The class of the absolute value."""
        return heaviest(self.left, self.right)

    def __neg__(self) -> Tails:
        return Tails(self.right, self.left, self.sources)

    def either(self, other: Tails) -> Tails:
        """Of a value that may be this one or the other: the heavier class on each side."""
        return Tails(heaviest(self.left, other.left), heaviest(self.right, other.right), self.sources | other.sources)

    def __str__(self) -> str:
        return (
            f"{self.left} on both sides"
            if str(self.left) == str(self.right)
            else f"left {self.left}; right {self.right}"
        )


def _sum(a: Tails, b: Tails) -> Tails:
    found = a.either(b)
    opposed = (a.right != BOUNDED and b.left != BOUNDED) or (a.left != BOUNDED and b.right != BOUNDED)
    if opposed and a.sources & b.sources:
        return _doubted(found)
    return found


def _doubted(tails: Tails) -> Tails:
    left, right = (UNKNOWN if side.is_heavy else replace(side, rate=None) for side in (tails.left, tails.right))
    return Tails(left, right, tails.sources)


def _power(tail: Tail, exponent: float) -> Tail:
    if tail.kind in ("bounded", "unknown"):
        return tail
    return regular(tail.power / exponent) if tail.kind == "regular" else stretched(tail.power / exponent)


def _product(a: Tail, b: Tail, a_size: float, b_size: float) -> Tail:
    """Of independent factors that are not negative, and at most as large as given."""
    if not (a_size > 0 and b_size > 0):
        return BOUNDED
    if BOUNDED in (a, b):
        other, size = (b, a_size) if a == BOUNDED else (a, b_size)
        return replace(other, rate=other.rate / size**other.power if other.rate and size < math.inf else None)
    if "regular" in (a.kind, b.kind) or UNKNOWN in (a, b):
        return heaviest(a, b)
    return stretched(a.power * b.power / (a.power + b.power) if a.power and b.power else 0)


def _exponential(tail: Tail) -> Tail:
    if tail.kind in ("bounded", "unknown"):
        return tail
    if tail.is_heavy:
        return Tail("regular", 0)
    return LOGNORMAL if tail.power > 1 else regular(tail.rate) if tail.rate else UNKNOWN


def _logarithm(tail: Tail) -> Tail:
    if tail.kind == "regular":
        return stretched(1, tail.power) if tail.power else UNKNOWN
    return tail if tail.kind in ("bounded", "unknown") else stretched(2)


class TailClasses:
    """For expressions of the draws of time 0, of one step, or of readings at fixed times."""

    def __init__(self, model: Model, supports: Supports) -> None:
        self._known: dict[Expr, Tails] = {}
        self._inputs: dict[Expr, tuple[Expr, ...]] = {}  # of each draw: its arguments
        self._bounds = Bounds({**supports.at_end.ranges, **supports.in_step().ranges})
        self._note_draws(model.start)
        at_start = dict(self._known)
        state = {each.var: self(each.initial) for each in model.state}
        rounds = _ROUNDS + min(len(state), 8)
        for turn in range(rounds):
            # The draws of earlier steps are independent of this step's.
            self._known = at_start | {
                var: replace(tails, sources=frozenset({var} if tails.size != BOUNDED else ()))
                for var, tails in state.items()
            }
            self._note_draws(model.step)
            grown = {each.var: state[each.var].either(self(each.next)) for each in model.state}
            changing = [
                var for var in state if (grown[var].left, grown[var].right) != (state[var].left, state[var].right)
            ]
            if not changing:
                break
            state = grown
            if turn >= rounds - 2:  # a class that keeps growing has no limit that can be named
                state = grown | dict.fromkeys(changing, Tails(UNKNOWN, UNKNOWN))
        self._state = grown
        everything = frozenset(each.var for each in model.state)
        for var, reading in model.readings.items():
            tails = state[reading.source] if reading.source in state and reading.time.known else Tails(UNKNOWN, UNKNOWN)
            self._known[var] = replace(
                grown.get(reading.source, tails) if tails.size != UNKNOWN else tails,
                sources=everything if tails.size != BOUNDED else frozenset(),
            )
        self._known |= dict.fromkeys(model.stops, Tails(BOUNDED, UNKNOWN)) | {model.clock: Tails()}

    def of_state(self, var: Expr) -> Tails:
        """The tails of a state variable at a fixed time."""
        return self._state.get(var, Tails(UNKNOWN, UNKNOWN))

    def _note_draws(self, block: Block) -> None:
        for statement in block:
            if isinstance(statement, Plate):
                self._known |= {each.var: Tails(UNKNOWN, UNKNOWN) for each in statement.carried}
            self._note_draws(statement.body)
            if isinstance(statement, Draw):
                self._inputs[statement.target] = statement.args
                self._known[statement.target] = self._within_bounds(statement.target, self._of_draw(statement))
            elif isinstance(statement, Routine):
                self._known |= {var: self._within_bounds(var, Tails(UNKNOWN, UNKNOWN)) for var in statement.targets}
            elif isinstance(statement, Fetch):
                self._known[statement.target] = self(statement.array)
            elif isinstance(statement, Plate):
                for target, fold, item in statement.outputs:
                    self._known[target] = self._within_bounds(target, self._of_fold(statement, fold, self(item)))
            elif isinstance(statement, Repetition):
                for target, item in zip(statement.targets, statement.items, strict=True):
                    is_sum = isinstance(statement, CompoundSum)
                    tails = self._of_sum(statement.control, item) if is_sum else self(item)
                    self._known[target] = self._within_bounds(target, replace(tails, sources=tails.sources | {target}))

    def _of_fold(self, plate: Plate, fold: str, item: Tails) -> Tails:
        """The items' class is the heaviest among them, which some may lack; and they may share a draw, and cancel."""
        own = {var for each in flatten(plate.body) if isinstance(each, Draw) for var in each.writes()}
        is_plain = fold in ("sum", "max", "min") and item.sources <= own
        found = item if is_plain and plate.index not in live_variables(plate.items, plate.body) else _doubted(item)
        if fold == "prod":
            return Tails(UNKNOWN, UNKNOWN, item.sources)
        left = _lesser(found.left, found.left) if fold == "max" else found.left
        return Tails(left, _lesser(found.right, found.right) if fold == "min" else found.right, found.sources)

    def _of_sum(self, count: Expr, item: Expr) -> Tails:
        tails, many = self(item), self(count).right
        if self._bounds(count).high == 0:
            return Tails()
        if many.weight > EXPONENTIAL.weight:
            low, high = self._bounds(item)
            return tails.either(Tails(many if high <= 0 else BOUNDED, many if low >= 0 else UNKNOWN))
        if self._bounds(count).high < math.inf:
            return tails
        left, right = (heaviest(EXPONENTIAL, replace(side, rate=None)) for side in (tails.left, tails.right))
        return Tails(left, right, tails.sources)

    def _of_draw(self, site: Draw) -> Tails:
        left, right = site.law.tails(*map(self._bounds, site.args))
        own = Tails(left, right, frozenset({site.target}))
        args = [self(arg) for arg in site.args]
        if isinstance(site.law, Normal):
            spread = _product(left, args[1].size, math.inf, self._bounds(site.args[1]).high)
            return args[0].either(Tails(spread, spread, own.sources | args[1].sources))
        if all(arg.size == BOUNDED for arg in args):
            return own
        # An unbounded argument may add to the tail or not, depending on its role.
        return Tails(
            heaviest(left, UNKNOWN), heaviest(right, UNKNOWN), own.sources.union(*(arg.sources for arg in args))
        )

    def _within_bounds(self, node: Expr, tails: Tails) -> Tails:
        low, high = self._bounds(node)
        left, right = BOUNDED if low > -math.inf else tails.left, BOUNDED if high < math.inf else tails.right
        return Tails(left, right, tails.sources if (left, right) != (BOUNDED, BOUNDED) else frozenset())

    def __call__(self, root: Expr) -> Tails:
        known = self._known
        for node in postorder([root], lambda node: node in known or node.known):
            if node not in known:
                is_tame = node.known or node.op in ("lookup", "var")
                known[node] = Tails() if is_tame else self._within_bounds(node, self._of(node))
        return known[root]

    def _of(self, node: Expr) -> Tails:
        a, b = self._known[node.args[0]], self._known[node.args[-1]]
        first, last = self._bounds(node.args[0]), self._bounds(node.args[-1])
        exponent = node.args[-1].value
        match node.op:
            case "add" | "sub":
                return _sum(a, b if node.op == "add" else -b)
            case "neg":
                return -a
            case "abs":
                return Tails(BOUNDED, a.size, a.sources)
            case "floor" | "ceil" | "rint" | "number":
                return a
            case "min" | "max":
                a, b = (a, b) if node.op == "max" else (-a, -b)
                larger = Tails(_lesser(a.left, b.left), heaviest(a.right, b.right), a.sources | b.sources)
                return larger if node.op == "max" else -larger
            case "select" if first.low == first.high:
                return self._known[node.args[1]] if first.low else b
            case "select":
                found = self._known[node.args[1]].either(b)
                return _doubted(found) if self.may_cap(node.args[0], found) else found
            case "mul" if node.args[0] is node.args[1]:
                return Tails(BOUNDED, _power(a.size, 2), a.sources)
            case "mul":
                found = self._times(a, b, first, last)
                is_linked = a.sources & b.sources or any(
                    self.may_cap(x, y) for x, y in zip(node.args, (b, a), strict=True) if self(x).size == BOUNDED
                )
                return _doubted(found) if is_linked else found
            case "div" if last.low > 0 or last.high < 0:
                found = self._times(a, Tails(), first, Range(1 / last.high, 1 / last.low))
                return _doubted(found) if a.sources & b.sources else found
            case "sqrt":
                return Tails(BOUNDED, _power(a.right, 0.5), a.sources)
            case "pow" if exponent is not None and exponent > 0:
                is_odd = exponent % 2 == 1
                return Tails(
                    _power(a.left, exponent) if is_odd else BOUNDED,
                    _power(a.size if exponent % 2 == 0 else a.right, exponent),
                    a.sources,
                )
            case "exp" | "expm1":
                return Tails(BOUNDED, _exponential(a.right), a.sources)
            case "log" | "log1p":
                return Tails(UNKNOWN, _logarithm(a.right), a.sources)
        return Tails(UNKNOWN, UNKNOWN, a.sources | b.sources)

    def may_cap(self, switch: Expr, tails: Tails) -> bool:
        """Whether `switch` depends on a draw behind `tails`, and so may turn it off just when it is large."""
        seen: set[Expr] = set()
        roots = [switch]
        while nodes := [node for node in postorder(roots, seen.__contains__) if node not in seen]:
            seen.update(nodes)
            roots = [arg for node in nodes for arg in self._inputs.get(node, ())]
        return any(self._known[node].sources & tails.sources for node in seen if node in self._known)

    def _times(self, a: Tails, b: Tails, first: Range, last: Range) -> Tails:
        def side(x: Tails, y: Tails, x_range: Range, y_range: Range) -> Tail:
            return heaviest(
                _product(x.right, y.right, x_range.high, y_range.high),
                _product(x.left, y.left, -x_range.low, -y_range.low),
            )

        return Tails(side(-a, b, Range(-first.high, -first.low), last), side(a, b, first, last), a.sources | b.sources)


def _lesser(a: Tail, b: Tail) -> Tail:
    """Of the smaller of two values, which is large only if both are."""
    lighter = min(a, b, key=lambda tail: tail.weight)
    return UNKNOWN if lighter.is_heavy else replace(lighter, rate=None)
