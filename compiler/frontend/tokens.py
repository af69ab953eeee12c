"""Tokens, and the classes of them that the scanner and the offside rule share."""

from dataclasses import dataclass

from funfer.runtime.errors import Span


@dataclass(slots=True)
class Token:
    """`type` is a terminal of the grammar. `indent` is the column of the line's `first` token."""

    type: str
    text: str
    span: Span
    column: int = 0
    indent: int = 0
    first: bool = False


KEYWORDS = {
    **{word: word.upper() for word in ("let", "rec", "if", "match", "for", "fun", "type", "do")},
    **{word: f"_{word.upper()}" for word in ("and", "in", "then", "elif", "else", "with", "when", "of")},
    **dict.fromkeys(("true", "false"), "LITERAL"),
    **dict.fromkeys(("sample", "observe", "lazy", "query"), "PREFIX"),
}
CLOSER = {"LPAR": ")", "LSQB": "]", "ITEM": "]", "LARRAY": "|]", "LBRACE": "}"}
OPENERS = frozenset(CLOSER)
CLOSERS = frozenset({"RPAR", "RSQB", "RARRAY", "RBRACE"})
INFIXES = frozenset({"OPERATOR", "STAR", "POWER", "CONS", "COMMA", "EQUALS"})
OPERAND_ENDS = CLOSERS | {"NAME", "LITERAL", "FIELD", "SECTION"}
