"""The scanner: text to tokens, each knowing its column, with all brackets matched."""

import re
import unicodedata
from collections.abc import Iterator

from funfer.compiler.frontend import syntax_hints
from funfer.compiler.frontend.tokens import CLOSER, CLOSERS, KEYWORDS, OPENERS, OPERAND_ENDS, Token
from funfer.runtime.errors import CompileError, Source, Span

TAB_WIDTH = 4


_SYMBOLS = {
    **dict.fromkeys(("+", "-", "/", "%", "@", "<>", "<", "<=", ">", ">=", "|>", "&&", "||", ".."), "OPERATOR"),
    "*": "STAR",
    "**": "POWER",
    "::": "CONS",
    ",": "COMMA",
    "=": "EQUALS",
    "|": "BAR",
    "->": "_ARROW",
    ":": "_COLON",
    ";": "_SEP",
    "(": "LPAR",
    "[": "LSQB",
    "[|": "LARRAY",
    "{": "LBRACE",
    ")": "RPAR",
    "]": "RSQB",
    "|]": "RARRAY",
    "}": "RBRACE",
}
_DIGITS = "[0-9]+(?:_[0-9]+)*"
_NAME = r"``[^`\n]+``|[^\W\d][\w']*"
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]+|//[^\n]*)
    |(?P<newline>\n)
    |(?P<section>\(\ *(?:\*\*|<>|<=|>=|&&|\|\||[-+*/%@=<>])\ *\))
    |(?P<comment>\(\*)
    |(?P<number>(?:{_DIGITS}(?:\.(?!\.)(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{_NAME})
    |(?P<load>\#load\b)
    |(?P<label>"(?:[^"\\\n]|\\.)*")
    |(?P<foreign>==|!=|<-(?=\s)|=>|:=|[-+*/]=|/\*|%\*%|%%|%>%|<\||>>)
    |(?P<symbol>\[\||\|\]|\*\*|::|<>|<=|>=|\|>|&&|\|\||\.\.|->|[-+*/%@<>,=|:;()\[\]{{}}])""",
    re.VERBOSE,
)
_PROJECTION = re.compile(rf"\.(?:\[|[0-9]+|{_NAME})")
_COMMENT_MARK = re.compile(r"\(\*\)|\(\*|\*\)")
_NAME_REST = re.compile(r"[\w']*")


def scan(source: Source) -> list[Token]:
    """The tokens, the last of which is `$END`."""
    tokens = list(_placed(_tokens(source), source.text))
    _match_brackets(tokens)
    end = tokens[-1].span.end if tokens else 0
    return [*tokens, Token("$END", "", Span(source, end, end))]


def _tokens(source: Source) -> Iterator[Token]:
    text, position, operand_end = source.text, 0, -1
    while position < len(text):
        start = position
        if start == operand_end and (found := _PROJECTION.match(text, start)):
            kind = "projection"
        elif found := _TOKEN.match(text, start):
            kind = found.lastgroup or ""
        else:
            raise syntax_hints.stray_text(Span(source, start, start + 1))
        position = found.end()
        if kind == "comment":
            position = _comment_end(Span(source, start, position))
        elif kind not in ("space", "newline"):
            if kind in ("name", "projection") and text[position - 1] not in "`[":
                position = _name_end(text, position)
            token = _token(kind, Span(source, start, position))
            if token.type in OPERAND_ENDS:
                operand_end = position
            yield token


def _token(kind: str, span: Span) -> Token:
    text = span.text
    match kind:
        case "name":
            return Token(KEYWORDS.get(text, "NAME"), text.strip("`"), span)
        case "load":
            return Token("LOAD", text, span)
        case "symbol":
            return Token(_SYMBOLS[text], text, span)
        case "projection":
            return Token("ITEM" if text == ".[" else "FIELD", text, span)
        case "section":
            return Token("SECTION", text.strip("( )"), span)
        case "number" if (end := _name_end(span.source.text, span.end)) > span.end:
            glued = Span(span.source, span.start, end)
            hint = "numbers look like `3`, `0.5` or `1e-3`; a product needs its `*`, and a name starts with a letter"
            raise CompileError(f"`{glued.text[:40]}` is not a number", glued, hint)
        case "foreign":
            raise syntax_hints.stray_text(span)
    return Token("LITERAL", text, span)


def _name_end(text: str, position: int) -> int:
    """`\\w` leaves out the combining marks, without which many scripts cannot spell a word."""
    while rest := _NAME_REST.match(text, position):
        position = rest.end()
        if position == len(text) or not unicodedata.category(text[position]).startswith("M"):
            break
        position += 1
    return position


def _comment_end(opening: Span) -> int:
    depth = 1
    for mark in _COMMENT_MARK.finditer(opening.source.text, opening.end):
        depth += {"(*": 1, "*)": -1, "(*)": 0}[mark.group()]
        if depth == 0:
            return mark.end()
    raise CompileError("this comment is never closed", opening, "end it with `*)`")


def _placed(tokens: Iterator[Token], text: str) -> Iterator[Token]:
    position = column = indent = 0
    for count, token in enumerate(tokens):
        _, line_end, passed = text[position : token.span.start].rpartition("\n")
        if line_end:
            column = 0
        if "\t" in passed:
            shift = column % TAB_WIDTH
            passed = (" " * shift + passed).expandtabs(TAB_WIDTH)[shift:]
        position, column = token.span.start, column + len(passed)
        token.first = bool(line_end) or count == 0
        if token.first:
            indent = column
        token.column, token.indent = column, indent
        yield token


def _match_brackets(tokens: list[Token]) -> None:
    unclosed: list[Token] = []
    for token in tokens:
        if token.type in OPENERS:
            unclosed.append(token)
        elif token.type in CLOSERS:
            if not unclosed:
                raise CompileError(f"this `{token.text}` closes nothing", token.span, "remove it, or open it earlier")
            opener = unclosed.pop()
            if token.text != CLOSER[opener.type]:
                raise CompileError(
                    f"this `{opener.text}` is not closed before the `{token.text}` on line {token.span.line}",
                    opener.span,
                    f"close it with `{CLOSER[opener.type]}`",
                )
    if unclosed:
        opener = unclosed[-1]
        raise CompileError(f"this `{opener.text}` is never closed", opener.span, f"add a `{CLOSER[opener.type]}`")
