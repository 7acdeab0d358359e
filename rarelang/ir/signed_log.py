"""Evaluates an expression as a sign and a logarithm, so that no step of it overflows or underflows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rarelang.ir.expr import Array, Expr
from rarelang.ir.graph import is_known, postorder
from rarelang.ir.operations import implementation


class Signed(NamedTuple):
    plain: Array  # the ordinary value, which is the more accurate where it is in range
    sign: Array
    log: Array

    @classmethod
    def of(cls, plain: Array) -> Signed:
        return cls(plain, np.sign(plain), np.log(np.abs(plain)))


def signed_log(root: Expr, inputs: Mapping[Expr, Array]) -> Signed:
    values: dict[Expr, Signed] = {}
    with np.errstate(all="ignore"):
        for node in postorder([root], is_known):
            if node.known or node.op == "var":
                values[node] = Signed.of(np.asarray(node.value if node.known else inputs[node], dtype=float))
            else:
                values[node] = _operation(node, [values[arg] for arg in node.args])
    return values[root]


def _is_in_range(value: Signed) -> Array:
    return (np.abs(value.log) < 650) | (value.sign == 0)


def _operation(node: Expr, args: list[Signed]) -> Signed:
    if node.op == "select":
        return Signed(*(np.where(args[0].plain != 0, a, b) for a, b in zip(args[1], args[2], strict=True)))
    if node.op in ("eq", "ne") and node.args[1].value == 0:
        return Signed.of(1.0 * ((args[0].sign == 0) == (node.op == "eq")))
    if (
        node.op == "sub" and node.args[0].value == 1 and node.args[1].op == "exp"
    ):  # 1 - exp(y), without the cancellation
        exponent = args[1].log
        near = Signed.of(-np.expm1(exponent))
        return Signed(*(np.where(np.abs(exponent) < 1, a, b) for a, b in zip(near, _general(node, args), strict=True)))
    return _general(node, args)


def _general(node: Expr, args: list[Signed]) -> Signed:
    compute = node.data.read if node.op == "lookup" else implementation(node.op)
    direct = Signed.of(np.asarray(compute(*(arg.plain for arg in args)), dtype=float))
    wide = _in_logs(node.op, args[0], args[-1])
    if wide is None:
        return direct
    sign, log = wide
    if node.op == "exp":
        return Signed(direct.plain, sign, log)
    is_sound = (np.abs(direct.log) < 650) & _is_in_range(args[0]) & _is_in_range(args[-1])
    sign = np.where(log == -np.inf, 0, sign)
    return Signed(*(np.where(is_sound, a, b) for a, b in zip(direct, (sign * np.exp(log), sign, log), strict=True)))


def _in_logs(op: str, a: Signed, b: Signed) -> tuple[Array, Array] | None:
    match op:
        case "mul" | "div":
            return a.sign * b.sign if op == "mul" else a.sign * np.where(b.sign < 0, -1, 1), a.log + (
                b.log if op == "mul" else -b.log
            )
        case "neg" | "abs":
            return -a.sign if op == "neg" else np.abs(a.sign), a.log
        case "pow":
            return np.power(np.where(a.sign < 0, -1.0, 1.0), b.plain), np.where(b.sign == 0, 0, b.plain * a.log)
        case "sqrt":
            return np.sqrt(a.sign), a.log / 2
        case "exp":
            return np.ones_like(a.plain), np.maximum(a.plain, -1e300)
        case "log":
            return np.where(a.sign < 0, np.nan, np.sign(a.log)), np.log(np.abs(a.log))
        case "log1p":
            value = Signed.of(np.where(a.log > 40, a.log, np.log1p(a.plain)))
            return np.where(a.log < -40, a.sign, value.sign), np.where(a.log < -40, a.log, value.log)
        case "expm1":
            return a.sign, np.where(
                a.log < -40, a.log, np.where(a.plain > 40, a.plain, np.log(np.abs(np.expm1(a.plain))))
            )
        case "ndtr":
            return np.ones_like(a.plain), implementation("log_ndtr")(a.plain)
        case "add" | "sub":
            other = b.sign if op == "add" else -b.sign
            top = np.maximum(a.log, b.log)
            safe = np.where(np.isfinite(top), top, 0)
            scaled = a.sign * np.exp(a.log - safe) + other * np.exp(b.log - safe)
            return np.sign(scaled), np.log(np.abs(scaled)) + safe
    return None
