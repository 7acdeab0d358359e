"""Where the grammar, the standard library, the examples and the cache are."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def folder(name: str) -> Path:
    """A top-level data folder. A checkout wins, because an editable install also holds a stale copy."""
    in_checkout = (_PACKAGE.parent / "grammar" / "rare.lark").is_file()
    return _PACKAGE.parent / name if in_checkout else _PACKAGE / "_bundled" / name


def private_cache() -> Path | None:
    """A folder that no other user can write to, since what it holds gets unpickled. None if there is no such."""
    chosen = os.environ.get("RARELANG_CACHE")
    if chosen == "off":
        return None
    try:
        cache = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rarelang")
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = cache.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else cache
