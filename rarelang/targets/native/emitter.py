"""Statements and expressions as LLVM text. Every value is a vector, with one path in each lane."""

from __future__ import annotations

import itertools
import math
import struct
from collections import ChainMap
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from rarelang.ir.expr import ZERO, Array, Expr, Table, apply, constant, select
from rarelang.ir.graph import dependents, is_known, postorder, variables
from rarelang.ir.statements import ARRAYS, Assign, Block, Check, Load, Loop, Noise, Store, expressions, flatten
from rarelang.targets.executable import LANES
from rarelang.targets.native.layout import FAULT_VALUES, HALT_FLAG, HALTED, SPACE_AT
from rarelang.targets.native.variates import with_set_up

REAL, MASK, WORD = (f"<{LANES} x {kind}>" for kind in ("double", "i1", "i64"))
BITS = f"i{LANES}"
ALL_LANES = f"<{', '.join(['i1 true'] * LANES)}>"

_INSTRUCTIONS = {
    **{"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"},
    **{"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
}
_INTRINSICS = {"abs": "fabs", "fma": "fmuladd", **{op: op for op in ("sqrt", "floor", "ceil", "rint")}}
OWN_FUNCTIONS = {"log", "exp", "log1p", "expm1", "ndtr", "log_ndtr", "ndtri_exp"}
OWN_FUNCTIONS |= {"exponent_of", "mantissa_of", "power_of_two"}

_BLEND_UP_TO = 8  # entries of a table, up to which choosing among them beats a gather


def _as_selects(table: Table, indices: tuple[Expr, ...]) -> Expr:
    axis = next((axis for axis, index in enumerate(indices) if not index.known), None)
    if axis is None:
        return table[indices]
    index = indices[axis]
    first, *others = (
        _as_selects(table, (*indices[:axis], constant(k), *indices[axis + 1 :]))
        for k in range(table.values.shape[axis])
    )
    for k, option in enumerate(others, start=1):
        first = select(index.args[0] if index.op == "number" else index >= k, option, first)
    return first


def _section(lookup: Expr) -> Array:
    """What is left of a table once the known indices are applied."""
    places = (
        int(np.fmin(np.fmax(float(index), 0), size - 1)) if index.known else slice(None)
        for index, size in zip(lookup.args, lookup.data.values.shape, strict=True)
    )
    return np.ascontiguousarray(lookup.data.values[tuple(places)], dtype=float)


def _flat_position(table: Table, indices: tuple[Expr, ...]) -> Expr:
    """In the table's section. It is an expression, so that sections of one shape share it."""
    flat = ZERO
    for index, size in zip(indices, table.values.shape, strict=True):
        if index.known:
            continue
        if index.op != "number":
            last = constant(size - 1, "last position")
            index = select(index > 0, index, 0)
            index = select(index < last, index, last)
        flat = index if flat is ZERO else flat * constant(size, "length") + index
    return flat


def _remainder(a: Expr, b: Expr) -> Expr:
    """With the sign of the divisor, as in NumPy."""
    rest = apply("fmod", a, b)
    return select(((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0)), rest + b, rest)


def words(value: int) -> str:
    return f"<{', '.join([f'i64 {value}'] * LANES)}>"


def reals(value: float) -> str:
    element = f"double 0x{struct.pack('>d', value).hex()}"
    return f"<{', '.join([element] * LANES)}>"


@dataclass
class Linkage:
    """What the code of a kernel reads from outside. No number of the model is in the code, so it can be reused."""

    data: dict[Expr, float] = field(default_factory=dict)
    slots: dict[Expr, int] = field(default_factory=dict)
    sections: list[Array] = field(default_factory=list)  # of tables
    _sections: dict[Hashable, int] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    foreign: dict[str, int] = field(default_factory=dict)  # scalar functions, by their number of arguments

    def slot(self, key: Expr, value: float) -> int:
        self.data.setdefault(key, value)
        return self.slots.setdefault(key, len(self.slots))

    def section(self, lookup: Expr) -> int:
        key = (lookup.data, *(index if index.known else None for index in lookup.args))
        if key not in self._sections:
            self._sections[key] = len(self.sections)
            self.sections.append(_section(lookup))
        return self._sections[key]


class Emitter:
    """The body of one function. Without a linkage, as in the runtime's own functions, constants are written out."""

    def __init__(self, linkage: Linkage | None) -> None:
        self._linkage = linkage
        self._count = itertools.count()
        self.allocations: list[str] = []
        self.lines: list[str] = []
        self.values: ChainMap[Expr, str] = ChainMap()
        self.counts: set[Expr] = set()  # values that are never undefined
        self.paths = ""  # the numbers of the lanes' paths, in a stage that runs once
        self._uniform: set[Expr] = set()  # variables that are the same in all lanes, such as the indices of loops

    def put(self, instruction: str) -> str:
        name = f"%v{next(self._count)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def label(self, stem: str) -> str:
        return f"{stem}{next(self._count)}"

    def allocate(self, kind: str) -> str:
        name = f"%a{next(self._count)}"
        self.allocations.append(f"{name} = alloca {kind}, align 64")
        return name

    def splat(self, scalar: str, kind: str = "double") -> str:
        vector = f"<{LANES} x {kind}>"
        first = self.put(f"insertelement {vector} poison, {kind} {scalar}, i64 0")
        return self.put(f"shufflevector {vector} {first}, {vector} poison, <{LANES} x i32> zeroinitializer")

    def any_lane(self, mask: str) -> str:
        return self.put(f"icmp ne {BITS} {self.put(f'bitcast {MASK} {mask} to {BITS}')}, 0")

    def return_if_halted(self) -> None:
        flag = self.put(f"load ptr, ptr {self.put(f'getelementptr i64, ptr %context, i64 {HALT_FLAG}')}")
        is_set = self.put(f"icmp ne i64 {self.put(f'load volatile i64, ptr {flag}')}, 0")
        halt, go_on = self.label("halt"), self.label("go")
        self.lines += [f"br i1 {is_set}, label %{halt}, label %{go_on}", f"{halt}:", f"ret i64 {HALTED}", f"{go_on}:"]

    def value(self, root: Expr) -> str:
        values = self.values
        for node in postorder([root], lambda node: node.known or node in values):
            if node not in values:
                values[node] = (
                    self._known(node) if node.known else self._operation(node, [values[a] for a in node.args])
                )
        return values[root]

    def _known(self, node: Expr) -> str:
        if node.is_bool:
            return ALL_LANES if node.value else "zeroinitializer"
        is_structural = node.op == "const" and node.data is None and float(node) in (0, 0.5, 1, 2, float("inf"))
        return reals(float(node)) if self._linkage is None or is_structural else self._datum(node, float(node))

    def _datum(self, key: Expr, value: float) -> str:
        assert self._linkage is not None
        address = self.put(f"getelementptr double, ptr %data, i64 {self._linkage.slot(key, value)}")
        return self.splat(self.put(f"load double, ptr {address}"))

    def _operation(self, node: Expr, args: list[str]) -> str:
        op, typed = node.op, ", ".join(f"{REAL} {arg}" for arg in args)
        if op in _INSTRUCTIONS:
            return self.put(f"{_INSTRUCTIONS[op]} {REAL} {args[0]}, {args[1]}")
        if op in _INTRINSICS:
            return self.put(f"call {REAL} @llvm.{_INTRINSICS[op]}.v{LANES}f64({typed})")
        if op in OWN_FUNCTIONS:
            return self.put(f"call fastcc {REAL} @rare.{op}({typed})")
        match op:
            case "var":
                raise KeyError(f"{node.data} is read before it is set")
            case "and" | "or":
                return self.put(f"{op} {MASK} {args[0]}, {args[1]}")
            case "not":
                return self.put(f"xor {MASK} {args[0]}, {ALL_LANES}")
            case "neg":
                return self.put(f"fneg {typed}")
            case "isnan":
                return self.put(f"fcmp uno {REAL} {args[0]}, zeroinitializer")
            case "number":
                return self._select(args[0], reals(1), "zeroinitializer")
            case "select":
                return self._select(*args)
            case "min" | "max":
                return self._extreme(node, *args)
            case "pow" if node.args[1].value == 2:
                return self.put(f"fmul {REAL} {args[0]}, {args[0]}")
            case "pow" if node.args[1].value == 0.5:
                return self.put(f"call {REAL} @llvm.sqrt.v{LANES}f64({REAL} {args[0]})")
            case "lookup":
                return self._lookup(node)
            case "mod":
                return self.value(_remainder(*node.args))
        assert self._linkage is not None
        self._linkage.foreign[op] = len(args)
        return self.put(f"call fastcc {REAL} @each.{op}({typed})")

    def _select(self, mask: str, chosen: str, otherwise: str) -> str:
        return self.put(f"select {MASK} {mask}, {REAL} {chosen}, {REAL} {otherwise}")

    def _is_count(self, node: Expr) -> bool:
        return node in self.counts or (node.op == "add" and node.args[0] in self.counts and node.args[1].value == 1)

    def _extreme(self, node: Expr, first: str, second: str) -> str:
        """As in NumPy, an undefined argument makes the result undefined. Beside a number, one comparison does that."""
        order = "lt" if node.op == "min" else "gt"
        is_defined = [self._is_count(arg) or (arg.known and not math.isnan(float(arg))) for arg in node.args]
        if is_defined[1]:
            first, second = second, first
        extreme = self._select(self.put(f"fcmp o{order} {REAL} {first}, {second}"), first, second)
        if any(is_defined):
            return extreme
        return self._select(self.put(f"fcmp uno {REAL} {first}, zeroinitializer"), first, extreme)

    def _is_uniform(self, *roots: Expr) -> bool:
        return bool(self._uniform) and self._uniform.issuperset(variables(*roots))

    def _lookup(self, node: Expr) -> str:
        assert self._linkage is not None
        table = node.data
        sizes = [1 if index.known else size for index, size in zip(node.args, table.values.shape, strict=True)]
        is_uniform = self._is_uniform(*node.args)
        if math.prod(sizes) <= _BLEND_UP_TO and not is_uniform:
            return self.value(_as_selects(table, node.args))
        flat = self.value(_flat_position(table, node.args))
        position = self._linkage.section(node)
        base = self.put(f"load ptr, ptr {self.put(f'getelementptr ptr, ptr %tables, i64 {position}')}")
        offsets = self.put(f"fptosi {REAL} {flat} to <{LANES} x i32>")
        if is_uniform:
            offset = self.put(f"extractelement <{LANES} x i32> {offsets}, i64 0")
            return self.splat(
                self.put(f"load double, ptr {self.put(f'getelementptr double, ptr {base}, i32 {offset}')}")
            )
        return self.put(f"call fastcc {REAL} @rare.gather(ptr {base}, <{LANES} x i32> {offsets})")

    def block(self, statements: Block, mask: str) -> None:
        """`mask` holds the lanes that have a path to work on."""
        for statement in statements:
            if isinstance(statement, Assign):
                self.values[statement.target] = self.value(statement.value)
                self.counts.update([statement.target] * self._is_count(statement.value))
                is_uniform = statement.value.known or statement.value in self._uniform
                self._uniform.update([statement.target] * is_uniform)
            elif isinstance(statement, Load):
                self.values[statement.target] = self._load(statement, mask)
            elif isinstance(statement, Store):
                self._store(statement, self._both(mask, statement.guard))
            elif isinstance(statement, Noise) and statement.kind == "path":
                self.values[statement.target] = self.put(f"sitofp {WORD} {self.paths} to {REAL}")
            elif isinstance(statement, Noise):
                args = [f"{MASK} {self._both(mask, statement.guard)}"] if statement.args else []
                args += [f"{REAL} {self.value(arg)}" for arg in with_set_up(statement.kind, statement.args)]
                call = f"call fastcc {REAL} @rare.{statement.kind}({', '.join(['ptr %context', *args])})"
                self.values[statement.target] = self.put(call)
            elif isinstance(statement, Check):
                self._check(statement, mask)
            else:
                assert isinstance(statement, Loop)
                self._loop(statement, mask)

    def _load(self, load: Load, mask: str) -> str:
        if (address := self._abreast(load)) is not None:
            return self.put(f"load {REAL}, ptr {address}, align 8")
        return self.put(f"call fastcc {REAL} @rare.gather({self._cells(load, mask)})")

    def _store(self, store: Store, mask: str) -> None:
        value = self.value(store.value)
        if (address := self._abreast(store)) is not None:
            value = self._select(mask, value, self.put(f"load {REAL}, ptr {address}, align 8"))
            self.lines.append(f"store {REAL} {value}, ptr {address}, align 8")
        else:
            self.lines.append(f"call fastcc void @rare.scatter({self._cells(store, mask)}, {REAL} {value})")

    def _space(self, space: str) -> str:
        return self.put(f"load ptr, ptr {self.put(f'getelementptr i64, ptr %context, i64 {SPACE_AT[space]}')}")

    def _abreast(self, access: Load | Store) -> str | None:
        """The address of the lanes' cells, if they lie side by side: the same element of neighbouring paths."""
        if access.space != ARRAYS or not self.paths or not self._is_uniform(*access.cell.args[1:]):
            return None
        first = self.put(f"fptosi double {self.put(f'extractelement {REAL} {self.value(access.cell)}, i64 0')} to i64")
        return self.put(f"getelementptr double, ptr {self._space(ARRAYS)}, i64 {first}")

    def _cells(self, access: Load | Store, mask: str) -> str:
        """The space and offsets into it, as arguments. A lane outside the mask gets the scratch cell."""
        safe = self._select(mask, self.value(access.cell), "zeroinitializer")
        return (
            f"ptr {self._space(access.space)}, <{LANES} x i32> {self.put(f'fptosi {REAL} {safe} to <{LANES} x i32>')}"
        )

    def _both(self, mask: str, condition: Expr) -> str:
        return self.put(f"and {MASK} {mask}, {self.value(condition)}")

    def _check(self, check: Check, mask: str) -> None:
        assert self._linkage is not None
        self._linkage.checks.append(check)
        failed = self._both(mask, check.failed)
        fault, sound = self.label("fault"), self.label("sound")
        self.lines += [f"br i1 {self.any_lane(failed)}, label %{fault}, label %{sound}, !prof !0", f"{fault}:"]
        self.values = self.values.new_child()
        for position, value in enumerate(check.values):
            arguments = f"ptr %context, i64 {FAULT_VALUES + position}, {MASK} {failed}, {REAL} {self.value(value)}"
            self.lines.append(f"call fastcc void @rare.record({arguments})")
        self.values = self.values.parents
        self.lines += [f"ret i64 {len(self._linkage.checks)}", f"{sound}:"]

    def _hoist(self, loop: Loop) -> None:
        """Computes beforehand what is the same in every turn."""
        roots = [*expressions(loop.body), *(each.next for each in loop.carried)]
        varying = dependents(roots, {var for each in flatten([loop]) for var in each.writes()})
        for node in postorder(roots, lambda node: is_known(node) or node not in varying):
            if node.args and not node.known and node not in varying:
                self.value(node)

    def _loop(self, loop: Loop, mask: str) -> None:
        if loop.turns:
            self._hoist(loop)
        cells = {each.var: self.allocate(REAL) for each in loop.carried}
        turn, still_going = self.allocate("double"), self.allocate(MASK)
        stores = [f"store {REAL} {self.value(each.initial)}, ptr {cells[each.var]}" for each in loop.carried]
        head, body, end = map(self.label, ("head", "body", "end"))
        self.lines += [*stores, f"store double 0.0, ptr {turn}", f"store {MASK} {mask}, ptr {still_going}"]
        self.lines += [f"br label %{head}", f"{head}:"]
        for var, cell in cells.items():
            self.values[var] = self.put(f"load {REAL}, ptr {cell}")
        index = self.put(f"load double, ptr {turn}")
        self._uniform.add(loop.index)
        self.values = self.values.new_child({loop.index: self.splat(index)})
        going = self._both(self.put(f"load {MASK}, ptr {still_going}"), loop.going)
        self.lines += [f"br i1 {self.any_lane(going)}, label %{body}, label %{end}", f"{body}:"]
        if self._linkage is not None:
            self.return_if_halted()
        self.block(loop.body, going)
        for each in loop.carried:
            updated = self._select(going, self.value(each.next), self.values[each.var])
            self.lines.append(f"store {REAL} {updated}, ptr {cells[each.var]}")
        self.lines.append(f"store double {self.put(f'fadd double {index}, 1.0')}, ptr {turn}")
        self.lines += [f"store {MASK} {going}, ptr {still_going}", f"br label %{head}", f"{end}:"]
        self.values = self.values.parents

    def function(self, head: str) -> str:
        return "\n".join([f"{head} {{", "entry:", *self.allocations, *self.lines, "}"])
