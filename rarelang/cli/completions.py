"""What the shell offers for an option. A model is only scanned for names, so that this is quick and cannot fail."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

import click

from rarelang.cli import catalogue


def _starting(names: Iterable[str], start: str) -> list[str]:
    return [name for name in names if name.startswith(start)]


def _declared(context: click.Context, keyword: str) -> list[str]:
    for word in filter(None, [context.params.get("path"), *context.args]):
        try:
            if Path(word).is_file():
                return re.findall(rf"(?:^|;)\s*{keyword}\s+(\w+)", Path(word).read_text("utf-8-sig", "replace"), re.M)
        except OSError:
            continue
    return []


def params(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    return _starting((f"{name}=" for name in _declared(context, "param")), start)


def estimates(context: click.Context, _: click.Parameter, start: str) -> list[str]:
    return _starting(_declared(context, "estimate"), start)


def methods(_: click.Context, __: click.Parameter, start: str) -> list[str]:
    from rarelang.methods.selection.registry import method_names

    return _starting(method_names(), start)


def examples(_: click.Context, __: click.Parameter, start: str) -> list[str]:
    return _starting(catalogue.examples(), start)
