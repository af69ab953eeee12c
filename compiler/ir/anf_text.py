"""ANF as text."""

import json
from collections.abc import Iterable, Iterator

from funfer.compiler.ir import anf
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf_walk import blocks, lets_of
from funfer.runtime.errors import printable


def show(program: anf.Program) -> str:
    return "".join(f"{printable(line)}\n" for line in _Printer(program).lines())


def show_type(type: t.Type) -> str:
    """The type as Fun writes it."""
    match type:
        case t.Base(name) | t.Index(name) | t.Variant(name, None):
            return name
        case t.Tuple(items):
            return " * ".join(map(_operand, items))
        case t.Record(fields):
            return f"{{ {'; '.join(f'{name}: {show_type(part)}' for name, part in fields)} }}"
        case t.Array(item, index):
            return f"{_operand(item)}[{index.name if index else ''}]"
        case t.Dist(item):
            return f"{_operand(item)} dist"
        case t.Lazy(item):
            return f"{_operand(item)} lazy"
        case t.Function(parameter, result):
            return f"{_operand(parameter)} -> {show_type(result)}"
    assert type.argument is not None
    return f"{_operand(type.argument)} {type.name}"


def show_index(index: t.Index) -> str:
    return f"index {index.name} : {index.order}" if index.order else f"index {index.name}"


def _operand(type: t.Type) -> str:
    return f"({show_type(type)})" if isinstance(type, t.Tuple | t.Function) else show_type(type)


class _Printer:
    def __init__(self, program: anf.Program):
        self._program = program
        self._names: dict[anf.Var, str] = {}
        self._counts: dict[str, int] = {}

    def lines(self) -> Iterator[str]:
        program = self._program
        for index in program.indexes:
            yield f"type {index.name} = {' | '.join(index.cases)}" if index.cases else show_index(index)
        for name, cases in program.variants.items():
            yield f"type {name} = " + " | ".join(f"{case} of {show_type(p)}" if p else case for case, p in cases)
        for declared in program.inputs:
            default = json.dumps(declared.declaration.default, ensure_ascii=False)
            yield f"data {self._typed(declared.variable)}" + f" = {default}" * declared.declaration.has_default
        yield from self._block(program.body, "")
        for result in program.results:
            yield f"result {result.name} at {'.'.join(str(position + 1) for position in result.path) or 'the whole'}"

    def _atom(self, atom: anf.Atom) -> str:
        """An intermediate value is `%n`, and a name's later bearers are `name%n`."""
        if isinstance(atom, anf.Const):
            if isinstance(atom.type, t.Index) and atom.type.cases:
                return atom.type.cases[int(atom.value or 0)]
            return "()" if atom.value is None else json.dumps(atom.value)
        if atom not in self._names:
            count = self._counts[atom.name] = self._counts.get(atom.name, 0) + 1
            name = atom.name if atom.name.replace("'", "_").isidentifier() or not atom.name else f"``{atom.name}``"
            self._names[atom] = name if name and count == 1 else f"{name}%{count}"
        return self._names[atom]

    def _atoms(self, atoms: Iterable[anf.Atom], separator: str = ", ") -> str:
        return separator.join(map(self._atom, atoms))

    def _typed(self, variable: anf.Var) -> str:
        return f"{self._atom(variable)} : {show_type(variable.type)}"

    def _block(self, block: anf.Block, indent: str) -> Iterator[str]:
        for binding in block.bindings:
            recursive = isinstance(binding, anf.LetRec)
            for position, let in enumerate(lets_of(binding)):
                keyword = "and" if position else "let rec" if recursive else "let"
                yield f"{indent}{keyword} {self._typed(let.variable)} = {self._expression(let)}"
                for number, inner in enumerate(blocks(let.expression)):
                    if number:
                        yield f"{indent}else"
                    yield from self._block(inner, indent + "    ")
        yield indent + self._atom(block.value)

    def _case(self, type: t.Type, case: int) -> str:
        assert isinstance(type, t.Variant)
        return t.cases(type, self._program.variants)[case][0]

    def _expression(self, let: anf.Let) -> str:
        """The expression up to its first block."""
        atom, atoms = self._atom, self._atoms
        match let.expression:
            case anf.Primitive(op, arguments) if not op.isalpha():
                return atoms(arguments, f" {op} ")
            case anf.Primitive(op, arguments) | anf.General(op, arguments):
                return f"{op}({atoms(arguments)})"
            case anf.If(condition):
                return f"if {atom(condition)} then"
            case anf.Distribution(family, parameters, arguments):
                return f"{family}({', '.join(f'{p} = {atom(a)}' for p, a in zip(parameters, arguments, strict=True))})"
            case anf.LogDensity(family, _, arguments, value):
                return f"log_density({atom(value)}; {family}({atoms(arguments)}))"
            case anf.Require(value, allowed):
                return f"require {atom(value)} {allowed}"
            case anf.Sample(distribution):
                return f"sample {atom(distribution)}"
            case anf.Observe(value):
                return f"observe {atom(value)}"
            case anf.ObserveEqual(left, right):
                return f"observe {atom(left)} = {atom(right)}"
            case anf.Pack(items):
                return f"({atoms(items)})"
            case anf.Project(value, position):
                key = value.type.fields[position][0] if isinstance(value.type, t.Record) else position + 1
                return f"{atom(value)}.{key}"
            case anf.Construct(case, payload):
                return self._case(let.variable.type, case) + (f" {atom(payload)}" if payload else "")
            case anf.IsCase(value, case):
                return f"{atom(value)} is {self._case(value.type, case)}"
            case anf.Payload(value, case):
                return f"{atom(value)} as {self._case(value.type, case)}"
            case anf.Label(_, text):
                return json.dumps(text, ensure_ascii=False)
            case anf.Size(index):
                return f"size {index.name}"
            case anf.ArrayOf(items):
                return f"[| {atoms(items, '; ')} |]"
            case anf.Table(rows, members):
                return f"table({atoms(members, ', ')}) [| {'; '.join(' '.join(map(str, row)) for row in rows)} |]"
            case anf.Item(array, place):
                return f"{atom(array)}.[{atom(place)}]"
            case anf.Length(array):
                return f"length {atom(array)}"
            case anf.SameLength(left, right):
                return f"same_length {atom(left)} {atom(right)}"
            case anf.For(count, place):
                return f"for {atom(place)} < {atom(count)} do"
            case anf.Fold(count, place, state, start, _, scan):
                return f"{'scan' if scan else 'fold'} {atom(place)} < {atom(count)}, {atom(state)} = {atom(start)} do"
            case anf.Lambda(parameter):
                return f"fun {atom(parameter)} ->"
            case anf.Apply(function, argument):
                return f"{atom(function)} {atom(argument)}"
            case anf.Delay():
                return "lazy"
            case anf.Query():
                return "query"
