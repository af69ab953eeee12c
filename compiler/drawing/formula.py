"""Expressions as a figure writes them: as Fun does, but with `a[i]` for an item and `f(x)` for a call."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from funfer.compiler.ir import imp

MAX_LENGTH = 160
_LEVELS = ("if", "||", "&&", "= <> < <= > >=", "+ -", "* / %", "negate", "**")
_TIGHTNESS = {op: level for level, ops in enumerate(_LEVELS) for op in ops.split()}
_ATOM = len(_LEVELS)


@dataclass(frozen=True)
class Formula:
    """`variables` are the numbers of the figure's variables that the text mentions."""

    text: str
    variables: frozenset[int] = frozenset()
    tightness: int = _ATOM

    def inside(self, tightness: int) -> str:
        return self.text if self.tightness >= tightness else f"({self.text})"


def joined(text: str, parts: Iterable[Formula], tightness: int = _ATOM) -> Formula:
    """The text is cut short, since shared parts could make it exponentially long."""
    variables = frozenset[int]().union(*(part.variables for part in parts))
    return Formula(text if len(text) <= MAX_LENGTH else text[: MAX_LENGTH - 1] + "…", variables, tightness)


def constant(value: imp.Constant) -> Formula:
    text = "[]" if value.type.rank else value.name or str(value.value).lower().removesuffix(".0")
    return Formula(text, tightness=_TIGHTNESS["negate"] if text[0] == "-" else _ATOM)


def operation(op: str, parts: Sequence[Formula], detail: Sequence[str] = ()) -> Formula:
    match op, parts:
        case "position" | "same_length" | "real", _:
            return parts[0]
        case "size", _:
            return Formula(f"size({detail[0]})")
        case "label", _:
            return Formula(f'"{detail[1]}"')
        case "item", (array, position):
            return joined(f"{array.inside(_ATOM)}[{position.text}]", parts)
        case "array", _:
            return joined(f"[{'; '.join(part.text for part in parts)}]", parts)
        case "negate", (value,):
            return joined(f"-{value.inside(_TIGHTNESS[op] + 1)}", parts, _TIGHTNESS[op])
        case _, (left, right) if op in _TIGHTNESS:
            level = _TIGHTNESS[op]
            on_left = level + (op == "**" or level == _TIGHTNESS["="])
            return joined(f"{left.inside(on_left)} {op} {right.inside(level + 1)}", parts, level)
    return joined(f"{op}({', '.join(part.text for part in parts)})", parts)


def choice(condition: Formula, then: Formula, otherwise: Formula) -> Formula:
    if otherwise == constant(imp.FALSE):
        return condition if then == constant(imp.TRUE) else operation("&&", (condition, then))
    if then == constant(imp.TRUE):
        return operation("||", (condition, otherwise))
    text = f"if {condition.inside(1)} then {then.inside(1)} else {otherwise.text}"
    return joined(text, (condition, then, otherwise), _TIGHTNESS["if"])
