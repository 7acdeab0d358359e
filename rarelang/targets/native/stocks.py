"""Uniform, exponential and normal variates, made ahead in bulk.

One variate is a long chain of dependent operations, which would stall a step. Short passes over a stock overlap well.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from rarelang.ir.expr import Expr, variable
from rarelang.targets.executable import LANES
from rarelang.targets.native import elementary, variates
from rarelang.targets.native.emitter import REAL, WORD, Emitter, reals, words
from rarelang.targets.native.layout import STOCK, STOCK_LEFT, STOCK_START

# SFC64 in each lane. All 64 bits go into the conversion, so a value near 0 keeps its precision.
_UNIFORMS = f"""define internal fastcc void @uniforms(ptr noalias %state, ptr noalias %out, i64 %count) alwaysinline {{
  entry:
    %pb = getelementptr {WORD}, ptr %state, i64 1
    %pc = getelementptr {WORD}, ptr %state, i64 2
    %pn = getelementptr {WORD}, ptr %state, i64 3
    %a0 = load {WORD}, ptr %state
    %b0 = load {WORD}, ptr %pb
    %c0 = load {WORD}, ptr %pc
    %n0 = load {WORD}, ptr %pn
    br label %turn
  turn:
    %i = phi i64 [0, %entry], [%i2, %turn]
    %a = phi {WORD} [%a0, %entry], [%a2, %turn]
    %b = phi {WORD} [%b0, %entry], [%b2, %turn]
    %c = phi {WORD} [%c0, %entry], [%c2, %turn]
    %n = phi {WORD} [%n0, %entry], [%n2, %turn]
    %ab = add {WORD} %a, %b
    %bits = add {WORD} %ab, %n
    %n2 = add {WORD} %n, {words(1)}
    %b11 = lshr {WORD} %b, {words(11)}
    %a2 = xor {WORD} %b, %b11
    %c3 = shl {WORD} %c, {words(3)}
    %b2 = add {WORD} %c, %c3
    %turned = call {WORD} @llvm.fshl.v{LANES}i64({WORD} %c, {WORD} %c, {WORD} {words(24)})
    %c2 = add {WORD} %turned, %bits
    %odd = or {WORD} %bits, {words(1)}
    %real = uitofp {WORD} %odd to {REAL}
    %u = fmul {REAL} %real, {reals(2.0**-64 * (1 - 2.0**-53))}
    %place = getelementptr {REAL}, ptr %out, i64 %i
    store {REAL} %u, ptr %place
    %i2 = add i64 %i, 1
    %more = icmp ult i64 %i2, %count
    br i1 %more, label %turn, label %exit
  exit:
    store {WORD} %a2, ptr %state
    store {WORD} %b2, ptr %pb
    store {WORD} %c2, ptr %pc
    store {WORD} %n2, ptr %pn
    ret void
}}"""


def _pass(code: Emitter, size: int, starts: Sequence[int], formula: Callable[..., Sequence[Expr]]) -> None:
    """Replaces `size` vectors from each of `starts` by the formula's values."""
    before, turn, after = map(code.label, ("before", "turn", "after"))
    code.lines += [f"br label %{before}", f"{before}:", f"br label %{turn}", f"{turn}:"]
    index = code.put(f"phi i64 [0, %{before}], [%{turn}.next, %{turn}]")
    places = [code.put(f"getelementptr {REAL}, ptr %stock, i64 {code.put(f'add i64 {index}, {at}')}") for at in starts]
    inputs = [variable("input") for _ in starts]
    code.values.update({var: code.put(f"load {REAL}, ptr {place}") for var, place in zip(inputs, places, strict=True)})
    for value, place in zip(formula(*inputs), places, strict=True):
        code.lines.append(f"store {REAL} {code.value(value)}, ptr {place}")
    code.lines.append(f"%{turn}.next = add i64 {index}, 1")
    more = code.put(f"icmp ult i64 %{turn}.next, {size}")
    code.lines += [f"br i1 {more}, label %{turn}, label %{after}", f"{after}:"]


def filler(kind: str) -> str:
    code, half = Emitter(None), STOCK // 2
    code.lines.append(f"%stock = getelementptr i64, ptr %context, i64 {STOCK_START[kind]}")
    code.lines.append(f"call fastcc void @uniforms(ptr %context, ptr %stock, i64 {STOCK})")
    if kind != "uniform":
        _pass(code, half if kind == "normal" else STOCK, [0], lambda u: [elementary.minus_log(u)])
    if kind == "normal":
        _pass(code, half, [0, half], variates.normal_pair)
    code.lines.append("ret void")
    return _UNIFORMS + "\n" + code.function(f"define void @shared.fill_{kind}(ptr noalias %context)")


def taker(kind: str, head: str) -> str:
    return f"""declare void @shared.fill_{kind}(ptr)
    {head} {{
      entry:
        %counter = getelementptr i64, ptr %context, i64 {STOCK_LEFT[kind]}
        %left = load i64, ptr %counter
        %empty = icmp eq i64 %left, 0
        br i1 %empty, label %fill, label %take, !prof !0
      fill:
        call void @shared.fill_{kind}(ptr %context)
        br label %take
      take:
        %held = phi i64 [%left, %entry], [{STOCK}, %fill]
        %last = sub i64 %held, 1
        store i64 %last, ptr %counter
        %stock = getelementptr i64, ptr %context, i64 {STOCK_START[kind]}
        %place = getelementptr {REAL}, ptr %stock, i64 %last
        %value = load {REAL}, ptr %place
        ret {REAL} %value
    }}"""
