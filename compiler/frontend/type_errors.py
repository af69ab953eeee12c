"""The words for types, and for types that do not fit."""

from funfer.compiler.frontend import unify
from funfer.compiler.frontend.unify import Clash, Key, Known, Term, Unknown, head, resolve
from funfer.runtime.errors import CompileError, Span, did_you_mean

_SHOWN_PARTS, _SHOWN_DEPTH = 6, 4
_KINDS = {
    unify.NUMBER: "a number (`int` or `real`)",
    unify.ORDERED: "a number, a `bool` or a case without a payload",
    unify.NUMBERED: "a number (`int` or `real`)",
    unify.ORDERED_MEMBER: "a member of an ordered index",
    unify.DATE: "a date",
    unify.OBSERVABLE: "a `bool`, an `int` or a `real`",
    unify.MEMBER: "a label",
    unify.KEY: "an `int` or a member of an index",
}


def describe(term: Term) -> str:
    term = resolve(term)
    if isinstance(term, Unknown) and term.heads:
        if term.fields:
            key = next(iter(term.fields))
            return f"a record with the field `{key}`" if isinstance(key, str) else "a tuple"
        return _KINDS.get(term.heads, " or ".join(f"`{name}`" for name in sorted(term.heads)))
    if isinstance(term, Known) and term.head == "array" and _spell(term.arguments[0]) == "_":
        return "an array"
    return f"a function, `{_spell(term)}`" if head(term) == "function" else f"`{_spell(term)}`"


def _spell(term: Term, depth: int = 0, enclosed: tuple[str, ...] = ()) -> str:
    """The type as Fun writes it, cut short. It is bracketed if its head is among `enclosed`."""
    term = resolve(term)
    if isinstance(term, Unknown):
        return "number" if term.heads in (unify.NUMBER, unify.NUMBERED) else "_"
    if not term.arguments:
        return term.name or term.head
    if depth > _SHOWN_DEPTH:
        return "…"
    shown, compound = term.arguments[:_SHOWN_PARTS], ("tuple", "function")
    more = ["…"] * (len(term.arguments) > _SHOWN_PARTS)
    match term.head:
        case "record":
            fields = [f"{name}: {_spell(part, depth + 1)}" for name, part in zip(term.positions, shown, strict=False)]
            text = f"{{ {'; '.join(fields + more)} }}"
        case "tuple":
            text = " * ".join([_spell(part, depth + 1, compound) for part in shown] + more)
        case "function":
            text = f"{_spell(shown[0], depth + 1, ('function',))} -> {_spell(shown[1], depth + 1)}"
        case "array":
            key = _spell(shown[1]) if head(shown[1]) in unify.MEMBER else ""
            text = f"{_spell(shown[0], depth + 1, compound)}[{key}]"
        case _:
            text = f"{_spell(shown[0], depth + 1, compound)} {term.head}"
    return f"({text})" if term.head in enclosed else text


def mismatch(actual: Term, expected: Term, clash: Clash, span: Span, wants: str, hint: str | None) -> CompileError:
    """`wants` leads up to the expected type, as in "`+` takes"."""
    message = f"this is {describe(actual)}, but {wants} {describe(expected)}"
    return CompileError(message, span, _remedy(actual, expected, clash) or hint)


def _remedy(actual: Term, expected: Term, clash: Clash) -> str | None:
    has, needs = _heads(clash.actual), _heads(clash.expected)
    both = has | needs
    if both == {"int", "real"}:
        return "convert an `int` with `real n`, or a `real` with `int x`; `let n = 3.0` makes `n` a `real`"
    if "dist" in both:
        if "dist" in has or "dist" not in _heads(expected):
            return "a distribution is not a value: draw from it with `sample (…)`"
        return "only a distribution, such as `Gaussian(0.0, 1.0)`, can be drawn from"
    if has == {"function"}:
        return "it may lack an argument: a call is `f x y`, or `f ()` when there is none"
    if has == {"lazy"}:
        return "get its value with `force`"
    if both == {"list", "array"}:
        return "an array is written `[| 1; 2 |]` and a list `[1; 2]`; `List.ofArray` converts"
    if has == {"tuple"} != needs and head(actual) in ("array", "list"):
        return "separate items with `;`, as a comma makes a tuple"
    if both > {"option"}:
        return "take an option apart with `match … with | Some x -> … | None -> …`, and make one with `Some`"
    if has == {"array"} and needs <= unify.ORDERED:
        return "take one item with `xs.[i]`, or work on each with `for x in xs do` or `Array.map`"
    if both & unify.MEMBER and "int" in both and head(actual) == head(expected) == "array":
        return "`t[]` counts from 0, and `t[K]` has one item per member of `K`: build it with `[| for k in K -> … |]`"
    if has == {"index"} and needs in (unify.ORDERED, unify.NUMBERED):
        return (
            "an index has no order: compare its members with `=`, "
            "or declare `index Day : date`, `index Year : int` or `type Level = Low | High`"
        )
    if needs == unify.DATE:
        return "a date is a member of an index that is declared as `index Day : date`"
    if any(has and needs and a <= unify.ORDERED_MEMBER and b <= unify.NUMBER for a, b in ((has, needs), (needs, has))):
        return 'get a member\'s number with `int` or `real`; a date is written `"2024-03-01"`'
    if has == {"bool"} and needs <= unify.NUMBERED:
        return "turn a `bool` into a number with `if b then 1 else 0`"
    if isinstance(clash.actual, Known) and isinstance(clash.expected, Known) and both == {"record"}:
        extra = [name for name in clash.actual.positions if name not in clash.expected.positions]
        missing = [name for name in clash.expected.positions if name not in clash.actual.positions]
        return f"add the field `{missing[0]}`" if missing else f"remove the field `{extra[0]}`"
    return None


def _heads(term: Term) -> frozenset[str]:
    term = resolve(term)
    return frozenset({term.head}) if isinstance(term, Known) else term.heads or frozenset()


def missing_field(owner: Known, key: Key, span: Span) -> CompileError:
    if isinstance(key, int):
        hint = "a tuple's parts count from 1: `pair.1`, `pair.2`; an array's item is `xs.[i]`"
        return CompileError(f"{describe(owner)} has no part {key}", span, hint)
    if owner.head == "record":
        advice = did_you_mean(key, owner.positions) or f"its fields are {listed(list(owner.positions))}"
    elif owner.head == "array" and key.lower() in ("length", "size", "shape", "sum"):
        advice = f"write `Array.{'sum' if key.lower() == 'sum' else 'length'} xs`"
    elif owner.head == "array":
        advice = f"only an item has fields: write `xs.[i].{key}`, or `[| for x in xs -> x.{key} |]`"
    else:
        advice = "only a record has fields"
    return CompileError(f"{describe(owner)} has no field `{key}`", span, advice)


def listed(names: list[str]) -> str:
    return ", ".join([f"`{name}`" for name in names[:12]] + ["…"] * (len(names) > 12))
