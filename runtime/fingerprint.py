"""Hashes of Funfer's own source, which change when it does without anyone's remembering to say so."""

import functools
import hashlib
import os
from collections.abc import Iterator

_RUNTIME = os.path.dirname(os.path.abspath(__file__))


@functools.cache
def interface() -> str | None:
    """The hash of the whole runtime. A stored program's kernels are run only by the runtime that they were made for."""
    return of_source(_RUNTIME)


def of_source(*paths: str) -> str | None:
    """The hash of these Python files and of those in these folders, or `None` where Funfer runs without its source."""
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
    if path.endswith(".py"):
        yield path
    else:
        for entry in sorted(os.scandir(path), key=lambda entry: entry.name):
            if entry.name[0] != "." and (entry.name.endswith(".py") or entry.is_dir()):
                yield from _files(entry.path)
