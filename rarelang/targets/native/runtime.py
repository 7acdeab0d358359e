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
from rarelang.targets.native import elementary, lanes, stocks, variates
from rarelang.targets.native.emitter import BITS, MASK, REAL, WORD, Emitter, reals, words
from rarelang.targets.native.layout import STOCKED

_INLINE_UP_TO = 12  # calls of one function; more would slow the compiler down for little gain

_INLINE_TINY_UP_TO = 100
_LANE_BY_LANE = ("gather", "scatter")  # inlined, they take a third of the time to build a kernel of scouts
_FORMULAS: dict[str, Callable[..., Expr]] = {
    "log": elementary.vector_log,
    "exp": elementary.vector_exp,
    "log1p": elementary.vector_log1p,
    "expm1": elementary.vector_expm1,
    "ndtr": elementary.vector_normal_cdf,
    "log_ndtr": elementary.vector_log_normal_cdf,
    "ndtri_exp": elementary.vector_normal_quantile_of_log,
}
_SAMPLERS: dict[str, Callable[..., Expr]] = {name: getattr(variates, name) for name in ("gamma", "poisson", "binomial")}


def _bits(value: float) -> int:
    return struct.unpack("q", struct.pack("d", value))[0]


def _head(name: str, parameters: str, returns: str = REAL) -> str:
    return f"define internal fastcc {returns} @rare.{name}({parameters}) ATTRIBUTES"


def _gather() -> str:
    """Lane by lane, which is quicker than the processor's own gather. Tables read at one position share the offsets."""
    code, entries = Emitter(None), "poison"
    for lane in range(LANES):
        offset = code.put(f"zext i32 {code.put(f'extractelement <{LANES} x i32> %offsets, i64 {lane}')} to i64")
        entry = code.put(f"load double, ptr {code.put(f'getelementptr double, ptr %base, i64 {offset}')}")
        entries = code.put(f"insertelement {REAL} {entries}, double {entry}, i64 {lane}")
    code.lines.append(f"ret {REAL} {entries}")
    return code.function(_head("gather", f"ptr %base, <{LANES} x i32> %offsets"))


def _scatter() -> str:
    code = Emitter(None)
    for lane in range(LANES):
        offset = code.put(f"zext i32 {code.put(f'extractelement <{LANES} x i32> %offsets, i64 {lane}')} to i64")
        value = code.put(f"extractelement {REAL} %values, i64 {lane}")
        code.lines.append(f"store double {value}, ptr {code.put(f'getelementptr double, ptr %base, i64 {offset}')}")
    code.lines.append("ret void")
    return code.function(_head("scatter", f"ptr %base, <{LANES} x i32> %offsets, {REAL} %values", "void"))


# Shifting the bits by this much puts the mantissa between the roots of 1/2 and 2.
_CENTRING = _bits(1.0) - _bits(0.5**0.5)

_BY_HAND = {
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
    "gather": _gather(),
    "scatter": _scatter(),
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
}

_DECLARATIONS = "\n".join(
    [
        *(f"declare {REAL} @llvm.{name}.v{LANES}f64({REAL})" for name in ("fabs", "sqrt", "floor", "ceil", "rint")),
        f"declare {REAL} @llvm.fmuladd.v{LANES}f64({REAL}, {REAL}, {REAL})",
        f"declare {WORD} @llvm.fshl.v{LANES}i64({WORD}, {WORD}, {WORD})",
        f"declare {BITS} @llvm.cttz.{BITS}({BITS}, i1)",
        "declare i64 @llvm.cttz.i64(i64, i1)",
        "declare i64 @llvm.ctpop.i64(i64)",
        '!0 = !{!"branch_weights", i32 1, i32 100000}',
    ]
)


@functools.cache
def _definition(name: str) -> str:
    if name in _BY_HAND:
        return _BY_HAND[name]
    if name in STOCKED:
        return stocks.taker(name, _head(name, "ptr %context"))
    emitter, code = Emitter(None), Builder()
    function = _FORMULAS.get(name) or functools.partial(_SAMPLERS[name], code)
    args = {variable(parameter): f"%{parameter}" for parameter in inspect.signature(function).parameters}
    emitter.values.update(args)
    result = function(*args)
    emitter.block(code.block, "%mask")
    emitter.lines.append(f"ret {REAL} {emitter.value(result)}")
    leading = [] if name in _FORMULAS else ["ptr %context", f"{MASK} %mask"]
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


def with_runtime(text: str, *, is_brief: bool = False) -> str:
    calls: dict[str, int] = {}
    pending = [text]
    while pending:
        for name in re.findall(r"call fastcc [^@\n]*@rare\.(\w+)", pending.pop()):
            calls[name] = calls.get(name, 0) + 1
            if calls[name] == 1:
                pending.append(_definition(name))
    definitions = []
    for name, count in calls.items():
        is_tiny, is_large = name in _BY_HAND and not (is_brief and name in _LANE_BY_LANE), name in _SAMPLERS
        inline = (is_tiny and count <= _INLINE_TINY_UP_TO) or count <= (1 if is_large else _INLINE_UP_TO)
        definitions.append(_definition(name).replace("ATTRIBUTES", "alwaysinline" if inline else "noinline"))
    return "\n".join([text, *definitions, _DECLARATIONS])


def shared_in(text: str) -> list[str]:
    """The functions that a module calls and does not hold. They are the same for all kernels, so are built once."""
    return re.findall(r"declare \w+ @shared\.(\w+)", text)


@functools.cache
def shared_module(name: str) -> str:
    return with_runtime(lanes.REFILL if name == "refill" else stocks.filler(name.removeprefix("fill_")))
