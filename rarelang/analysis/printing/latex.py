"""Lines of a derivation that a notebook can also show as formulas."""

from __future__ import annotations

import re

_GREEK = {"θ": r"\theta", "ψ": r"\psi", "Λ": r"\Lambda"}
_RELATIONS = {"=": "=", "←": r"\leftarrow"}


class Typeset(str):
    """Plain text that carries its LaTeX."""

    latex: str

    @classmethod
    def of(cls, text: str, latex: str) -> Typeset:
        """The text, with its LaTeX attached."""
        line = cls(text)
        line.latex = latex
        return line


def latex_name(name: str) -> str:
    """A model's own names are set as text, without any sign that TeX or Markdown would act on."""
    head, _, rest = name.partition("_")
    if head in (*_GREEK, "a"):
        return _GREEK.get(head, head) + (f"_{{{latex_name(rest)}}}" if rest else "")
    signs = {"_": r"\_", "<": r"\lt ", ">": r"\gt ", "^": r"\wedge ", "*": r"\cdot ", "→": r"\to "}
    parts = re.findall(r"[_<>^*→]|[\w .,=+/()\[\]-](?:(?!_)[\w .,=+/()\[\]-])*", name)
    return "{" + "".join(signs.get(part) or rf"\text{{{part}}}" for part in parts) + "}"


def equation(left: str, relation: str, right: str, lead: str = "") -> str:
    """The line `lead left relation right`, which is typeset if its right side is."""
    text = f"{lead}{left} {relation} {right}"
    if not isinstance(right, Typeset):
        return text
    return Typeset.of(text, f"{latex_name(lead) * bool(lead)}{latex_name(left)} {_RELATIONS[relation]} {right.latex}")
