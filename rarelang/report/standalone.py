"""The module that `rarelang compile` writes: the derivation, the kernels, and a harness that needs only NumPy."""

from __future__ import annotations

import ast
import base64
import inspect
import pprint
import textwrap
import zlib
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from rarelang.ir.expr import Array
from rarelang.model.model import Model, Query
from rarelang.planning.plan import Plan
from rarelang.report.explanation import Explanation
from rarelang.report.results import plain_parameters, strict
from rarelang.sampling.rounds import Part
from rarelang.targets.numpy import harness, splitting, taping
from rarelang.targets.numpy.printer import Printer, comment, literal
from rarelang.version import __version__

_SPELLED_OUT_UP_TO = 400  # entries of a table

_INTRODUCTION = f'''"""An estimator written by rarelang {__version__}.

Call estimate(samples, seed), or run: python FILE --samples N --seed N --json

`start` makes time 0, `step` one transition, and `finish` reads the query; each works on arrays of n paths.
A draw tilted by θ adds ψ(θ) - θ·draw to `log_weight`, and the estimate is the mean of exp(log_weight) * value.
Tilts and tables were derived for the parameters below: to change one, compile the model again.
"""'''

_UNPACK = """def unpack(shape, text):
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").reshape(shape)"""

_ENTRY = '''def estimate(samples=100_000, seed=None):
    """Runs `samples` paths for each query, and returns the object that `rarelang run --json` prints."""
    return report(MODEL, PARAMS, ESTIMATES, samples, seed)'''


def module_source(model: Model, plans: Sequence[tuple[Query, Plan]]) -> str:
    kernels = [part.kernel for _, plan in plans for part in plan.parts]
    printer = Printer(kernels)
    header, functions, specs = [], [], []
    for query, plan in plans:
        header += [comment(line) for line in ["", *Explanation.of(query, plan).splitlines()]]
        parts = []
        for number, part in enumerate(plan.parts, start=1):
            labels = [query.name] if len(plans) > 1 else []
            labels += [str(number)] if len(plan.parts) > 1 else []
            stages = printer.functions(part.kernel, "_".join(labels))
            functions += [source for _, source in stages.values()]
            listed = ", ".join(f'"{stage}": {name}' for stage, (name, _) in stages.items())
            share = part.share / sum(each.share for each in plan.parts)
            settings = f'"step_limit": {literal(part.step_limit)}, "share": {literal(share)}{_driver(part)}'
            parts.append(f"{{{listed}, {settings}}},")
        specs.append(textwrap.indent(_spec(query, plan, parts), "    "))

    imports, shared = _imports_and_body(harness)
    if any(part.splitting for _, plan in plans for part in plan.parts):
        functions.append(_imports_and_body(splitting)[1])
    if any(kernel.spaces for kernel in kernels):
        functions.append(_imports_and_body(taping)[1])
    large = {table: name for table, name in printer.tables.items() if table.values.size > _SPELLED_OUT_UP_TO}
    if large:
        imports += "\nimport base64\nimport zlib"
    if printer.uses_scipy:
        imports += "\nfrom scipy import special"
    constants = [f"{name} = {literal(float(node))}" for node, name in printer.constants.items()]
    constants += [f"{name} = {_array(table.values)}" for table, name in printer.tables.items() if table not in large]
    params = pprint.pformat(strict(plain_parameters(model.parameters)), compact=True, sort_dicts=False)
    identity = f"MODEL = {Path(model.file).name!r}\nPARAMS = {params}"
    packed = [_UNPACK, *(f"{name} = {_packed(table.values)}" for table, name in large.items())] if large else []
    blocks = [
        "\n".join([_INTRODUCTION, *header]),
        "\n\n".join(filter(None, [imports, identity, "\n".join(constants)])),
        *functions,
        "\n".join(["ESTIMATES = [", *specs, "]"]),
        _ENTRY,
        f"# What follows is the same for every model.\n\n{shared}",
        *packed,
        'if __name__ == "__main__":\n    sys.exit(main(estimate))',
    ]
    return "\n\n\n".join(blocks) + "\n"


def _spec(query: Query, plan: Plan, parts: list[str]) -> str:
    """What the harness needs to know of one estimate."""
    fields = {
        "name": query.name,
        "kind": query.kind,
        "level": query.level,
        "conditional": not query.given.known,
        "method": plan.method,
        "exact": None if plan.exact is None else float(plan.exact),
        "warnings": [str(each) for each in plan.concerns if each.is_fatal],
    }
    lines = [f'    "{key}": {value!r},' for key, value in fields.items()]
    return "\n".join(["{", *lines, '    "parts": [', *(f"        {part}" for part in parts), "    ],", "},"])


def _driver(part: Part) -> str:
    kernel, state = part.kernel, list(part.kernel.start.results)
    memory = f', "cells": {kernel.spaces!r}' * bool(kernel.spaces)
    if part.splitting is None:
        return memory and f', "driver": with_memory{memory}'
    if memory:
        memory += ', "allot": allot'
    if kernel.first_cell is not None:
        memory += f', "copy": copy_arrays, "first_cell": {state.index(kernel.first_cell)}'
    fields = {
        "columns": (state.index(part.splitting.score), state.index(part.splitting.level)),
        "particles": int(part.splitting.particles),
        "levels": [float(level) for level in part.splitting.levels],
    }
    return f', "driver": split{memory}' + "".join(f', "{key}": {value!r}' for key, value in fields.items())


def _imports_and_body(module: ModuleType) -> tuple[str, str]:
    source = inspect.getsource(module)
    imports = [node for node in ast.parse(source).body if isinstance(node, ast.Import | ast.ImportFrom)]
    lines, end = source.splitlines(), imports[-1].end_lineno
    return "\n".join(lines[imports[0].lineno - 1 : end]), "\n".join(lines[end:]).strip()


def _array(values: Array) -> str:
    text = np.array2string(
        values.astype(float), separator=", ", threshold=10**6, max_line_width=110, formatter={"all": literal}
    )
    return f"np.array({text})" if "\n" not in text else f"np.array(\n{textwrap.indent(text, '    ')}\n)"


def _packed(values: Array) -> str:
    text = base64.b64encode(zlib.compress(np.ascontiguousarray(values, dtype="<f8").tobytes())).decode()
    lines = "\n".join(f'    "{text[start : start + 110]}"' for start in range(0, len(text), 110))
    return f"unpack(\n    {values.shape},\n{lines}\n)"
