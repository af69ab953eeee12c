"""Plain data and users' text as Python source, in which nothing that a user wrote can become code."""

import keyword
import re
import unicodedata
from collections.abc import Container

WIDTH = 88
INDENT = "    "


def literal(value: object, indent: str = "") -> str:
    """On one line where it fits, and otherwise with a line for each item."""
    inner = indent + INDENT
    match value:
        case str() if "\n" in value:
            return f'"""\\\n{block(value)}"""'
        case str():
            return quoted(value)
        case dict():
            brackets, items = "{}", [f"{quoted(key)}: {literal(item, inner)}" for key, item in value.items()]
        case list() | tuple():
            brackets, items = "[]" if isinstance(value, list) else "()", [literal(item, inner) for item in value]
        case _:
            return repr(value)
    if len(inner) + sum(len(item) + 2 for item in items) <= WIDTH and not any("\n" in item for item in items):
        return brackets[0] + ", ".join(items) + ("," if brackets == "()" and len(items) == 1 else "") + brackets[1]
    return "".join([brackets[0], "\n", *(f"{inner}{item},\n" for item in items), indent, brackets[1]])


def quoted(text: str) -> str:
    return '"' + _escaped(text).replace('"', '\\"') + '"'


def block(text: str) -> str:
    """What stands for the text between triple quotes. No line ends in a space, which editors would strip."""
    lines = (re.sub(" $", r"\\x20", _escaped(line)) for line in text.split("\n"))
    return re.sub(r'"(?="|\Z)', r'\\"', "\n".join(lines))


def _escaped(text: str) -> str:
    text = text.replace("\\", "\\\\")
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def is_name(text: str) -> bool:
    """Whether Python reads the text as a variable of just that name."""
    is_reserved = keyword.iskeyword(text) or text == "__debug__"
    return text.isidentifier() and not is_reserved and unicodedata.normalize("NFKC", text) == text


def name_like(text: str, taken: Container[str]) -> str:
    """`lambda_` for `lambda`, `home_goals` for `home goals`, `_2nd` for `2nd`."""
    name = "".join(c if f"_{c}".isidentifier() else "_" for c in unicodedata.normalize("NFKC", text))
    name = unicodedata.normalize("NFKC", name if name.isidentifier() else f"_{name}")
    while not is_name(name) or name in taken:
        name += "_"
    return name
