"""Laying out a drawing with Graphviz's `dot`."""

import subprocess

from funfer.runtime.errors import FunferError, InferenceError

MAX_SHAPES = 2_000
MAX_SECONDS = 60
_INSTEAD = "write a `.dot` file, which needs no layout"


def to_svg(dot: str, shapes: int) -> str:
    if shapes > MAX_SHAPES:
        raise InferenceError(f"the drawing has {shapes:,} shapes, and the limit is {MAX_SHAPES:,}", hint=_INSTEAD)
    try:
        done = subprocess.run(["dot", "-Tsvg"], input=dot.encode(), capture_output=True, timeout=MAX_SECONDS)
    except FileNotFoundError:
        hint = f"install Graphviz (https://graphviz.org/download/), or {_INSTEAD}"
        raise FunferError("drawing an SVG file needs Graphviz, and its `dot` is not on the PATH", hint=hint) from None
    except OSError as error:
        raise FunferError(f"cannot run Graphviz's `dot`: {error.strerror}", hint=_INSTEAD) from None
    except subprocess.TimeoutExpired:
        raise InferenceError(f"Graphviz did not finish within {MAX_SECONDS} seconds", hint=_INSTEAD) from None
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().partition("\n")[0] or f"status {done.returncode}"
        raise FunferError(f"Graphviz could not lay out the drawing: {reason}", hint=_INSTEAD)
    return done.stdout.decode(errors="replace")
