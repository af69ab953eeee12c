"""`data` declarations as the runtime's schema, with their defaults as JSON would write them."""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.ground import Grounding
from funfer.compiler.frontend.limits import Budget, check_type_extent
from funfer.compiler.frontend.matching import constant_of
from funfer.compiler.frontend.scope import Builtin, Typing, VariantCase
from funfer.compiler.ir import types as t
from funfer.runtime import schema
from funfer.runtime.errors import CompileError, Span


def _quotient(left: float, right: float) -> float:
    if isinstance(left, int) and isinstance(right, int):
        return abs(left) // abs(right) * (1 if (left < 0) == (right < 0) else -1)
    return left / right


_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _quotient,
    "**": math.pow,
}
_FUNCTIONS = {"exp": math.exp, "log": math.log, "sqrt": math.sqrt}


def declare(node: s.Data, typing: Typing, ground: Grounding, budget: Budget) -> schema.Input:
    type = _schema(ground.type(typing.terms[node], node.span), (), ground, budget, node.type.span)
    if node.default is None:
        return schema.Input(node.name.text, type)
    try:
        return schema.Input(node.name.text, type, True, _Default(typing, ground, budget).of(node.default))
    except (ArithmeticError, ValueError):
        raise CompileError("this default is not a finite number", node.default.span, "check its arithmetic") from None


def indexes_in(type: schema.Type) -> Iterator[str]:
    match type:
        case schema.Index(name):
            yield name
        case schema.Array(item, index):
            yield from [*indexes_in(item), index.name] if index else indexes_in(item)
        case schema.Tuple(items):
            for item in items:
                yield from indexes_in(item)
        case schema.Record(parts) | schema.Choice(_, parts):
            for _, part in parts:
                yield from indexes_in(part) if part else ()


def _schema(type: t.Type, enclosing: tuple[t.Type, ...], ground: Grounding, budget: Budget, span: Span) -> schema.Type:
    def inner(part: t.Type) -> schema.Type:
        return _schema(part, (*enclosing, type), ground, budget, span)

    budget.spend(1, span)
    check_type_extent(1, len(enclosing) + 1, span)
    match type:
        case t.Base(name) if name != "symbol":
            return schema.Scalar(name)
        case t.Index():
            return type
        case t.Tuple(items):
            return schema.Tuple(tuple(map(inner, items)))
        case t.Record(fields):
            return schema.Record(tuple([(name, inner(part)) for name, part in fields]))
        case t.Array(item, index):
            return schema.Array(inner(item), index)
        case t.Variant(name) if name != "list" and type not in enclosing:
            cases = t.cases(type, ground.variants)
            return schema.Choice(name, tuple([(case, inner(part) if part else None) for case, part in cases]))
        case t.Variant():
            hint = "declare an array, such as `real[]`; `List.ofArray` makes a list of it"
            raise CompileError("data cannot hold a list or a recursive variant", span, hint)
    hint = "declare the numbers that it is made from"
    raise CompileError("data cannot hold a function, a distribution, a lazy value or a symbol", span, hint)


class _Default:
    def __init__(self, typing: Typing, ground: Grounding, budget: Budget):
        self._typing, self._ground, self._budget = typing, ground, budget

    def of(self, node: s.Expression) -> Any:
        node, meanings = s.bare(node), self._typing.meanings
        self._budget.spend(1, node.span)
        match meanings.get(node), node:
            case Builtin("pi"), _:
                return math.pi
            case VariantCase(name, _, variant), _:
                return None if variant == "option" else name
            case _, s.Literal(span, value):
                type = self._ground.type(self._typing.terms[node], span)
                if isinstance(type, t.Index) and type.cases is None:
                    return value
                checked = constant_of(node, type).value
                return value if isinstance(value, str) else checked
            case _, s.Tuple(_, items) | s.Array(_, items):
                return [self.of(item) for item in items]
            case _, s.Record(_, fields, None):
                return {name.text: self.of(value) for name, value in fields}
            case _, s.Prefixed(_, "-", operand):
                return _finite(-self.of(operand))
            case _, s.Chain(_, operands, operators) if all(word.text in _OPERATORS for word in operators):
                number = self.of(operands[0])
                for word, operand in zip(operators, operands[1:], strict=True):
                    number = _finite(_OPERATORS[word.text](number, self.of(operand)))
                return number
            case _, s.Loop() as loop if (index := self._typing.index_loops.get(loop)) and index.head == "enum":
                return {case: self.of(loop.body) for case in self._ground.indexes[index.name].cases or ()}
            case _, s.Apply(_, function, arguments):
                match meanings.get(function), arguments:
                    case VariantCase(variant="option"), [payload]:
                        if (held := self.of(payload)) is None:
                            hint = "declare a variant with a case for each, such as `type Answer = Absent | Blank`"
                            raise CompileError("data cannot tell this from `None`", node.span, hint)
                        return held
                    case VariantCase(name), [payload]:
                        return {name: self.of(payload)}
                    case Builtin(name), [argument] if name in _FUNCTIONS:
                        return _FUNCTIONS[name](self.of(argument))
                    case Builtin("Array.create"), [count, item] if (length := self.of(count)) >= 0:
                        return [self.of(item) for _ in range(length)]
        hint = "write it with literals and arithmetic; a value that depends on others is defined with `let`"
        raise CompileError("a default must be a constant", node.span, hint)


def _finite(number: float) -> float:
    if not (-(2**63) <= number < 2**63 if isinstance(number, int) else math.isfinite(number)):
        raise OverflowError
    return number
