"""The parser's tables, which are kept beside the grammar because lark takes a fifth of a second to make them.

After a change to the grammar, run `python -m rarelang.syntax.parser`. Tables of another grammar, or of another version
of lark, are not used.
"""

from __future__ import annotations

import hashlib
import json
from typing import Any

import lark
from lark.grammar import Rule
from lark.lexer import TerminalDef

from rarelang.support import resources

PATH = resources.folder("grammar") / "tables.json"


def grammar() -> str:
    return (resources.folder("grammar") / "rare.lark").read_text(encoding="utf-8")


def digest() -> str:
    return hashlib.sha256(grammar().encode()).hexdigest()


def _numbered(table: dict[str, Any]) -> dict[int, Any]:
    """JSON has made its keys text."""
    return {int(key): value for key, value in table.items()}


def stored_parser(**options: Any) -> lark.Lark | None:
    stored = json.loads(PATH.read_bytes())
    if (stored["lark"], stored["grammar"]) != (lark.__version__, digest()):
        return None
    table = stored["data"]["parser"]["parser"]
    table["tokens"] = _numbered(table["tokens"])
    table["states"] = {state: _numbered(actions) for state, actions in _numbered(table["states"]).items()}
    return lark.Lark._load_from_dict(stored["data"], _numbered(stored["memo"]), **options)  # as standalone parsers do


def store(parser: lark.Lark) -> None:
    data, memo = parser.memo_serialize([TerminalDef, Rule])
    data["options"] |= {"postlex": None, "strict": False}
    stored = {"lark": lark.__version__, "grammar": digest(), "data": data, "memo": memo}
    PATH.write_text(json.dumps(stored, separators=(",", ":")) + "\n", encoding="utf-8")
