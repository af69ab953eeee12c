"""The words, numbers and marks of a `.bif` file. What counts as a word depends on the place, so the parser asks."""

import math
import re

from funfer.compiler.frontend.syntax import Word
from funfer.runtime.errors import CompileError, Source, Span

_BLANK = re.compile(r"(?:\s+|//[^\n]*|/\*.*?\*/)*+", re.DOTALL)


def _bracketed(depth: int) -> str:
    """A pattern for text in brackets, nested at most so deep. As in an interval, `(` may close with `]`."""
    inner = f"|{_bracketed(depth - 1)}" if depth > 1 else ""
    return rf'(?:\(\)|(?:\(|\[(?![\s,]))(?:[^()\[\]{{}}|"\n]{inner})++[)\]])'


# Names such as `<5`, `Asy/Patch`, `dose(mg)`, `(0.5, 2]` and `[0;1[` are written without quotes. Inside a name's own
# brackets, a space, a comma or a semicolon is part of it.
_OUTWARD_INTERVAL = r"[(\[\]][-+.\w]++;[-+.\w]++[)\[\]]"
_WORD = re.compile(rf'"([^"\n]*)"|(?:{_OUTWARD_INTERVAL}|{_bracketed(4)}|[^\s,;|(){{}}"/]|/(?![/*]))++')
_KEYWORD = re.compile(r"[A-Za-z]+\b")
# Any text up to a `;`. One that lacks it must not swallow the next statement.
_PROPERTY = re.compile(
    r'property\b(?:"[^"\n]*"|[^;{}\n]|\{[^{}\n]*\}|\n(?![ \t]*+(?:(?:type|table|default)\b|\()))*+;', re.I
)
_TITLE = re.compile(r'(?:"[^"\n]*"|[^{\n])*+')
_COUNT = re.compile(r"[0-9]{1,9}")
_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+(?=[\s,;/}]|\Z)")


class Scanner:
    """`position` is always past any blanks and comments."""

    def __init__(self, source: Source) -> None:
        self._source, self._text = source, source.text
        self._move_to(0)

    def _move_to(self, end: int) -> None:
        blank = _BLANK.match(self._text, end)
        self._end, self.position = end, blank.end() if blank else end

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self.position):
            self._move_to(found.end())
        return found

    def _unexpected(self, wanted: str) -> CompileError:
        at = self.position
        if self.is_done():
            span = Span(self._source, self._end, self._end)
            return CompileError(f"the file ends where {wanted} should be", span, "it may have been cut short")
        word = _WORD.match(self._text, at)
        span = Span(self._source, at, min(word.end(), at + 40) if word else at + 1)
        if self._text.startswith("/*", at) or span.text == '"':
            return CompileError(f"this {'quote' if span.text == chr(34) else 'comment'} is never closed", span)
        hint = "this looks like XMLBIF; save the network as plain BIF" if self._text.startswith("<?xml", at) else None
        return CompileError(f"expected {wanted}, but found `{span.text}`", span, hint)

    def since(self, start: int) -> Span:
        return Span(self._source, start, self._end)

    def is_done(self) -> bool:
        return self.position == len(self._text)

    def take(self, mark: str) -> bool:
        if is_there := self._text.startswith(mark, self.position):
            self._move_to(self.position + 1)
        return is_there

    def expect(self, mark: str) -> None:
        if not self.take(mark):
            raise self._unexpected(f"`{mark}`")

    def keyword(self, *wanted: str) -> Word:
        found = _KEYWORD.match(self._text, self.position)
        if not found or found[0].lower() not in wanted:
            raise self._unexpected(" or ".join(f"`{word}`" for word in wanted))
        self._move_to(found.end())
        return Word(found[0].lower(), self.since(found.start()))

    def take_property(self) -> bool:
        start = self.position
        if self._text[start : start + 8].lower() != "property":
            return False
        if not self._match(_PROPERTY):
            raise CompileError("this property does not end with `;`", Span(self._source, start, start + 8))
        return True

    def skip_to_brace(self) -> None:
        self._match(_TITLE)

    def count(self) -> int:
        self.expect("[")
        if not (found := self._match(_COUNT)):
            raise self._unexpected("the number of states")
        self.expect("]")
        return int(found[0])

    def words(self, what: str) -> list[Word]:
        """One or more, with only blanks between them."""
        words = []
        while found := self._match(_WORD):
            words.append(Word(found[0] if found[1] is None else found[1], self.since(found.start())))
            if not words[-1].text:
                raise CompileError("a name cannot be empty", words[-1].span)
        if not words:
            raise self._unexpected(what)
        return words

    def names(self, what: str, closing: str) -> list[list[Word]]:
        """The words between the commas, up to and including the closing mark."""
        groups = [self.words(what)]
        while self.take(",") and not self._text.startswith(closing, self.position):
            groups.append(self.words(what))
        self.expect(closing)
        return groups

    def probabilities(self) -> list[float]:
        """Up to and including the `;`."""
        numbers = []
        while not self.take(";"):
            if not (found := self._match(_NUMBER)):
                raise self._unexpected("a number or `;`")
            numbers.append(float(found[0]))
            if not 0.0 <= numbers[-1] < math.inf:
                fault = "negative" if numbers[-1] < 0.0 else "infinite"
                raise CompileError(f"a probability cannot be {fault}", self.since(found.start()))
            self.take(",")
        return numbers
