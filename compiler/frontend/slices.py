"""A slice, spelled out in ANF. As in F#, the part of its range that lies outside the array is left out."""

from funfer.compiler.frontend.emit import Emitter, integer
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf import Atom, Var
from funfer.runtime.errors import Span


def sliced(out: Emitter, array: Atom, low: Atom | None, high: Atom | None, span: Span) -> Atom:
    """The items from `low` to `high`. Each end is brought near the array first, so that no difference overflows."""

    def compute(op: str, left: Atom, right: Atom) -> Atom:
        return out.primitive(op, [left, right], span)

    stop: Atom = out.length(array, span)
    if high is not None:
        final = compute("max", integer(-1), compute("min", high, compute("-", stop, integer(1))))
        stop = compute("+", final, integer(1))
    position = Var("", t.INT)
    if low is None:
        return out.loop(stop, position, lambda: out.item(array, position, span), span)
    start = compute("max", integer(0), low)
    count = compute("max", integer(0), compute("-", stop, start))
    return out.loop(count, position, lambda: out.item(array, compute("+", start, position), span), span)
