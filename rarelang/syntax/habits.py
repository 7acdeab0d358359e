"""What people bring from other languages and from papers, and what to write in its place."""

from __future__ import annotations

import re

_REACH = 200  # characters on either side of the error

# A pattern counts if its match covers the point of the error. The first one wins.
_HABITS = (
    (r"&&?", "write and"),
    (r"\|\|", "write or"),
    (r"\|[^|\n]+\|", "write abs(...) or norm(...)"),
    (r"\|", "write or for either, or given for a condition"),
    (r"!(?!=)|¬", "write not"),
    (r"<-|←|:=", "write = for a value, or ~ for a draw"),
    (r"=>", "write >="),
    (r"=<", "write <="),
    (r"<>|~=", "write !="),
    (r"\+\+", "write += 1"),
    (r"[⁻⁺]", "write the power with ^, as in 10^-6"),
    (r"√", "write sqrt(...)"),
    (r"∑", "write sum(...)"),
    (r"∧", "write and, or min(a, b)"),
    (r"∨", "write or, or max(a, b)"),
    (r"%\*%", "write @"),
    (r"% ?\*", "write a percentage as a fraction, such as 0.05"),
    (r"\?", "write a if condition else b"),
    (r"\\\n", "to go on in the next line, put the expression in brackets"),
    (r"```", "leave out the fence around the model"),
    (r"['‘’“”]", 'write a plain double quote, "'),
    (r"(random|stats)\.\w+|\w+\.(random|stats)\b", "write the name of a distribution alone, as in x ~ Normal(0, 1)"),
    (r"\.[a-zA-Z]", "functions need no prefix: write exp(x), not np.exp(x)"),
    (r"//|/\*", "a comment starts with #; to divide whole numbers, write floor(a / b)"),
    (r"\d[, ]\d{3}\b|\d,\d+ *(?=\n|$)", "a number takes a decimal point, and _ between thousands: 0.5, 1_000_000"),
    (r"\w\[[^\]\n]*\] *~", "a vector is drawn whole, as in x ~ Normal(0, 1, size = 10)"),
    (r"\belif\b", "write else if"),
    (r"\bfor *\(|\bfor \w+ in \w+ *:\w", "write for i in range(n) { ... }, which counts from 0"),
    (r"\b(if|else|for|step)\b[^\n{\[]*: *(?=\n|$)", "a block is written in braces: { ... }"),
    (r"\bwhile +\w+", "the step repeats by itself: say when it ends with stop name = first(condition)"),
    (r"\b(def|function) +\w+", "write fn name(x) = expression"),
    (r"\b(real|int|double|float|var|const) +\w+", "values have no types: write let name = ..., or param"),
    (r"\bimport \w+ as\b|\bfrom \w+", 'functions such as exp need no import; for a file, write import "name.rare"'),
)

_NORMAL, _EXPONENTIAL = "write Normal(mean, sd)", "write Exponential(rate = ...)"
OTHER_SPELLINGS = {
    "ln": "write log",
    "pow": "write a ^ b",
    "std": "write sd",
    "c": "write a vector as [1, 2, 3]",
    "Exp": f"{_EXPONENTIAL} for the distribution, or exp for the function",
    **dict.fromkeys(("N", "Gaussian", "rnorm", "dnorm", "randn"), _NORMAL),
    **dict.fromkeys(("rexp", "expon"), _EXPONENTIAL),
    **dict.fromkeys(("U", "runif", "rand"), "write Uniform(low, high)"),
    **dict.fromkeys(("Phi", "Φ", "pnorm"), "write normal_cdf"),
    **dict.fromkeys(("ifelse", "where"), "write a if condition else b"),
    **dict.fromkeys(("pmax", "maximum", "fmax"), "write max"),
    **dict.fromkeys(("pmin", "minimum", "fmin"), "write min"),
}


def fix_for_habit(text: str, offset: int) -> str:
    start = max(offset - _REACH, text.rfind("\n", 0, offset) + 1)
    nearby, point = text[start : offset + _REACH], offset - start
    for pattern, fix in _HABITS:
        if any(match.start() <= point < match.end() for match in re.finditer(pattern, nearby)):
            return fix
    return ""
