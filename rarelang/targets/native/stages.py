"""The three functions of a kernel. Each returns 0, `HALTED`, or the number of the check that failed."""

from __future__ import annotations

from rarelang.ir.expr import Expr
from rarelang.ir.graph import variables
from rarelang.ir.statements import expressions
from rarelang.kernel.program import Kernel, Stage
from rarelang.targets.executable import LANES
from rarelang.targets.native import lanes, runtime
from rarelang.targets.native.emitter import BITS, MASK, REAL, WORD, Emitter, Linkage
from rarelang.targets.native.layout import CONTEXT_SLOTS

_FEW_ROWS = 64  # of state, up to which several groups fit in the nearest cache
_PATHS_PER_GROUP = 128  # with fewer, lanes would idle for long while the last paths end
_PARAMETERS = (
    "ptr noalias %columns, i64 %stride, i64 %count, ptr noalias readonly %data, ptr noalias readonly %tables, "
    "ptr noalias %context, double %limit"
)


def module_text(kernel: Kernel, linkage: Linkage, *, is_brief: bool = False) -> str:
    rows = {var: row for row, var in enumerate(kernel.columns)}
    assert (rows[kernel.steps], rows[kernel.going]) == (0, 1), "refill looks for them there"
    functions = [_once(name, getattr(kernel, name), rows, linkage) for name in ("start", "finish")]
    functions.append(
        _repeated(kernel, rows, linkage) if kernel.step.results else _once("step", kernel.step, rows, linkage)
    )
    functions += [runtime.lane_by_lane(op, arity) for op, arity in linkage.foreign.items()]
    return runtime.with_runtime("\n".join(functions), is_brief=is_brief)


def lane_rows(kernel: Kernel) -> int:
    """Of state that is too large for a thread's stack. It follows the context."""
    size = len(kernel.start.results)
    return size if size > _FEW_ROWS else 0


def _inputs(stage: Stage, rows: dict[Expr, int]) -> list[Expr]:
    return [var for var in variables(*expressions(stage.body), *stage.results.values()) if var in rows]


def _once(name: str, stage: Stage, rows: dict[Expr, int], linkage: Linkage) -> str:
    code, head = Emitter(linkage), f"define i64 @{name}({_PARAMETERS})"
    if not stage.body and not stage.results:
        return f"{head} {{ ret i64 0 }}"

    def address(var: Expr) -> str:
        offset = code.put(f"add i64 {code.put(f'mul i64 %stride, {rows[var]}')}, %first")
        return code.put(f"getelementptr double, ptr %columns, i64 {offset}")

    code.lines += ["br label %batch", "batch:", "%first = phi i64 [0, %entry], [%following, %latch]"]
    code.return_if_halted()
    paths = code.put(f"add {WORD} {code.splat('%first', 'i64')}, <{', '.join(f'i64 {lane}' for lane in range(LANES))}>")
    mask = code.put(f"icmp slt {WORD} {paths}, {code.splat('%count', 'i64')}")
    code.paths = paths
    for var in _inputs(stage, rows):
        code.values[var] = code.put(f"load {REAL}, ptr {address(var)}, align 8")
    code.block(stage.body, mask)
    for var, value in stage.results.items():
        code.lines.append(f"store {REAL} {code.value(value)}, ptr {address(var)}, align 8")
    code.lines += ["br label %latch", "latch:", f"%following = add i64 %first, {LANES}"]
    code.lines += ["%more = icmp slt i64 %following, %count", "br i1 %more, label %batch, label %exit"]
    code.lines += ["exit:", "ret i64 0"]
    return code.function(head)


def _repeated(kernel: Kernel, rows: dict[Expr, int], linkage: Linkage) -> str:
    """Makes a step in each group of lanes in turn, which lets the processor overlap them. Then the lanes whose paths
    have ended take the next paths."""
    code, stage, size = Emitter(linkage), kernel.step, len(kernel.start.results)
    most = lanes.MOST_GROUPS if size <= _FEW_ROWS else 1
    owners, cursor = map(code.allocate, (f"[{most} x {WORD}]", "i64"))
    if lane_rows(kernel):
        state = code.put(f"getelementptr i64, ptr %context, i64 {CONTEXT_SLOTS}")
    else:
        state = code.allocate(f"[{most * size} x {REAL}]")
    code.lines += [
        f"%enough = udiv i64 %count, {_PATHS_PER_GROUP}",
        "%is_few = icmp eq i64 %enough, 0",
        "%some = select i1 %is_few, i64 1, i64 %enough",
        f"%is_many = icmp ugt i64 %some, {most}",
        f"%groups = select i1 %is_many, i64 {most}, i64 %some",
        f"%width = mul i64 %groups, {LANES}",
        "%unused = sub i64 64, %width",
        "%every = lshr i64 -1, %unused",
        f"store i64 0, ptr {cursor}",
        "br label %refill",
        "refill:",
        "%finished = phi i64 [%every, %entry], [%due, %sort]",
        "%before = phi i64 [0, %entry], [%active, %sort]",
        "%waits = phi i1 [false, %entry], [%is_stray, %sort]",
        "%offered = select i1 %waits, i64 0, i64 %count",
        f"%active = call i64 @shared.refill(ptr {state}, ptr {owners}, ptr {cursor}, ptr %columns, i64 {size}, "
        "i64 %stride, i64 %offered, double %limit, i64 %finished, i64 %before)",
        "%idle = icmp eq i64 %active, 0",
        "br i1 %idle, label %exit, label %pass",
        "pass:",
    ]
    code.return_if_halted()
    code.lines += [
        "br label %begin",
        "begin:",
        "br label %group",
        "group:",
        "%first = phi i64 [0, %begin], [%following, %latch]",
        "%so_far = phi i64 [0, %begin], [%ended, %latch]",
        "%shifted = lshr i64 %active, %first",
        f"%own = trunc i64 %shifted to {BITS}",
        f"%is_empty = icmp eq {BITS} %own, 0",
        "br i1 %is_empty, label %latch, label %advance, !prof !0",
        "advance:",
        f"%mask = bitcast {BITS} %own to {MASK}",
        f"%skipped = mul i64 %first, {size}",
        f"%cells = getelementptr double, ptr {state}, i64 %skipped",
    ]
    cells = {var: code.put(f"getelementptr {REAL}, ptr %cells, i64 {rows[var]}") for var in kernel.start.results}
    for var in _inputs(stage, rows):
        code.values[var] = code.put(f"load {REAL}, ptr {cells[var]}")
    code.counts.add(kernel.steps)
    code.block(stage.body, "%mask")
    results = {var: code.value(value) for var, value in stage.results.items()}
    code.lines += [f"store {REAL} {value}, ptr {cells[var]}" for var, value in results.items()]
    going = stage.results[kernel.going]
    goes_on = code.value(going.args[0] if going.op == "number" else going > 0)
    is_young = code.put(f"fcmp olt {REAL} {results[kernel.steps]}, {code.splat('%limit')}")
    kept = code.put(f"bitcast {MASK} {code.put(f'and {MASK} {goes_on}, {is_young}')} to {BITS}")
    over = code.put(f"and {BITS} %own, {code.put(f'xor {BITS} {kept}, -1')}")
    code.lines += [
        "br label %stepped",
        "stepped:",
        "br label %latch",
        "latch:",
        f"%over = phi {BITS} [0, %group], [{over}, %stepped]",
        f"%wide = zext {BITS} %over to i64",
        "%placed = shl i64 %wide, %first",
        "%ended = or i64 %so_far, %placed",
        f"%following = add i64 %first, {LANES}",
        "%more = icmp ult i64 %following, %width",
        "br i1 %more, label %group, label %passed",
        "passed:",
        "%any = icmp ne i64 %ended, 0",
        "br i1 %any, label %sort, label %pass",
        # Where nearly all paths end together, the lane of a lone early one waits for them, and so they stay in step.
        "sort:",
        "%staying = xor i64 %active, %ended",
        "%ending = call i64 @llvm.ctpop.i64(i64 %ended)",
        "%working = call i64 @llvm.ctpop.i64(i64 %staying)",
        "%is_lone = icmp eq i64 %ending, 1",
        "%is_busy = icmp ugt i64 %working, 61",
        f"%taken = load i64, ptr {cursor}",
        "%is_stray = and i1 %is_lone, %is_busy",
        "%has_more = icmp slt i64 %taken, %count",
        "%empty = xor i64 %every, %staying",
        "%all_due = select i1 %has_more, i64 %empty, i64 %ended",
        "%due = select i1 %is_stray, i64 %ended, i64 %all_due",
        "br label %refill",
        "exit:",
        "ret i64 0",
    ]
    return f"declare {lanes.SIGNATURE}\n" + code.function(f"define i64 @step({_PARAMETERS})")
