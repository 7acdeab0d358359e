"""Characters that come along when a formula is pasted from a paper, a slide or a web page."""

from __future__ import annotations

import re

OPERATORS = {"≤": "<=", "≥": ">=", "≠": "!="}
"""The grammar reads these itself, since their plain forms are longer and would shift the columns."""

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u2060\u200e\u200f\u00ad\x1a"))
_LINE_BREAKS = re.compile("\r\n?")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F) if not chr(code).isalpha()}
_LOOKALIKES = {"-": "−–—‐‑‒", "*": "×∗", "/": "÷∕⁄", "~": "∼˜", "·": "⋅∙", "≤": "⩽≦", "≥": "⩾≧", "^": "ˆ"}
_PLAIN = _FULL_WIDTH | {ord(pasted): ord(plain) for plain, kinds in _LOOKALIKES.items() for pasted in kinds}
_PIECES = re.compile(r'(?P<kept>#.*|"[^"\n]*")|[“„](?P<quoted>[^“”"\n]*)[”“"]|[^\x00-\x7f]')


def as_seen(text: str) -> str:
    """Without what an editor does not show, and with one kind of line break."""
    return _LINE_BREAKS.sub("\n", text).translate(_INVISIBLE)


def plain_code(text: str) -> str:
    """Character for character, so that a position means the same in both texts. Quoted names stay as they are."""

    def plain(piece: re.Match[str]) -> str:
        if piece["quoted"] is not None:
            return f'"{piece["quoted"]}"'
        return piece["kept"] or piece[0].translate(_PLAIN)

    return text if text.isascii() else _PIECES.sub(plain, text)
