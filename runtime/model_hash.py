"""A hash that tells, without the compiler, that two texts are the same model with the same variable keys.

Texts with one hash differ only in empty lines, and in comments that move no code sideways. Any other change that
leaves the likelihood alone is recognised by `compiler/analysis/likelihood.py`.

Saved posteriors hold the hash, and keys that are counted from `without_comments`, so neither may change. Unlike the
compiler, this takes a comment to end at its first `*)` even if it nests, and a label at its first quote.
"""

import hashlib
import itertools
import re

_QUOTED_OR_COMMENT = re.compile(r'"[^"\n]*"|``[^\n]*?``|(//[^\n]*|\(\*(?!\)).*?\*\))', re.DOTALL)


def without_comments(text: str) -> str:
    """Every other character keeps its place."""
    return _QUOTED_OR_COMMENT.sub(lambda found: re.sub(".", " ", found[0]) if found[1] else found[0], text)


def code_before(text: str) -> list[int]:
    """For each offset, how many characters before it are neither spaces nor in comments."""
    return [0, *itertools.accumulate(not character.isspace() for character in without_comments(text))]


def word_for(name: str) -> int:
    """A signed 64-bit hash, from which keys are made."""
    return int.from_bytes(hashlib.sha256(name.encode(errors="backslashreplace")).digest()[:8], "little", signed=True)


def identity(text: str) -> str:
    lines = filter(None, map(str.rstrip, without_comments(text).split("\n")))
    return hashlib.sha256("\n".join(lines).encode(errors="backslashreplace")).hexdigest()


def is_identified(text: str) -> bool:
    """Whether the hash covers all of its code. After an escaped quote, some may be taken for a comment."""
    return '\\"' not in text
