"""The offside rule, as a postlexer.

It brackets each body with `_BEGIN` and `_END`, puts `_SEP` between statements, and settles what only spacing or context
can tell: a sign from a subtraction, `f(x)` from `f (x)`, and the `=` or `->` that starts a body from any other.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from funfer.compiler.frontend.limits import MAX_NESTING, nested_too_deeply
from funfer.compiler.frontend.syntax_hints import FORMS
from funfer.compiler.frontend.tokens import CLOSERS, INFIXES, OPENERS, OPERAND_ENDS, Token
from funfer.runtime.errors import CompileError

# A `header` runs from a keyword to its body. An `in` context only aligns the lines that are indented after `let … in`.
_Kind: TypeAlias = Literal["top", "bracket", "header", "arms", "in", "definition", "field", "then", "else", "body"]

_BLOCKS = ("definition", "field", "then", "else", "body")
_CONTINUERS = CLOSERS | {"_THEN", "_ELIF", "_ELSE", "_WITH", "_WHEN", "DO", "_IN", "_AND", "_OF", "BAR", "_ARROW"}
_HEADER_ENDS = {"LET": "=", "IF": "then", "MATCH": "with", "FOR": "do", "FUN": "->"}


@dataclass
class _Context:
    """`head` is the keyword or bracket that began the construct; `column` is that of the first token inside."""

    kind: _Kind
    head: Token
    column: int | None = None
    own_line: bool = False
    ends_at_semicolon: bool = False
    recursive: bool = False
    awaits_in: bool = False


def lay_out(tokens: list[Token]) -> Iterator[Token]:
    layout = _Layout(tokens[0])
    for token, following in zip(tokens, [*tokens[1:], tokens[-1]], strict=True):
        layout.read(token, following)
        yield from layout.output
        layout.output.clear()


class _Layout:
    def __init__(self, first: Token):
        self.output: list[Token] = []
        self._stack = [_Context("top", first, first.column, own_line=True)]
        self._previous = replace(first, type="_SEP")
        self._statement = first
        self._semicolon: Token | None = None
        self._merged: Token | None = None

    def read(self, token: Token, following: Token) -> None:
        if token is self._merged:
            return
        if token.type == "_SEP":
            self._semicolon = token
            return
        if token.type not in _CONTINUERS and token.type != "$END":
            self._place(token)
        elif token.type == "BAR" and self._stack[-1].column is None:
            self._begin(token)
        self._semicolon = None
        if len(self._stack) == 1 and self._previous.type == "_SEP":
            self._statement = token
        self._translate(token, following)

    def _place(self, token: Token) -> None:
        """Closes the contexts that the token stands outside of, and separates it from the statement before."""
        top = self._stack[-1]
        if top.column is None and top.kind != "header":
            self._begin(token)
        elif token.first and self._previous.type not in INFIXES:
            if token.type in INFIXES and not self._semicolon and not self._is_sign(token):
                self._continue_with_infix(token)
            else:
                self._start_line(token)
        if self._semicolon and self._previous.type not in ("_SEP", "_BEGIN"):
            while self._stack[-1].ends_at_semicolon:
                self._pop(token)
            self._emit(self._semicolon)

    def _begin(self, token: Token) -> None:
        top = self._stack[-1]
        if top.kind == "header":
            return
        if token.first and top.kind in _BLOCKS:
            outer = next(context for context in reversed(self._stack) if context.own_line)
            if token.column <= (outer.column or 0):
                raise CompileError(
                    f"the body of the `{top.head.text}` on line {top.head.span.line} is missing, or is not indented",
                    token.span,
                    "indent the body further than the line that starts it",
                )
        top.column, top.own_line = token.column, token.first
        top.ends_at_semicolon = top.kind == "field" or (top.kind in ("then", "else") and not token.first)

    def _start_line(self, token: Token) -> None:
        after_in = self._previous.type == "_SEP"
        leaves_block = False
        for depth in reversed(range(len(self._stack))):
            context = self._stack[depth]
            column = context.column
            if column is None or context.kind == "arms":
                continue
            lists = context.kind == "bracket" and context.head.type in ("LARRAY", "LSQB", "LBRACE")
            if token.column == column or (lists and token.column < column):
                self._close(depth + 1, token)
                if self._previous.type != "_SEP":
                    self._mark("_SEP", token)
                return
            if token.column > column or context.kind == "bracket":
                break
            leaves_block |= context.own_line
        if leaves_block:
            hint = "start it in the same column as the other lines of its block"
            raise CompileError("this line's indentation matches no open block", token.span, hint)
        if after_in:
            self._push(_Context("in", token, token.column, own_line=True))

    def _continue_with_infix(self, token: Token) -> None:
        """As in F#, an operator takes the whole of the block that it, or its right operand, is aligned with."""
        for depth in reversed(range(len(self._stack))):
            context = self._stack[depth]
            if context.kind == "arms":
                continue
            if context.column is None or context.column < token.column:
                return
            if context.column <= token.column + len(token.text) + 1:
                self._close(depth + 1, token)
                return
            if context.kind in ("definition", "field", "bracket"):
                return

    def _translate(self, token: Token, following: Token) -> None:
        top = self._stack[-1]
        header = top.head.type if top.kind == "header" else None
        match token.type:
            case "NAME" if token is self._statement and token.span.text in ("data", "index"):
                declares = not following.first and following.type == "NAME"
                self._emit(token, token.text.upper() if declares else None)
            case "OPERATOR" if token.text in ("+", "-"):
                self._sign_or_operator(token)
            case "OPERATOR" if token.text == ".." and (
                self._previous.type in ("ITEM", "LSQB") or following.type == "RSQB"
            ):
                self._emit(token, "_OPEN_END")
            case "LET" | "IF" | "MATCH" | "FOR" | "FUN":
                self._emit(token)
                self._push(_Context("header", token, recursive=following.type == "REC", awaits_in=token.type == "FOR"))
            case "EQUALS" if header == "LET":
                self._open_body("definition", token, "_DEFINE")
            case "EQUALS" if top.kind == "bracket" and top.head.type == "LBRACE":
                self._emit(token, "_DEFINE")
                self._open("field", token, token)
            case "PREFIX" if following.first and following.column > token.indent:
                self._emit(token)
                self._open("body", token, token)
            case "_THEN" if self._close_to_header("IF", token):
                self._open_body("then", token)
            case "DO" if self._close_to_header("FOR", token):
                self._open_body("body", token)
            case "_ARROW" if header in ("FUN", "FOR"):
                self._open_body("body", token, "YIELDS")
            case "_ARROW" if top.kind == "arms":
                self._emit(token, "YIELDS")
                self._open("body", token, token)
            case "_WITH" if self._close_to_header("MATCH", token):
                self._emit(token)
                self._stack[-1] = _Context("arms", self._stack[-1].head)
            case "_WITH" if top.kind == "bracket":
                self._emit(token)
                top.column = None
            case "_IN" if top.awaits_in:
                self._emit(token)
                top.awaits_in = False
            case "_IN" | "_AND":
                self._end_definition(token)
            case "_ELIF" | "_ELSE":
                self._next_branch(token, following)
            case "BAR":
                self._next_arm(token)
            case "$END":
                self._close(1, token)
                self._emit(token)
            case kind if kind in OPENERS:
                self._open_bracket(token)
            case kind if kind in CLOSERS:
                self._close(len(self._stack) - len(self._within_bracket()), token)
                self._stack.pop()
                self._emit(token)
            case _:
                self._emit(token)

    def _is_sign(self, token: Token) -> bool:
        """Whether a `-` that follows an operand has a space before it and none after."""
        text, span = token.span.source.text, token.span
        return token.text == "-" and text[span.start - 1].isspace() and bool(text[span.end : span.end + 1].strip())

    def _sign_or_operator(self, token: Token) -> None:
        if self._previous.type in OPERAND_ENDS or self._previous.type == "_END":
            self._emit(token, "ARGUMENT_SIGN" if self._is_sign(token) else None)
        else:
            self._emit(token, "ARGUMENT_SIGN" if self._previous.type == "PREFIX" else "SIGN")

    def _open_bracket(self, token: Token) -> None:
        previous = self._previous
        if previous.span.end == token.span.start and (
            (token.type == "LPAR" and previous.type in ("NAME", "FIELD"))
            or (token.type == "LSQB" and previous.type in OPERAND_ENDS)
        ):
            self._mark("_TIGHT", token)
        self._emit(token)
        self._push(_Context("bracket", token))

    def _end_definition(self, token: Token) -> None:
        """`in` or `and`."""
        depths = self._within_bracket("definition")
        if token.type == "_AND" and not (
            self._stack[depths[0]].recursive if depths else self._statement.type == "TYPE"
        ):
            hint = "for both of two conditions, write `&&`"
            raise CompileError("`and` only joins the definitions of a `let rec` or a `type`", token.span, hint)
        if not depths:
            self._emit(token)
            return
        head = self._stack[depths[0]].head
        self._close(depths[0], token)
        if token.type == "_AND":
            self._emit(token)
            self._push(_Context("header", head, recursive=True))
        else:
            self._emit(token, "_SEP")
            self._stack[-1].ends_at_semicolon &= self._stack[-1].kind == "field"

    def _next_branch(self, token: Token, following: Token) -> None:
        depths = self._within_bracket("then")
        heads = [self._stack[depth].head for depth in depths]
        for depth, head, outer in zip(depths, heads, [*heads[1:], None], strict=False):
            leads_line = outer is None or outer.indent < head.indent
            if not token.first or (head.indent if leads_line else head.column) <= token.column:
                self._close(depth, token)
                break
        else:
            hint = "line it up with its `if`; a branch of several statements needs lines of its own, or brackets"
            raise CompileError(f"this `{token.text}` belongs to no `if`", token.span, hint)
        if token.type == "_ELSE" and following.type == "IF" and not following.first:
            self._merged = following
        if token.type == "_ELIF" or self._merged is following:
            self._emit(token, "_ELIF")
            self._push(_Context("header", head))
        else:
            self._emit(token)
            self._open("else", head, token)

    def _next_arm(self, token: Token) -> None:
        if depths := self._within_bracket("arms"):
            reached = (
                depth
                for depth in depths
                if not token.first
                or min(self._stack[depth].head.column, self._stack[depth].column or 0) <= token.column
            )
            self._close(next(reached, depths[-1]) + 1, token)
        self._emit(token)

    def _within_bracket(self, kind: _Kind | None = None) -> list[int]:
        """The depths of the contexts inside the innermost bracket, innermost first."""
        depths = []
        for depth in reversed(range(1, len(self._stack))):
            if self._stack[depth].kind == "bracket":
                break
            if kind in (None, self._stack[depth].kind):
                depths.append(depth)
        return depths

    def _close_to_header(self, keyword: str, token: Token) -> bool:
        depths = self._within_bracket("header")
        if not depths or self._stack[depths[0]].head.type != keyword:
            return False
        self._close(depths[0] + 1, token)
        return True

    def _open_body(self, kind: _Kind, token: Token, terminal: str | None = None) -> None:
        header = self._stack.pop()
        self._emit(token, terminal)
        self._open(kind, header.head, token)
        self._stack[-1].recursive = header.recursive

    def _open(self, kind: _Kind, head: Token, token: Token) -> None:
        self._mark("_BEGIN", token)
        self._push(_Context(kind, head))

    def _push(self, context: _Context) -> None:
        if len(self._stack) > 3 * MAX_NESTING:
            raise nested_too_deeply(context.head.span)
        self._stack.append(context)

    def _close(self, depth: int, token: Token) -> None:
        while len(self._stack) > depth:
            self._pop(token)

    def _pop(self, token: Token) -> None:
        context = self._stack.pop()
        if context.kind == "header":
            head, missing = context.head, "in" if context.awaits_in else _HEADER_ENDS[context.head.type]
            raise CompileError(f"this `{head.text}` has no `{missing}`", head.span, f"write {FORMS[head.type]}")
        if context.kind != "in":
            self._mark("_END", token)

    def _mark(self, terminal: str, token: Token) -> None:
        """Inserts a token that has no text, placed at the one that caused it."""
        self._emit(Token(terminal, "", token.span, token.column, token.indent, token.first))

    def _emit(self, token: Token, terminal: str | None = None) -> None:
        self._previous = replace(token, type=terminal) if terminal else token
        self.output.append(self._previous)
