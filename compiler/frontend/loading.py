"""`#load`: a model and the files that it loads become one text.

So the cache, a generated module, a saved posterior and a cluster's workers each depend on all the files, and need none
of them later. A comment before each piece says where it came from, and `Span` follows those in messages.
"""

import json
import os
from collections.abc import Callable, Iterator

from funfer.compiler.frontend.limits import MAX_LOAD_DEPTH, MAX_SOURCE_LENGTH
from funfer.compiler.frontend.scanner import scan
from funfer.compiler.frontend.tokens import CLOSERS, OPENERS, Token
from funfer.runtime.errors import LINE_MARK, CompileError, Source, Span


class Loader:
    """`read` gives the text of one file. `files` has the paths of those that were loaded."""

    def __init__(self, model: Source, read: Callable[[str], Source]) -> None:
        self._model, self._read = model, read
        self._open = {os.path.realpath(model.name): model.name}  # each is waiting for the next
        self._length = len(model.text)
        self.files: dict[str, str] = {}  # by real path

    def joined(self) -> Source:
        return Source(self._model.name, "".join(self._pieces(self._model, "")))

    def _pieces(self, source: Source, relative: str) -> Iterator[str]:
        """`relative` is the file's path from the model's folder, and is empty for the model itself."""
        tokens, taken = scan(source), 0
        if relative and tokens[0].type != "$END":
            _require_margin(tokens[0])
        for load, name, following in _loads(tokens):
            if following.type == "$END" and not relative:
                raise CompileError("the model ends without a result", load.span, "put `#load` above what uses it")
            yield source.text[taken : load.span.start]
            yield from self._loaded(name, relative, Span(source, load.span.start, name.span.end))
            yield _mark(load.span.line, relative)
            taken = name.span.end
        yield source.text[taken:]

    def _loaded(self, name: Token, beside: str, span: Span) -> Iterator[str]:
        """A file that was loaded before is not loaded again."""
        relative = os.path.join(os.path.dirname(beside), name.text[1:-1].replace("\\\\", "/").replace("\\", "/"))
        path = os.path.join(os.path.dirname(self._model.name), relative)
        if not relative.lower().endswith(".fun") or "\0" in path:
            raise CompileError("`#load` takes a `.fun` file", span, "a table is an input: declare it with `data`")
        real = os.path.realpath(path)
        self._refuse_a_cycle(real, path, span)
        if real in self.files:
            return
        if not os.path.isfile(path):
            raise CompileError(
                f"there is no file {path}", span, "a path starts at the folder of the file that loads it"
            )
        source = self._read(path)
        self._length += len(source.text)
        if self._length > MAX_SOURCE_LENGTH:
            raise CompileError(f"with this file the model is longer than {MAX_SOURCE_LENGTH:,} characters", span)
        self._open[real] = self.files[real] = path
        yield _mark(1, relative)
        yield from self._pieces(source, relative)
        # This statement does nothing, but a definition that was left unfinished fails at it, and so in its own file.
        yield _mark(source.text.rstrip().count("\n") + 1, relative) + "()"
        del self._open[real]

    def _refuse_a_cycle(self, real: str, path: str, span: Span) -> None:
        if real in self._open:
            cycle = [*self._open.values()][[*self._open].index(real) :]
            hint = "move what they share into a file that loads neither"
            raise CompileError(f"these files load one another in a cycle: {', '.join([*cycle, path])}", span, hint)
        if len(self._open) > MAX_LOAD_DEPTH:
            raise CompileError(f"files may load one another only {MAX_LOAD_DEPTH} deep", span)


def _mark(line: int, relative: str) -> str:
    """The text that follows starts at that line of that file."""
    return f"{LINE_MARK}{line} {json.dumps(relative.replace(os.sep, '/'))}\n"


def _loads(tokens: list[Token]) -> Iterator[tuple[Token, Token, Token]]:
    """Each `#load` with the name after it, and the token after that."""
    depth = 0
    for at, token in enumerate(tokens):
        depth += (token.type in OPENERS) - (token.type in CLOSERS)
        if token.type != "LOAD":
            continue
        if depth or token.column:
            raise CompileError("`#load` stands at the top level", token.span, "move it to the left margin")
        name = tokens[at + 1]
        if name.first or not name.text.startswith('"') or name.type != "LITERAL":
            raise CompileError("`#load` needs a file's name in quotes", token.span, 'write `#load "helpers.fun"`')
        following = tokens[at + 2]
        if following.type != "$END":
            _require_margin(following)
        yield token, name, following


def _require_margin(token: Token) -> None:
    """Otherwise it would continue a definition of another file."""
    if token.column:
        hint = "give each `#load` a line of its own, and start the top-level lines in the first column"
        raise CompileError("with `#load`, this must start at the left margin", token.span, hint)
