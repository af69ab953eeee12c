"""Places in a model's source, and the errors that point at them."""

import json
import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

_SHOWN_WIDTH = 160
# In a model that loads other files, this starts a comment with the number and the file of the line that follows.
LINE_MARK = "\n//#line "
_MARKED_PLACE = re.compile(r'([0-9]{1,9}) ("(?:[ !#-\[\]-~]|\\["\\bfnrt]|\\u[0-9a-f]{4})*")\n')


@dataclass(frozen=True)
class Source:
    """A model's text, with `\\n` for every line end, and the name that messages call it by.

    `keyed_as` is the text with which a saved posterior was begun, if that is another with the same likelihood. The
    values with the meanings in `held` must become variables, because that posterior is about them.
    """

    name: str
    text: str = field(repr=False)
    keyed_as: str | None = field(default=None, repr=False)
    held: tuple[str, ...] = field(default=(), repr=False)


@dataclass(frozen=True, slots=True)
class Span:
    """The characters `source.text[start:end]`."""

    source: Source = field(repr=False)
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    @property
    def line(self) -> int:
        return self._place()[1]

    def _place(self) -> tuple[str, int]:
        """The name of the file that the span came from, and its line there."""
        text, name = self.source.text, self.source.name
        mark = text.rfind(LINE_MARK, 0, self.start)
        found = _MARKED_PLACE.match(text, mark + len(LINE_MARK)) if mark >= 0 else None
        if found is None:
            return name, text.count("\n", 0, self.start) + 1
        relative, line = json.loads(found[2]), int(found[1]) + text.count("\n", found.end(), self.start)
        return os.path.join(os.path.dirname(name), relative) if relative else name, line

    @property
    def column(self) -> int:
        return self.start - self.source.text.rfind("\n", 0, self.start)

    def __str__(self) -> str:
        name, line = self._place()
        return f"{name}:{line}:{self.column}"

    def excerpt(self) -> str:
        """The span's first line, with the place marked beneath it."""
        offset = self.column - 1
        line = self.source.text[self.start - offset :].partition("\n")[0].replace("\t", " ")
        skipped = max(0, offset - _SHOWN_WIDTH // 2) if len(line) > _SHOWN_WIDTH else 0
        line, offset = line[skipped : skipped + _SHOWN_WIDTH], offset - skipped
        indent = display_width(printable(line[:offset]))
        marked = display_width(printable(line[offset : offset + self.end - self.start]))
        number = f"{self.line:4}"
        return f"{number} | {printable(line)}\n{' ' * len(number)} | {' ' * indent}{'^' * max(1, marked)}"


class FunferError(Exception):
    """Anything that Funfer refuses.

    `place` is a file and line of data. When there is also a `span`, the message starts with the data's place and
    shows the line of the model that objected. `hint` says what would mend the fault.

    One that `is_weightless` would only give its run the weight zero, if chance and not the data had led to it.
    """

    is_weightless = False

    def __init__(self, message: str, span: Span | None = None, hint: str | None = None, place: str | None = None):
        super().__init__(message, span, hint, place)
        self.message, self.span, self.hint, self.place = message, span, hint, place

    def __str__(self) -> str:
        where = self.place or self.span
        lines = [printable(f"{where}: error: {self.message}" if where else f"error: {self.message}")]
        if self.span and self.place:
            lines.append(printable(f"{self.span}: in the model:"))
        if self.span:
            lines.append(self.span.excerpt())
        if self.hint:
            lines.append(printable(f"hint: {self.hint}"))
        return "\n".join(lines)


class CompileError(FunferError):
    """A fault in the model."""


class DataError(FunferError):
    """A fault in the data, or a missing input."""


class InferenceError(FunferError):
    """No answer: the observations have probability zero, the engine cannot run the model, or a limit was reached."""

    holds_for_every_engine = False


class Beyond(InferenceError):
    """The data takes the model beyond this engine, or beyond the work allowed. Another may still answer."""

    work = 0.0  # that was spent before this showed


class CostlyResults(Beyond):
    """With this data the results may be what is beyond the engine, so they should be computed from draws instead."""


class ConvergenceWarning(UserWarning):
    """The engine stopped before its answer had settled."""


def impossible(span: Span | None, place: str | None = None) -> InferenceError:
    hint = "no run of the model satisfies this observation together with the others"
    error = InferenceError("the observations have probability zero", span, hint, place)
    error.is_weightless = True
    return error


def did_you_mean(name: str, known: Iterable[str]) -> str | None:
    """A hint that offers the known names nearest to a wrong one, if any are near."""
    import difflib

    by_folded = {other.casefold(): other for other in known}
    near = difflib.get_close_matches(name[:200].casefold(), by_folded, n=3, cutoff=0.7)
    return f"did you mean {' or '.join(f'`{by_folded[other]}`' for other in near)}?" if near else None


def printable(text: str) -> str:
    """The text with control characters spelled out, so that no label or file name can drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def display_width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
