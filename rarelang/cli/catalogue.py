"""The examples that come with the package."""

from __future__ import annotations

from pathlib import Path

from rarelang.errors import UsageError, nearest
from rarelang.support import resources


def examples() -> dict[str, Path]:
    """A model goes by its stem, and any other file by its whole name."""
    files = sorted(resources.folder("examples").iterdir())
    return {path.name.removesuffix(".rare"): path for path in files if path.suffix in (".rare", ".csv", ".ipynb")}


def summary(path: Path) -> str:
    if path.suffix == ".ipynb":
        return "A notebook."
    if path.suffix == ".csv":
        readers = [name for name, each in examples().items() if f'"{path.name}"' in each.read_text("utf-8")]
        return f"Made-up data for {', '.join(readers)}."
    return path.read_text("utf-8").partition("\n")[0].lstrip("# ")


def example(name: str) -> Path:
    found = examples()
    if (key := name.removesuffix(".rare")) not in found:
        raise UsageError(f"there is no example {name}; {nearest(key, found) or 'rarelang examples lists them'}")
    return found[key]
