"""Hashes of Funfer's own source, which change when it does without anyone's remembering to say so."""

import functools
import hashlib
import os
from collections.abc import Iterator

_RUNTIME = os.path.dirname(os.path.abspath(__file__))
_SOURCE_SUFFIXES = (".py", ".lark", ".fun")


@functools.cache
def interface() -> str | None:
    """The hash of the whole runtime. A stored program's kernels are run only by the runtime that they were made for."""
    return of_source(_RUNTIME)


@functools.cache
def whole() -> str | None:
    """The hash of all of Funfer. What the compiler has put in the disk cache is read only by the same compiler."""
    parent = os.path.dirname(_RUNTIME)
    if os.path.isfile(os.path.join(parent, "__init__.py")):
        return of_source(parent)
    # In a checkout, the package's parts lie side by side.
    return of_source(*(os.path.join(parent, part) for part in ("funfer", "backends", "compiler", "runtime")))


def of_source(*paths: str) -> str | None:
    """The hash of these source files and of those in these folders, or `None` where Funfer runs without its source."""
    digest = hashlib.sha256()
    try:
        for path in paths:
            files = list(_files(path))
            if not files:
                return None
            for name in files:
                with open(name, "rb") as file:
                    digest.update(file.read().replace(b"\r\n", b"\n") + b"\0")
    except OSError:
        return None
    return digest.hexdigest()[:32]


def _files(path: str) -> Iterator[str]:
    if path.endswith(_SOURCE_SUFFIXES):
        yield path
    else:
        for entry in sorted(os.scandir(path), key=lambda entry: entry.name):
            if entry.name[0] != "." and (entry.name.endswith(_SOURCE_SUFFIXES) or entry.is_dir()):
                yield from _files(entry.path)
