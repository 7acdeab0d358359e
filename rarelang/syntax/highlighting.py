"""A Pygments lexer for `.rare`, which Pygments finds by the name `rare`."""

from pygments.lexer import RegexLexer, bygroups, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_END = r"\b"


class RareLexer(RegexLexer):
    name = "rarelang"
    aliases = ["rare", "rarelang"]
    filenames = ["*.rare"]
    mimetypes = ["text/x-rarelang"]

    # Most keywords may also name a value, so they count only where a name or a block follows.
    tokens = {
        "root": [
            (r"\s+", Whitespace),
            (r"#.*", Comment.Single),
            (r'"[^"\n]*"', String.Double),
            (r"(\d[\d_]*(\.[\d_]*)?|\.\d[\d_]*)([eE][+-]?\d+)?", Number),
            (r"extern(?=[ \t]+fn\b)", Keyword.Declaration),
            (rf"(fn|dist)([ \t]+)({_NAME})(?=\s*\()", bygroups(Keyword.Declaration, Whitespace, Name.Function)),
            (rf"(param|let|latent|walk|stop|event|estimate)(?=[ \t]+{_NAME}\s*[=~])", Keyword.Declaration),
            (r'import(?=[ \t]+[\w"])', Keyword.Namespace),
            (r"(rate|flow|when)(?=[ \t]+(?!(and|or|if|else|at|given)\b)[\w(])", Keyword),
            (r"(step|transitions)(?=\s*\{)|support(?=\s*\[)|(link|score|for|return)(?=[ \t]+([\w(\[]|-\S))", Keyword),
            (words(("if", "else", "in", "given"), suffix=_END), Keyword),
            (r"(at)([ \t]+)(steady)\b", bygroups(Operator.Word, Whitespace, Keyword.Constant)),
            (words(("and", "or", "not", "at"), suffix=_END), Operator.Word),
            (words(("inf", "pi", "true", "false", "time"), suffix=_END), Keyword.Constant),
            (
                r"(first|prob|expect|quantile|shortfall|contribution|derivative|long_run_rate|density|tail)(?=\s*\()",
                Keyword,
            ),
            (r"[A-Z]\w*(?=\()", Name.Class),
            (rf"{_NAME}(?=\()", Name.Function),
            (_NAME, Name),
            (r"[-+*/%@^<>=!~≤≥≠·×−÷]+", Operator),
            (r"[()\[\]{},;:]", Punctuation),
            (r".", Text),
        ]
    }
