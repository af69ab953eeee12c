"""Tokens to the syntax tree."""

import functools
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import lark

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend import syntax_hints
from funfer.compiler.frontend.limits import MAX_NESTING, nested_too_deeply
from funfer.compiler.frontend.offside import lay_out
from funfer.compiler.frontend.scanner import scan
from funfer.compiler.frontend.signatures import RECURSIVE_MEM
from funfer.compiler.frontend.syntax import joined
from funfer.compiler.frontend.tokens import Token
from funfer.runtime.errors import CompileError, Source, Span

_LOOSEST_FIRST = (",", "..", "||", "&&", "= <> < <= > >= |>", ":: @", "+ -", "* / %", "**")
_PRECEDENCE = {operator: level for level, operators in enumerate(_LOOSEST_FIRST) for operator in operators.split()}
_ESCAPES = {"\\": "\\", '"': '"', "'": "'", "n": "\n", "r": "\r", "t": "\t"}
_MAX_DIGITS = 1000


def parse(source: Source) -> s.Block:
    tokens = scan(source)
    if len(tokens) == 1:
        raise CompileError("there is no expression here, so no result", tokens[0].span, syntax_hints.END_WITH_RESULT)
    if load := next((token for token in tokens if token.type == "LOAD"), None):
        hint = "save the model in a file, and open that with `funfer.load` or the command"
        raise CompileError("`#load` works only in a model that is read from a file", load.span, hint)
    parser = _parser().parse_interactive("")
    read: list[Token] = []
    for token in lay_out(tokens):
        try:
            statements = parser.feed_token(cast(lark.Token, token))
        except lark.UnexpectedToken as error:
            raise syntax_hints.unexpected(token, read, error.expected) from None
        read.append(token)
    program = _block(statements, top=True)
    _check_nesting(program)
    return program


@functools.cache
def _parser() -> lark.Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", lexer="basic", start="block", transformer=_Builder())


def _check_nesting(program: s.Block) -> None:
    pending: list[tuple[Any, int]] = [(program, 0)]
    while pending:
        part, depth = pending.pop()
        if isinstance(part, s.Node):
            if depth > MAX_NESTING:
                raise nested_too_deeply(part.span)
            depth += not (isinstance(part, s.Group) and not isinstance(part.inner, s.Group))
            part = vars(part).values()
        pending += [(child, depth) for child in part if isinstance(child, s.Node | tuple)]


def _block(statements: Sequence[s.Statement], top: bool = False) -> s.Block:
    *before, final = statements
    for statement in statements:
        if not top and isinstance(statement, s.Declaration):
            raise CompileError("a declaration stands at the top level", statement.span, "move it out of this block")
    if isinstance(final, s.Let | s.Declaration):
        if top:
            raise CompileError("the model ends without a result", final.span, syntax_hints.END_WITH_RESULT)
        hint = "follow it with the block's value, in the same column; on one line, write `let x = 1 in …`"
        raise CompileError("this block ends with a `let`, so it has no result", final.span, hint)
    return s.Block(joined(statements[0].span, final.span), tuple(before), final)


def _body(statements: Sequence[s.Statement]) -> s.Expression:
    block = _block(statements)
    return block if block.statements else block.value


def _recursive_mem(pattern: s.Pattern, value: s.Expression) -> s.Apply | None:
    """For `f = mem (fun x -> …)` in a `let rec`, a value in which `f` is a parameter."""
    match pattern, s.bare(value):
        case s.NamePattern(), s.Apply(span, s.Name(name="mem") as mem, [function]) if isinstance(
            s.bare(function), s.Function
        ):
            itself = replace(pattern)
            return s.Apply(span, s.Name(mem.span, RECURSIVE_MEM), (s.Function(function.span, (itself,), function),))
    return None


def _word(token: Token) -> s.Word:
    return s.Word(token.text, token.span)


def _value(token: Token) -> s.Value:
    text = token.text
    if text in ("true", "false"):
        return text == "true"
    if text.startswith('"'):
        return _label(token)
    if len(text) > _MAX_DIGITS or math.isinf(float(text)):
        raise CompileError("this number is too large, or too long", token.span, "the largest `real` is about 1.8e308")
    return int(text) if text.replace("_", "").isdigit() else float(text)


def _label(token: Token) -> str:
    def unescape(escape: re.Match[str]) -> str:
        code = escape.group(1)
        return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPES.get(code, escape.group())

    return unicodedata.normalize("NFC", re.sub(r"\\(u(?![dD][89a-fA-F])[0-9a-fA-F]{4}|.)", unescape, token.text[1:-1]))


def _arrange(operands: Sequence[s.Expression], operators: Sequence[s.Word]) -> s.Expression:
    """Splits a flat chain at its loosest operators."""
    if not operators:
        return operands[0]
    loosest = min(_PRECEDENCE[operator.text] for operator in operators)
    cuts = [position for position, operator in enumerate(operators) if _PRECEDENCE[operator.text] == loosest]
    bounds = zip([0, *(cut + 1 for cut in cuts)], [*cuts, len(operators)], strict=True)
    parts = tuple(_arrange(operands[start : end + 1], operators[start:end]) for start, end in bounds)
    span = joined(parts[0].span, parts[-1].span)
    match operators[cuts[0]].text:
        case ",":
            return s.Tuple(span, parts)
        case ".." if len(parts) > 2:
            raise CompileError("a range has no step", span, "loop over `lo .. hi`, and multiply by the step")
        case "..":
            return s.Range(span, *parts)
    if isinstance(parts[0], s.Prefixed) and parts[0].keyword == "observe":
        raise CompileError("`observe` takes only the term next to it", span, "bracket the condition: `observe (…)`")
    return s.Chain(span, parts, tuple(operators[cut] for cut in cuts))


def _cons(span: Span, head: s.Pattern, tail: s.Pattern) -> s.Pattern:
    return s.NamePattern(span, s.Word("::", span), (s.TuplePattern(span, (head, tail)),))


def _check_distinct(names: Sequence[s.Word]) -> None:
    seen = set()
    for name in names:
        if name.text in seen:
            raise CompileError(f"the field `{name.text}` appears twice", name.span, "remove or rename one of them")
        seen.add(name.text)


class _Builder:
    """One method for each rule of the grammar, which lark calls with the rule's parts."""

    def block(self, parts: list[s.Statement]) -> list[s.Statement]:
        return parts

    def body(self, parts: list[list[s.Statement]]) -> s.Expression:
        return _body(parts[0])

    def let(self, parts: list[Any]) -> s.Let:
        keyword, rec, *bindings = parts
        span = joined(keyword.span, bindings[-1][1].span)
        if rec and len(bindings) == 1 and (remembering := _recursive_mem(*bindings[0])):
            return s.Let(span, ((bindings[0][0], remembering),), False)
        return s.Let(span, tuple(bindings), rec is not None)

    def binding(self, parts: list[Any]) -> tuple[s.Pattern, s.Expression]:
        pattern, body = parts[0], parts[1]
        if isinstance(pattern, s.TypedPattern):
            body, pattern = s.Group(body.span, body, pattern.type), pattern.pattern
        if isinstance(pattern, s.NamePattern) and pattern.arguments and pattern.name.text != "::":
            name = pattern.name
            if pattern.span.start == name.span.start:
                return s.NamePattern(name.span, name), s.Function(joined(name.span, body.span), pattern.arguments, body)
        return pattern, body

    def data(self, parts: list[Any]) -> s.Data:
        keyword, name, type, _, default = parts
        return s.Data(joined(keyword.span, (default or type).span), _word(name), type, default)

    def index(self, parts: list[Token]) -> s.Index:
        keyword, name, order = parts
        return s.Index(joined(keyword.span, (order or name).span), _word(name), _word(order) if order else None)

    def types(self, parts: list[Any]) -> s.Types:
        return s.Types(joined(parts[0].span, parts[1].name.span), tuple(parts[1:]))

    def type_definition(self, parts: list[Any]) -> s.TypeDefinition:
        return s.TypeDefinition(_word(parts[0]), tuple(parts[3::2]), parts[2] is not None)

    def alternative(self, parts: list[Any]) -> tuple[s.Type, s.Type | None]:
        return parts[0], parts[1]

    def chain(self, parts: list[Any]) -> s.Expression:
        return _arrange(parts[::2], [_word(operator) for operator in parts[1::2]])

    def sign(self, parts: list[Any]) -> s.Expression:
        sign, operand = parts
        span = joined(sign.span, operand.span)
        if sign.text == "+":
            return s.Group(span, operand)
        if isinstance(operand, s.Literal) and type(operand.value) in (int, float):
            return s.Literal(span, -cast(float, operand.value))
        return s.Prefixed(span, "-", operand)

    def application(self, parts: list[s.Expression]) -> s.Apply:
        return s.Apply(joined(parts[0].span, parts[-1].span), parts[0], tuple(parts[1:]))

    def prefixed(self, parts: list[Any]) -> s.Prefixed:
        return s.Prefixed(joined(parts[0].span, parts[1].span), parts[0].text, parts[1])

    def conditional(self, parts: list[Any]) -> s.If:
        keyword, *branches, otherwise = parts
        return s.If(joined(keyword.span, (otherwise or branches[-1][1]).span), tuple(branches), otherwise)

    def branch(self, parts: list[Any]) -> tuple[s.Expression, s.Expression]:
        return parts[0], parts[1]

    def match(self, parts: list[Any]) -> s.Match:
        arms = tuple(part for part in parts if isinstance(part, s.Arm))
        return s.Match(joined(parts[0].span, arms[-1].body.span), parts[1], arms)

    def arm(self, parts: list[Any]) -> s.Arm:
        return s.Arm(parts[0], parts[1], parts[3])

    def loop(self, parts: list[Any]) -> s.Loop:
        keyword, pattern, source, link, body = parts
        return s.Loop(joined(keyword.span, body.span), pattern, source, body, collects=link.type == "YIELDS")

    def function(self, parts: list[Any]) -> s.Function:
        body = parts[-1]
        return s.Function(joined(parts[0].span, body.span), tuple(parts[1:-2]), body)

    def name(self, parts: list[Token]) -> s.Name:
        return s.Name(parts[0].span, parts[0].text)

    def literal(self, parts: list[Token]) -> s.Literal:
        return s.Literal(parts[0].span, _value(parts[0]))

    def field(self, parts: list[Any]) -> s.Field:
        value, token = parts
        key = token.text[1:]
        is_position = key.isascii() and key.isdigit() and len(key) < 10
        return s.Field(joined(value.span, token.span), value, int(key) if is_position else key.strip("`"), token.span)

    def item(self, parts: list[Any]) -> s.Item | s.Slice:
        array, _, position, closer = parts
        if isinstance(position, s.Range):
            return s.Slice(joined(array.span, closer.span), array, position.low, position.high)
        return s.Item(joined(array.span, closer.span), array, position)

    def slice_from(self, parts: list[Any]) -> s.Slice:
        array, _, low, closer = parts
        return s.Slice(joined(array.span, closer.span), array, low, None)

    def slice_to(self, parts: list[Any]) -> s.Slice:
        array, _, high, closer = parts
        return s.Slice(joined(array.span, closer.span), array, None, high)

    def group(self, parts: list[Any]) -> s.Expression:
        span, statements, annotation = joined(parts[0].span, parts[-1].span), parts[1], parts[-2]
        if statements is None:
            return s.Literal(span, None)
        return s.Group(span, _body(statements), annotation)

    def collection(self, parts: list[Any]) -> s.Expression:
        span, items = joined(parts[0].span, parts[2].span), parts[1] or []
        for item in items:
            if isinstance(item, s.Let | s.Declaration):
                raise CompileError("an item is an expression", item.span, "bracket the item: `(let x = 1 in …)`")
        array: s.Array | s.Loop
        match items:
            case [s.Loop(collects=False) as loop]:
                raise CompileError("`for … do` gives no items", loop.span, "write `[| for x in xs -> … |]`")
            case [s.Loop(bracketed=False) as loop]:
                array = replace(loop, span=span, bracketed=True)
            case [s.Range() as whole]:
                variable = s.NamePattern(span, s.Word("item", span))
                array = s.Loop(span, variable, whole, s.Name(span, "item"), collects=True, bracketed=True)
            case _:
                array = s.Array(span, tuple(items))
        if parts[0].type == "LARRAY":
            return array
        return s.List(span, array) if items else s.Name(span, "[]")

    def record(self, parts: list[Any]) -> s.Record:
        opener, original, *fields, closer = parts
        _check_distinct([name for name, _ in fields])
        return s.Record(joined(opener.span, closer.span), tuple(fields), original)

    def field_value(self, parts: list[Any]) -> tuple[s.Word, s.Expression]:
        value = parts[1]
        match value:
            case s.Tuple(items=[*_, s.Chain(operands=[s.Name(), *_], operators=[s.Word("="), *_]) as field]):
                raise CompileError("a comma does not separate fields", field.span, syntax_hints.SEPARATE_FIELDS)
        return _word(parts[0]), value

    def pattern(self, parts: list[Any]) -> s.OrPattern:
        return s.OrPattern(joined(parts[0].span, parts[-1].span), tuple(parts[::2]))

    def tuple_pattern(self, parts: list[Any]) -> s.TuplePattern:
        return s.TuplePattern(joined(parts[0].span, parts[-1].span), tuple(parts[::2]))

    def typed_pattern(self, parts: list[Any]) -> s.TypedPattern:
        return s.TypedPattern(joined(parts[0].span, parts[1].span), parts[0], parts[1])

    def cons_pattern(self, parts: list[Any]) -> s.Pattern:
        return _cons(joined(parts[0].span, parts[2].span), parts[0], parts[2])

    def applied_pattern(self, parts: list[Any]) -> s.NamePattern:
        span, name = joined(parts[0].span, parts[-1].span), _word(parts[0])
        if isinstance(parts[1], Token):
            return s.NamePattern(span, s.Word(parts[1].text[1:].strip("`"), parts[1].span), tuple(parts[2:]), name)
        return s.NamePattern(span, name, tuple(parts[1:]))

    def simple_pattern(self, parts: list[Token]) -> s.NamePattern:
        return s.NamePattern(parts[0].span, _word(parts[0]))

    def literal_pattern(self, parts: list[Token]) -> s.Literal:
        literal = self.literal(parts[-1:])
        if len(parts) == 1:
            return literal
        signed = self.sign([parts[0], literal])
        if not isinstance(signed, s.Literal):
            raise CompileError("this is not a pattern", signed.span, "remove the sign")
        return signed

    def group_pattern(self, parts: list[Any]) -> s.Pattern:
        span = joined(parts[0].span, parts[2].span)
        return replace(parts[1], span=span) if parts[1] else s.Literal(span, None)

    def list_pattern(self, parts: list[Any]) -> s.Pattern:
        span = joined(parts[0].span, parts[-1].span)
        pattern: s.Pattern = s.NamePattern(span, s.Word("[]", span))
        for item in reversed(parts[1:-1]):
            pattern = _cons(span, item, pattern)
        return pattern

    def type(self, parts: list[s.Type]) -> s.AppliedType:
        span = joined(parts[0].span, parts[1].span)
        return s.AppliedType(span, s.Word("->", span), tuple(parts))

    def tuple_type(self, parts: list[Any]) -> s.AppliedType:
        return s.AppliedType(joined(parts[0].span, parts[-1].span), _word(parts[1]), tuple(parts[::2]))

    def type_name(self, parts: list[Token]) -> s.TypeName:
        return s.TypeName(parts[0].span, parts[0].text)

    def group_type(self, parts: list[Any]) -> s.Type:
        return cast(s.Type, replace(parts[1], span=joined(parts[0].span, parts[2].span)))

    def record_type(self, parts: list[Any]) -> s.RecordType:
        _check_distinct([name for name, _ in parts[1:-1]])
        return s.RecordType(joined(parts[0].span, parts[-1].span), tuple(parts[1:-1]))

    def field_type(self, parts: list[Any]) -> tuple[s.Word, s.Type]:
        return _word(parts[0]), parts[1]

    def applied_type(self, parts: list[Any]) -> s.AppliedType:
        return s.AppliedType(joined(parts[0].span, parts[1].span), _word(parts[1]), (parts[0],))

    def array_type(self, parts: list[Any]) -> s.ArrayType:
        item, _, index, closer = parts
        return s.ArrayType(joined(item.span, closer.span), item, index and _word(index))
