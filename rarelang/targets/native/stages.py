"""The three functions of a kernel. Each returns 0, `HALTED`, or the number of the check that failed."""

from __future__ import annotations

from rarelang.ir.expr import Expr
from rarelang.ir.graph import variables
from rarelang.ir.statements import expressions
from rarelang.kernel.kernel import Kernel, Stage
from rarelang.targets.executable import LANES
from rarelang.targets.native import runtime
from rarelang.targets.native.emitter import BITS, MASK, REAL, WORD, Emitter, Linkage, words

_PARAMETERS = (
    "ptr noalias %columns, i64 %stride, i64 %count, ptr noalias readonly %data, ptr noalias readonly %tables, "
    "ptr noalias %context, double %limit"
)


def module_text(kernel: Kernel, linkage: Linkage) -> str:
    rows = {var: row for row, var in enumerate(kernel.columns)}
    assert (rows[kernel.steps], rows[kernel.going]) == (0, 1), "the runtime looks for them there"
    functions = [_once(name, getattr(kernel, name), rows, linkage) for name in ("start", "finish")]
    functions.append(
        _repeated(kernel, rows, linkage) if kernel.step.results else _once("step", kernel.step, rows, linkage)
    )
    functions += [runtime.lane_by_lane(op, arity) for op, arity in linkage.foreign.items()]
    return runtime.with_runtime("\n".join(functions))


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
    """Steps all lanes together. A lane whose path ends takes the next path at once, so the lanes stay full."""
    code, stage, size = Emitter(linkage), kernel.step, len(kernel.start.results)
    lanes, owners, cursor = code.allocate(f"[{size} x {REAL}]"), code.allocate(WORD), code.allocate("i64")
    cells = {var: code.put(f"getelementptr {REAL}, ptr {lanes}, i64 {rows[var]}") for var in kernel.start.results}
    code.lines += [f"store {WORD} {words(-1)}, ptr {owners}", f"store i64 0, ptr {cursor}", "br label %refill"]
    code.lines += [
        "refill:",
        f"%finished = phi {BITS} [-1, %entry], [%ending, %latch]",
        f"%before = phi {BITS} [0, %entry], [%active, %latch]",
        f"%active = call fastcc {BITS} @rare.refill(ptr {lanes}, ptr {owners}, ptr {cursor}, ptr %columns, i64 {size}, "
        f"i64 %stride, i64 %count, double %limit, {BITS} %finished, {BITS} %before)",
        f"%mask = bitcast {BITS} %active to {MASK}",
        f"%idle = icmp eq {BITS} %active, 0",
        "br i1 %idle, label %exit, label %advance",
        "advance:",
    ]
    code.return_if_halted()
    for var in _inputs(stage, rows):
        code.values[var] = code.put(f"load {REAL}, ptr {cells[var]}")
    code.block(stage.body, "%mask")
    results = {var: code.value(value) for var, value in stage.results.items()}
    code.lines += [f"store {REAL} {value}, ptr {cells[var]}" for var, value in results.items()]
    decided = code.put(f"fcmp ole {REAL} {results[kernel.going]}, zeroinitializer")
    too_long = code.put(f"fcmp oge {REAL} {results[kernel.steps]}, {code.splat('%limit')}")
    over = code.put(f"bitcast {MASK} {code.put(f'or {MASK} {decided}, {too_long}')} to {BITS}")
    code.lines += ["br label %latch", "latch:", f"%ending = and {BITS} {over}, %active"]
    code.lines += [f"%some = icmp ne {BITS} %ending, 0", "br i1 %some, label %refill, label %advance"]
    code.lines += ["exit:", "ret i64 0"]
    return code.function(f"define i64 @step({_PARAMETERS})")
