"""The functions that kernels call, as LLVM text. A module gets only those that it uses."""

from __future__ import annotations

import functools
import inspect
import re
import struct
from collections.abc import Callable

from rarelang.ir.expr import Expr, variable
from rarelang.ir.statements import Builder
from rarelang.targets.executable import LANES
from rarelang.targets.native import elementary, variates
from rarelang.targets.native.emitter import (
    ALL_LANES,
    BITS,
    HAS_SPARE,
    MASK,
    REAL,
    SPARE_NORMAL,
    WORD,
    Emitter,
    reals,
    words,
)

_INLINE_UP_TO = 12  # calls of one function; more would slow the compiler down for little gain

_FORMULAS: dict[str, Callable[..., Expr]] = {
    "log": elementary.vector_log,
    "exp": elementary.vector_exp,
    "log1p": elementary.vector_log1p,
    "expm1": elementary.vector_expm1,
    "log_positive": elementary.log_positive,
}
_SAMPLERS: dict[str, Callable[..., Expr]] = {
    name: getattr(variates, name) for name in ("exponential", "gamma", "poisson", "binomial")
}


def _bits(value: float) -> int:
    return struct.unpack("q", struct.pack("d", value))[0]


def _head(name: str, parameters: str, returns: str = REAL) -> str:
    return f"define internal fastcc {returns} @rare.{name}({parameters}) ATTRIBUTES"


# Shifting the bits by this much puts the mantissa between the roots of 1/2 and 2.
_CENTRING = _bits(1.0) - _bits(0.5**0.5)

_BY_HAND = {
    # SFC64 in each lane. All 64 bits go into the conversion, so a value near 0 keeps its precision.
    "uniform": f"""{_head("uniform", "ptr %context")} {{
        %pb = getelementptr {WORD}, ptr %context, i64 1
        %pc = getelementptr {WORD}, ptr %context, i64 2
        %pn = getelementptr {WORD}, ptr %context, i64 3
        %a = load {WORD}, ptr %context
        %b = load {WORD}, ptr %pb
        %c = load {WORD}, ptr %pc
        %n = load {WORD}, ptr %pn
        %ab = add {WORD} %a, %b
        %bits = add {WORD} %ab, %n
        %n2 = add {WORD} %n, {words(1)}
        %b11 = lshr {WORD} %b, {words(11)}
        %a2 = xor {WORD} %b, %b11
        %c3 = shl {WORD} %c, {words(3)}
        %b2 = add {WORD} %c, %c3
        %turned = call {WORD} @llvm.fshl.v{LANES}i64({WORD} %c, {WORD} %c, {WORD} {words(24)})
        %c2 = add {WORD} %turned, %bits
        store {WORD} %a2, ptr %context
        store {WORD} %b2, ptr %pb
        store {WORD} %c2, ptr %pc
        store {WORD} %n2, ptr %pn
        %odd = or {WORD} %bits, {words(1)}
        %real = uitofp {WORD} %odd to {REAL}
        %u = fmul {REAL} %real, {reals(2.0**-64 * (1 - 2.0**-53))}
        ret {REAL} %u
    }}""",
    "exponent_of": f"""{_head("exponent_of", f"{REAL} %x")} {{
        %bits = bitcast {REAL} %x to {WORD}
        %centred = add {WORD} %bits, {words(_CENTRING)}
        %field = lshr {WORD} %centred, {words(52)}
        %placed = or {WORD} %field, {words(_bits(2.0**52))}
        %real = bitcast {WORD} %placed to {REAL}
        %k = fsub {REAL} %real, {reals(2.0**52 + 1023)}
        ret {REAL} %k
    }}""",
    "mantissa_of": f"""{_head("mantissa_of", f"{REAL} %x")} {{
        %bits = bitcast {REAL} %x to {WORD}
        %centred = add {WORD} %bits, {words(_CENTRING)}
        %field = and {WORD} %centred, {words(2**52 - 1)}
        %placed = add {WORD} %field, {words(_bits(0.5**0.5))}
        %m = bitcast {WORD} %placed to {REAL}
        ret {REAL} %m
    }}""",
    "power_of_two": f"""{_head("power_of_two", f"{REAL} %k")} {{
        %placed = fadd {REAL} %k, {reals(2.0**52 + 1023)}
        %bits = bitcast {REAL} %placed to {WORD}
        %field = shl {WORD} %bits, {words(52)}
        %power = bitcast {WORD} %field to {REAL}
        ret {REAL} %power
    }}""",
    "gather": f"""{_head("gather", f"ptr %base, <{LANES} x i32> %offsets")} {{
        %addresses = getelementptr double, ptr %base, <{LANES} x i32> %offsets
        %entries = call {REAL} @llvm.masked.gather.v{LANES}f64.v{LANES}p0(
            <{LANES} x ptr> %addresses, i32 8, {MASK} {ALL_LANES}, {REAL} poison)
        ret {REAL} %entries
    }}""",
    # Keeps a value of the first lane that failed a check.
    "record": f"""define internal fastcc void @rare.record(
            ptr %context, i64 %slot, {MASK} %failed, {REAL} %values) cold noinline {{
        %bits = bitcast {MASK} %failed to {BITS}
        %lane = call {BITS} @llvm.cttz.{BITS}({BITS} %bits, i1 true)
        %value = extractelement {REAL} %values, {BITS} %lane
        %address = getelementptr double, ptr %context, i64 %slot
        store double %value, ptr %address
        ret void
    }}""",
    # Puts the path of each finished lane back in its column, and gives the lane the next path that has steps to
    # make. Returns the lanes that now have a path. Row 0 holds the steps made, and row 1 whether the path goes on.
    "refill": f"""define internal fastcc {BITS} @rare.refill(ptr %lanes, ptr %owners, ptr %cursor, ptr %columns,
            i64 %rows, i64 %stride, i64 %count, double %limit, {BITS} %finished, {BITS} %active) noinline {{
      entry:
        br label %lane
      lane:
        %todo = phi {BITS} [%finished, %entry], [%rest, %done]
        %busy = phi {BITS} [%active, %entry], [%busy2, %done]
        %index = call {BITS} @llvm.cttz.{BITS}({BITS} %todo, i1 true)
        %bit = shl {BITS} 1, %index
        %rest = xor {BITS} %todo, %bit
        %i = zext {BITS} %index to i64
        %owner = getelementptr i64, ptr %owners, i64 %i
        %old = load i64, ptr %owner
        %begin = load i64, ptr %cursor
        br label %seek
      seek:
        %new = phi i64 [%begin, %lane], [%after, %inspect]
        %found = icmp slt i64 %new, %count
        br i1 %found, label %inspect, label %swap
      inspect:
        %after = add i64 %new, 1
        store i64 %after, ptr %cursor
        %psteps = getelementptr double, ptr %columns, i64 %new
        %pgoing = getelementptr double, ptr %psteps, i64 %stride
        %steps = load double, ptr %psteps
        %going = load double, ptr %pgoing
        %young = fcmp olt double %steps, %limit
        %open = fcmp ogt double %going, 0.0
        %wanted = and i1 %young, %open
        br i1 %wanted, label %swap, label %seek
      swap:
        %had = icmp sge i64 %old, 0
        %source = select i1 %found, i64 %new, i64 0
        store i64 %new, ptr %owner
        br label %row
      row:
        %r = phi i64 [0, %swap], [%r2, %take]
        %scaled = mul i64 %r, {LANES}
        %place = add i64 %scaled, %i
        %cell = getelementptr double, ptr %lanes, i64 %place
        %offset = mul i64 %r, %stride
        %column = getelementptr double, ptr %columns, i64 %offset
        br i1 %had, label %give, label %take
      give:
        %home = getelementptr double, ptr %column, i64 %old
        %leaving = load double, ptr %cell
        store double %leaving, ptr %home
        br label %take
      take:
        %from = getelementptr double, ptr %column, i64 %source
        %coming = load double, ptr %from
        store double %coming, ptr %cell
        %r2 = add i64 %r, 1
        %more = icmp slt i64 %r2, %rows
        br i1 %more, label %row, label %done
      done:
        %others = xor {BITS} %bit, -1
        %idle = and {BITS} %busy, %others
        %working = or {BITS} %busy, %bit
        %busy2 = select i1 %found, {BITS} %working, {BITS} %idle
        %again = icmp ne {BITS} %rest, 0
        br i1 %again, label %lane, label %exit
      exit:
        ret {BITS} %busy2
    }}""",
}

_DECLARATIONS = "\n".join(
    [
        *(f"declare {REAL} @llvm.{name}.v{LANES}f64({REAL})" for name in ("fabs", "sqrt", "floor", "ceil", "rint")),
        f"declare {REAL} @llvm.fmuladd.v{LANES}f64({REAL}, {REAL}, {REAL})",
        f"declare {WORD} @llvm.fshl.v{LANES}i64({WORD}, {WORD}, {WORD})",
        f"declare {BITS} @llvm.cttz.{BITS}({BITS}, i1)",
        f"declare {REAL} @llvm.masked.gather.v{LANES}f64.v{LANES}p0(<{LANES} x ptr>, i32, {MASK}, {REAL})",
        '!0 = !{!"branch_weights", i32 1, i32 100000}',
    ]
)


def _normal() -> str:
    """Variates come in pairs, and the second waits in the context for the next call."""
    emitter, code = Emitter(None), Builder()
    first, second = variates.normal_pair(code)
    spare, flag = (emitter.put(f"getelementptr i64, ptr %context, i64 {slot}") for slot in (SPARE_NORMAL, HAS_SPARE))
    has_spare = emitter.put(f"load i64, ptr {flag}")
    emitter.lines.append(f"store i64 {emitter.put(f'xor i64 {has_spare}, 1')}, ptr {flag}")
    emitter.lines += [f"br i1 {emitter.put(f'icmp ne i64 {has_spare}, 0')}, label %spare, label %fresh", "spare:"]
    emitter.lines += [f"ret {REAL} {emitter.put(f'load {REAL}, ptr {spare}')}", "fresh:"]
    emitter.block(code.block, ALL_LANES)
    emitter.lines += [f"store {REAL} {emitter.value(second)}, ptr {spare}", f"ret {REAL} {emitter.value(first)}"]
    return emitter.function(_head("normal", "ptr %context"))


@functools.cache
def _definition(name: str) -> str:
    if name in _BY_HAND:
        return _BY_HAND[name]
    if name == "normal":
        return _normal()
    emitter, code = Emitter(None), Builder()
    function = _FORMULAS.get(name) or functools.partial(_SAMPLERS[name], code)
    args = {variable(parameter): f"%{parameter}" for parameter in inspect.signature(function).parameters}
    emitter.values.update(args)
    result = function(*args)
    emitter.block(code.block, "%mask")
    emitter.lines.append(f"ret {REAL} {emitter.value(result)}")
    leading = [] if name in _FORMULAS else ["ptr %context", f"{MASK} %mask"][: 1 + bool(args)]
    return emitter.function(_head(name, ", ".join([*leading, *(f"{REAL} {arg}" for arg in args.values())])))


def lane_by_lane(op: str, arity: int) -> str:
    """A vector function that calls the scalar one, `foreign.op`, on each lane."""
    emitter, result = Emitter(None), "poison"
    for lane in range(LANES):
        scalars = [emitter.put(f"extractelement {REAL} %x{position}, i64 {lane}") for position in range(arity)]
        # Functions from Cython take one more argument, which those of the C library ignore.
        value = emitter.put(f"call double @foreign.{op}({', '.join(f'double {each}' for each in scalars)}, i32 1)")
        result = emitter.put(f"insertelement {REAL} {result}, double {value}, i64 {lane}")
    emitter.lines.append(f"ret {REAL} {result}")
    parameters = ", ".join(f"{REAL} %x{position}" for position in range(arity))
    wrapper = emitter.function(f"define internal fastcc {REAL} @each.{op}({parameters}) noinline nounwind memory(none)")
    return f"declare double @foreign.{op}({'double, ' * arity}i32)\n{wrapper}"


def with_runtime(text: str) -> str:
    calls: dict[str, int] = {}
    pending = [text]
    while pending:
        for name in re.findall(r"call fastcc [^@\n]*@rare\.(\w+)", pending.pop()):
            calls[name] = calls.get(name, 0) + 1
            if calls[name] == 1:
                pending.append(_definition(name))
    definitions = []
    for name, count in calls.items():
        is_tiny, is_large = name in _BY_HAND and name != "uniform", name in ("gamma", "poisson", "binomial")
        inline = is_tiny or count <= (1 if is_large else _INLINE_UP_TO)
        definitions.append(_definition(name).replace("ATTRIBUTES", "alwaysinline" if inline else "noinline"))
    return "\n".join([text, *definitions, _DECLARATIONS])
