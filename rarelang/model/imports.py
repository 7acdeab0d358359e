"""`import`: the `fn` and `dist` of a standard module or of another file."""

from __future__ import annotations

import re
from pathlib import Path

from rarelang.errors import ModelError, nearest
from rarelang.support import resources
from rarelang.syntax import tree
from rarelang.syntax.source import Source


def standard_modules() -> dict[str, Path]:
    return {path.stem: path for path in sorted(resources.folder("stdlib").glob("*.rare"))}


def module_that_defines(name: str) -> str | None:
    for module, path in standard_modules().items():
        if name in re.findall(r"^(?:fn|dist) (\w+)", path.read_text(encoding="utf-8"), re.MULTILINE):
            return module
    return None


def read_module(node: tree.Import, folder: Path) -> tuple[Path, Source]:
    if isinstance(node.module, tree.String):
        path = folder / node.module.text
    else:
        name, modules = node.module.name, standard_modules()
        if name not in modules:
            hint = nearest(name, modules) or f'there are: {", ".join(modules)}; for a file, write import "{name}.rare"'
            raise ModelError(f"there is no standard module {name}", node.module.span, hint)
        path = modules[name]
    try:
        if not path.is_file():
            raise ModelError(f"cannot import {path}: there is no such file", node.module.span)
        return path.resolve(), Source.read(path)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot import {path}: {getattr(error, 'strerror', error)}", node.module.span) from None
