"""Text from bytes as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
from collections.abc import Iterator, Sequence

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def _unicode_form(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    if 0 not in raw:
        return "utf-8"
    even, odd = raw[0::2].count(0), raw[1::2].count(0)  # in UTF-16, every other byte of ASCII text is zero
    if max(even, odd) > len(raw) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decodings(raw: bytes, code_pages: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each text that the bytes may be, with its encoding. Valid Unicode is nothing else. A byte order mark stays."""
    form = _unicode_form(raw)
    for encoding in (form, *code_pages) if form == "utf-8" else (form,):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            yield text, encoding
        if encoding == form:
            return
