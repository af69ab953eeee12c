"""The limits that end a program which would not end by itself."""

from funfer.runtime.errors import InferenceError, Span
from funfer.runtime.options import Options

_DEPTH = 1_000_000


class Endless(InferenceError):
    """A limit that the user can raise was reached."""

    holds_for_every_engine = True


def most_depth(options: Options) -> int:
    return options.max_depth or _DEPTH


def too_deep(limit: int, span: Span | None) -> Endless:
    hint = "see that the recursion ends; if it does, raise `--max-depth`"
    return Endless(f"calls are nested here beyond the limit of {limit:,}", span, hint)


def too_long(limit: int, span: Span | None) -> Endless:
    hint = "see that the program ends; if it does, raise `--max-steps`"
    return Endless(f"the program was still running here at the limit of {limit:,} steps", span, hint)
