"""Keeps the lanes full. Up to 64 paths are under way, in groups of one vector each, with a bit for each in a mask.

Row 0 of a path holds the steps made, and row 1 whether it goes on.
"""

from rarelang.targets.executable import LANES
from rarelang.targets.native.emitter import BITS, MASK, REAL, WORD

MOST_GROUPS = 64 // LANES
_FULL = 2**LANES - 1
_COUNTING = f"<{', '.join(f'i64 {lane}' for lane in range(LANES))}>"

SIGNATURE = (
    "i64 @shared.refill(ptr noalias %lanes, ptr noalias %owners, ptr noalias %cursor, ptr noalias %columns, "
    "i64 %rows, i64 %stride, i64 %count, double %limit, i64 %finished, i64 %active)"
)


def _splat(name: str, kind: str, scalar: str) -> str:
    vector = f"<{LANES} x {kind}>"
    return f"""%{name}.one = insertelement {vector} poison, {kind} {scalar}, i64 0
    %{name} = shufflevector {vector} %{name}.one, {vector} poison, <{LANES} x i32> zeroinitializer"""


def _exchange(name: str, kind: str, source: str, entered_from: str) -> str:
    """Row by row, the old path goes home and the new one comes in."""
    return f"""{name}:
    %{name}.r = phi i64 [0, %{entered_from}], [%{name}.next, %{name}.take]
    %{name}.cell = getelementptr {REAL}, ptr %slot, i64 %{name}.r
    %{name}.offset = mul i64 %{name}.r, %stride
    %{name}.column = getelementptr double, ptr %columns, i64 %{name}.offset
    br i1 %had, label %{name}.give, label %{name}.take
  {name}.give:
    %{name}.home = getelementptr double, ptr %{name}.column, i64 %old
    %{name}.leaving = load {kind}, ptr %{name}.cell, align 8
    store {kind} %{name}.leaving, ptr %{name}.home, align 8
    br label %{name}.take
  {name}.take:
    %{name}.from = getelementptr double, ptr %{name}.column, i64 {source}
    %{name}.coming = load {kind}, ptr %{name}.from, align 8
    store {kind} %{name}.coming, ptr %{name}.cell, align 8
    %{name}.next = add i64 %{name}.r, 1
    %{name}.more = icmp slt i64 %{name}.next, %rows
    br i1 %{name}.more, label %{name}, label %{name}.done"""


# Puts the path of each finished lane back in its columns, and gives the lane the next path that has steps to make.
# Returns the lanes that now have a path. Where a whole group of neighbours ends at once, or a whole group is empty, it
# moves as vectors.
REFILL = f"""define {SIGNATURE} {{
  entry:
    %first = load i64, ptr %cursor
    br label %lane
  lane:
    %todo = phi i64 [%finished, %entry], [%rest, %done]
    %busy = phi i64 [%active, %entry], [%busy2, %done]
    %begin = phi i64 [%first, %entry], [%end, %done]
    %i = call i64 @llvm.cttz.i64(i64 %todo, i1 true)
    %within = and i64 %i, {LANES - 1}
    %base = sub i64 %i, %within
    %skipped = mul i64 %base, %rows
    %place = add i64 %skipped, %within
    %slot = getelementptr double, ptr %lanes, i64 %place
    %owner = getelementptr i64, ptr %owners, i64 %i
    %old = load i64, ptr %owner
    %bit = shl i64 1, %i
    %held = and i64 %active, %bit
    %had = icmp ne i64 %held, 0
    %group = shl i64 {_FULL}, %base
    %ended = and i64 %todo, %group
    %is_whole = icmp eq i64 %ended, %group
    %beyond = add i64 %begin, {LANES}
    %has_room = icmp sle i64 %beyond, %count
    %holding = and i64 %active, %group
    %like_first = select i1 %had, i64 %group, i64 0
    %is_alike = icmp eq i64 %holding, %like_first
    %is_block = and i1 %is_whole, %is_alike
    %may_move = and i1 %is_block, %has_room
    br i1 %may_move, label %survey, label %seek
  survey:
    %olds = load {WORD}, ptr %owner, align 8
    {_splat("from_old", "i64", "%old")}
    %in_order = add {WORD} %from_old, {_COUNTING}
    %neighbours = icmp eq {WORD} %olds, %in_order
    %tidy = select i1 %had, {MASK} %neighbours, {MASK} splat (i1 true)
    %vsteps.at = getelementptr double, ptr %columns, i64 %begin
    %vgoing.at = getelementptr double, ptr %vsteps.at, i64 %stride
    %vsteps = load {REAL}, ptr %vsteps.at, align 8
    %vgoing = load {REAL}, ptr %vgoing.at, align 8
    {_splat("limits", "double", "%limit")}
    %vyoung = fcmp olt {REAL} %vsteps, %limits
    %vopen = fcmp ogt {REAL} %vgoing, zeroinitializer
    %vwanted = and {MASK} %vyoung, %vopen
    %fitting = and {MASK} %vwanted, %tidy
    %fitting.bits = bitcast {MASK} %fitting to {BITS}
    %all_fit = icmp eq {BITS} %fitting.bits, -1
    br i1 %all_fit, label %vectors, label %seek
  {_exchange("vectors", REAL, "%begin", "survey")}
  vectors.done:
    {_splat("from_new", "i64", "%begin")}
    %news = add {WORD} %from_new, {_COUNTING}
    store {WORD} %news, ptr %owner, align 8
    br label %done
  seek:
    %new = phi i64 [%begin, %lane], [%begin, %survey], [%after, %inspect]
    %after = add i64 %new, 1
    %found = icmp slt i64 %new, %count
    br i1 %found, label %inspect, label %swap
  inspect:
    %steps.at = getelementptr double, ptr %columns, i64 %new
    %going.at = getelementptr double, ptr %steps.at, i64 %stride
    %steps = load double, ptr %steps.at
    %going = load double, ptr %going.at
    %young = fcmp olt double %steps, %limit
    %open = fcmp ogt double %going, 0.0
    %wanted = and i1 %young, %open
    br i1 %wanted, label %swap, label %seek
  swap:
    %source = select i1 %found, i64 %new, i64 0
    store i64 %new, ptr %owner
    br label %scalars
  {_exchange("scalars", "double", "%source", "swap")}
  scalars.done:
    %reached = select i1 %found, i64 %after, i64 %new
    br label %done
  done:
    %served = phi i64 [%group, %vectors.done], [%bit, %scalars.done]
    %is_working = phi i1 [true, %vectors.done], [%found, %scalars.done]
    %end = phi i64 [%beyond, %vectors.done], [%reached, %scalars.done]
    %rest = xor i64 %todo, %served
    %working = or i64 %busy, %served
    %idle = xor i64 %working, %served
    %busy2 = select i1 %is_working, i64 %working, i64 %idle
    %again = icmp ne i64 %rest, 0
    br i1 %again, label %lane, label %exit
  exit:
    store i64 %end, ptr %cursor
    ret i64 %busy2
}}"""
