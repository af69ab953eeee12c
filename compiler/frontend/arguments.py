"""Matching a distribution's arguments, positional and named, to its parameters."""

from typing import NamedTuple

from funfer.compiler.frontend import syntax as s
from funfer.compiler.ir.families import Family, Parameter
from funfer.runtime.errors import CompileError, Span, did_you_mean

_SYNONYMS = {
    **dict.fromkeys(("sigma", "std", "stddev", "scale"), "sd"),
    **dict.fromkeys(("mu", "loc"), "mean"),
    **dict.fromkeys(("lo", "low", "min"), "lower"),
    **dict.fromkeys(("hi", "high", "max"), "upper"),
    **dict.fromkeys(("cutpoints", "thresholds"), "cuts"),
    "var": "variance",
    "tau": "precision",
    "prob": "p",
    "lambda": "rate",
    "cov": "covariance",
}


class Argument(NamedTuple):
    """`place` counts the family's parameters from 0."""

    place: int
    parameter: Parameter
    value: s.Expression


class Bounded(NamedTuple):
    """The arguments of `Truncated`."""

    distribution: s.Expression
    lower: s.Expression | None
    upper: s.Expression | None


TRUNCATED_USAGE = "write `Truncated(d, lower = a, upper = b)`, where either bound may be left out"


def bounded(call: s.Apply) -> Bounded:
    if len(call.arguments) > 1:
        raise CompileError("`Truncated` takes its arguments in brackets", call.span, TRUNCATED_USAGE)
    items = split(call.arguments[0])
    if len(items) not in (2, 3) or named(items[0]):
        raise CompileError("`Truncated` takes a distribution, and one bound or two", call.span, TRUNCATED_USAGE)
    sides, bounds = ("lower", "upper"), dict[str, s.Expression]()
    for side, item in zip(sides, items[1:], strict=False):
        name, value = named(item) or (s.Name(item.span, side), item)
        if name.name not in sides:
            near = did_you_mean(_SYNONYMS.get(name.name, name.name), sides)
            hint = f"{near} {TRUNCATED_USAGE}" if near else TRUNCATED_USAGE
            raise CompileError(f"`Truncated` has no parameter `{name.name}`", name.span, hint)
        if name.name in bounds:
            raise CompileError(f"`Truncated` already has its `{name.name}`", item.span, TRUNCATED_USAGE)
        bounds[name.name] = value
    return Bounded(items[0], bounds.get("lower"), bounds.get("upper"))


def split(argument: s.Expression) -> tuple[s.Expression, ...]:
    match s.bare(argument):
        case s.Tuple(items=items):
            return items
        case s.Literal(value=None):
            return ()
    return (argument.inner if isinstance(argument, s.Group) and not argument.type else argument,)


def named(item: s.Expression) -> tuple[s.Name, s.Expression] | None:
    """No parameter is a `bool`, so `name = value` is never a comparison here."""
    match item:
        case s.Chain(operands=[s.Name() as name, value], operators=[s.Word("=")]):
            return name, value
        case s.Chain(operands=[s.Name() as name, *rest], operators=[s.Word("="), *operators]):
            return name, s.Chain(s.joined(rest[0].span, item.span), tuple(rest), tuple(operators))
    return None


def assign(family: Family, items: tuple[s.Expression, ...], span: Span) -> tuple[Argument, ...]:
    """The arguments in the order written."""
    count = len(family.parameters)
    places = {parameter.name: min(n, count - 1) for n, parameter in enumerate(family.parameters + family.alternatives)}
    arguments: dict[int, Argument] = {}
    for position, item in enumerate(items):
        if pair := named(item):
            name, value = pair
            if name.name not in places:
                near = did_you_mean(_SYNONYMS.get(name.name, name.name), places)
                message = f"`{family.name}` has no parameter `{name.name}`"
                raise CompileError(message, name.span, f"{near} {usage(family)}" if near else usage(family))
            argument = Argument(places[name.name], family.parameter(name.name), value)
        elif position < count:
            argument = Argument(position, family.parameters[position], item)
        else:
            message = f"`{family.name}` takes {count} argument{'s' * (count > 1)}, but is given {len(items)}"
            raise CompileError(message, item.span, usage(family))
        if earlier := arguments.get(argument.place):
            message = f"`{family.name}` already has its `{earlier.parameter.name}`"
            raise CompileError(message, item.span, usage(family))
        _check_range(family, argument)
        arguments[argument.place] = argument
    if len(arguments) < count:
        missing = next(parameter for n, parameter in enumerate(family.parameters) if n not in arguments)
        swallows = items and isinstance(items[-1], s.If | s.Match)
        hint = "bracket the `if` or `match`, which otherwise takes in the comma after it" if swallows else usage(family)
        raise CompileError(f"`{family.name}` lacks its `{missing.name}`", span, hint)
    return tuple(arguments.values())


def usage(family: Family) -> str:
    names = [parameter.name for parameter in family.parameters]
    forms = [names, *([*names[:-1], f"{other.name} = …"] for other in family.alternatives)]
    if family.parameters[0].sort == "weights":
        forms.append(["[| 1.0; 2.0 |]"])
    return "write " + " or ".join(f"`{family.name}({', '.join(form)})`" for form in forms)


def _check_range(family: Family, argument: Argument) -> None:
    """Only a literal is judged here: a named constant may be guarded by a test that the engines can see."""
    literal, parameter = s.bare(argument.value), argument.parameter
    if not isinstance(literal, s.Literal) or isinstance(literal.value, bool | str | None):
        return
    value = literal.value
    holds, wanted = {
        "finite": (True, ""),
        "extended": (True, ""),
        "positive": (value > 0, "positive"),
        "non-negative": (value >= 0, "zero or more"),
        "probability": (0 <= value <= 1, "between 0 and 1"),
    }[parameter.range]
    if not holds:
        message = f"the `{parameter.name}` of `{family.name}` must be {wanted}, but is {literal.span.text}"
        raise CompileError(message, literal.span, usage(family))
