"""The checker of ANF: every variable is bound once and used in its scope, and every expression has its stated type."""

from collections.abc import Sequence

from funfer.compiler.ir import anf
from funfer.compiler.ir import types as t
from funfer.compiler.ir.anf_text import show_type
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.primitives import ON_MATRICES, PRIMITIVES

_FIXED: dict[str, t.Type] = {"bool": t.BOOL, "int": t.INT, "real": t.REAL}
_PYTHON_TYPES: dict[t.Type, type] = {t.UNIT: type(None), t.BOOL: bool, t.INT: int, t.REAL: float}


class MalformedProgram(Exception):
    """A fault in the pass that made the program, and never in the user's model."""


def check(program: anf.Program) -> None:
    checker = _Checker(program)
    value = checker.block(program.body, [declared.variable for declared in program.inputs])
    _require(len({result.name for result in program.results}) == len(program.results), "two results share a name")
    for result in program.results:
        part = _items(value)
        for position in result.path:
            part = _items(_component(part, position))
        _require(not isinstance(part, t.Tuple | t.Record) and part != t.UNIT, f"result `{result.name}` is no leaf")


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise MalformedProgram(fault)


def _same(actual: t.Type, expected: t.Type) -> None:
    if actual is not expected and actual != expected:
        raise MalformedProgram(f"`{show_type(actual)}` stands where `{show_type(expected)}` should")


def _items(type: t.Type) -> t.Type:
    while isinstance(type, t.Array):
        type = type.item
    return type


def _component(type: t.Type, position: int) -> t.Type:
    match type:
        case t.Tuple(items) if 0 <= position < len(items):
            return items[position]
        case t.Record(fields) if 0 <= position < len(fields):
            return fields[position][1]
    raise MalformedProgram(f"`{show_type(type)}` has no component {position}")


def _array(type: t.Type) -> t.Array:
    if not isinstance(type, t.Array):
        raise MalformedProgram(f"`{show_type(type)}` is not an array")
    return type


def _primitive(op: str, arguments: Sequence[t.Type]) -> t.Type:
    _require(op in PRIMITIVES and len(arguments) == len(PRIMITIVES[op].parameters), f"no such use of `{op}`")
    primitive, first = PRIMITIVES[op], arguments[0]
    if op in ON_MATRICES:
        sorts = {"matrix": t.Array(t.Array(t.REAL)), "vector": t.Array(t.REAL)}
        for argument, sort in zip(arguments, primitive.parameters, strict=True):
            _same(argument, sorts[sort])
        return sorts[primitive.result]
    for argument in arguments:
        _same(argument, _FIXED.get(primitive.parameters[0], first))
    match primitive.parameters[0]:
        case "keys":
            key = _array(first).item
            _require(key in (t.INT, t.REAL) or isinstance(key, t.Index), f"`{op}` needs numbers or members")
            return t.Array(t.INT)
        case "vector":
            _same(_array(first).item, t.REAL)
        case "numbers":
            first = _array(first).item
        case "ordered":
            _require(
                first in _FIXED.values() or (isinstance(first, t.Index) and (first.cases or first.order)),
                f"`{op}` needs an order",
            )
    _require(primitive.result != "number" or first in (t.INT, t.REAL), f"`{op}` needs numbers")
    return _FIXED.get(primitive.result, first)


def _distribution(expression: anf.Distribution | anf.LogDensity, arguments: Sequence[t.Type]) -> t.Type:
    _require(expression.family in FAMILIES, f"no family `{expression.family}`")
    family = FAMILIES[expression.family]
    *leading, final = (parameter.name for parameter in family.parameters)
    parameterisations = [(*leading, name) for name in (final, *(other.name for other in family.alternatives))]
    _require(
        expression.parameters in parameterisations and len(arguments) == len(family.parameters), "wrong parameters"
    )
    index = arguments[0].index if isinstance(arguments[0], t.Array) else None
    sorts = _FIXED | {"vector": t.Array(t.REAL), "matrix": t.Array(t.Array(t.REAL))}
    sorts |= {"weights": t.Array(t.REAL, index), "position": index or t.INT}
    for name, argument in zip(expression.parameters, arguments, strict=True):
        _same(argument, sorts[family.parameter(name).sort])
    return t.Dist(sorts[family.yields])


def _general(op: str, arguments: Sequence[t.Type]) -> t.Type:
    match op, arguments:
        case "force", [t.Lazy(item)]:
            return item
        case "expectation", [function, t.Dist(item)]:
            _same(function, t.Function(item, t.REAL))
            return t.REAL
        case ("mem", [t.Function() as function]) | ("dpmem", [t.REAL, t.Function() as function]):
            return function
        case "memrec", [t.Function(t.Function() as function, result)]:
            _same(result, function)
            return function
        case "gensym", []:
            return t.SYMBOL
    raise MalformedProgram(f"no such use of `{op}`")


class _Checker:
    def __init__(self, program: anf.Program):
        self._program = program
        self._indexes = {index.name: index for index in program.indexes}
        self._bound: set[anf.Var] = set()
        self._visible: set[anf.Var] = set()

    def block(self, block: anf.Block, parameters: Sequence[anf.Var] = ()) -> t.Type:
        own = [self._bind(parameter) for parameter in parameters]
        for binding in block.bindings:
            if isinstance(binding, anf.LetRec):
                own += [self._bind(function.variable) for function in binding.functions]
                for function in binding.functions:
                    _require(isinstance(function.expression, anf.Lambda), "`let rec` binds no function")
                    self._let(function)
            else:
                self._let(binding)
                own.append(self._bind(binding.variable))
        type = self._atom(block.value)
        self._visible.difference_update(own)
        return type

    def _bind(self, variable: anf.Var) -> anf.Var:
        _require(variable not in self._bound, f"`{variable.name}` is bound twice")
        self._bound.add(variable)
        self._visible.add(variable)
        return variable

    def _let(self, let: anf.Let) -> None:
        try:
            _same(self._expression(let.expression, let.variable.type), let.variable.type)
        except MalformedProgram as fault:
            fault.add_note(f"in the code for {let.span}")
            raise

    def _atom(self, atom: anf.Atom) -> t.Type:
        if isinstance(atom, anf.Var):
            _require(atom in self._visible, f"`{atom.name}` is used outside its scope")
        elif isinstance(atom.type, t.Index):
            _require(type(atom.value) is int and 0 <= atom.value < len(atom.type.cases or ()), "no such member")
        else:
            _require(type(atom.value) is _PYTHON_TYPES.get(atom.type), f"{atom.value!r} is not of its type")
        return atom.type

    def _payload(self, variant: t.Type, case: int) -> t.Type | None:
        cases = t.cases(variant, self._program.variants) if isinstance(variant, t.Variant) else ()
        _require(0 <= case < len(cases), f"no case {case}")
        return cases[case][1]

    def _index(self, type: t.Type) -> t.Index | None:
        """The index that positions of this type belong to."""
        if type == t.INT:
            return None
        if isinstance(type, t.Index) and self._indexes.get(type.name) == type:
            return type
        raise MalformedProgram(f"`{show_type(type)}` is no type of positions")

    def _expression(self, expression: anf.Expression, stated: t.Type) -> t.Type:
        atom = self._atom
        match expression:
            case anf.Primitive(op, arguments):
                return _primitive(op, [atom(argument) for argument in arguments])
            case anf.Distribution(arguments=arguments):
                return _distribution(expression, [atom(argument) for argument in arguments])
            case anf.LogDensity(arguments=arguments, value=value):
                _same(_distribution(expression, [atom(argument) for argument in arguments]), t.Dist(atom(value)))
                return t.REAL
            case anf.Require(value):
                _require(atom(value) in (t.INT, t.REAL), "only a number has a range")
                return t.UNIT
            case anf.General(op, arguments):
                return _general(op, [atom(argument) for argument in arguments])
            case anf.If(condition, then, otherwise):
                _same(atom(condition), t.BOOL)
                _same(self.block(otherwise), stated)
                return self.block(then)
            case anf.Sample(distribution):
                _same(atom(distribution), t.Dist(stated))
            case anf.Observe(value):
                _require(atom(value) in _FIXED.values(), "only a `bool`, an `int` or a `real` is observed")
                return t.UNIT
            case anf.ObserveEqual(left, right):
                _same(atom(left), atom(right))
                return t.UNIT
            case anf.Pack(items):
                parts = tuple(atom(item) for item in items)
                if isinstance(stated, t.Record) and len(stated.fields) == len(parts):
                    return t.Record(tuple(zip(sorted(name for name, _ in stated.fields), parts, strict=True)))
                return t.Tuple(parts)
            case anf.Project(value, position):
                return _component(atom(value), position)
            case anf.Construct(case, payload):
                _require(self._payload(stated, case) == (atom(payload) if payload else None), "wrong payload")
            case anf.IsCase(value, case):
                self._payload(atom(value), case)
                return t.BOOL
            case anf.Payload(value, case):
                _require(self._payload(atom(value), case) == stated, "wrong payload")
            case anf.Label(index):
                return self._index(index) or t.INT
            case anf.Size(index):
                self._index(index)
                return t.INT
            case anf.ArrayOf(items):
                for item in items:
                    _same(atom(item), _array(stated).item)
                return t.Array(_array(stated).item)
            case anf.Table(_, members):
                for member in members:
                    atom(member)
                return t.Array(t.REAL, _array(stated).index)
            case anf.Item(array, place):
                own, given = _array(atom(array)).index, self._index(atom(place))
                is_rank = given is None or own is None
                _same(atom(array), t.Array(stated, own if is_rank else given))
            case anf.Length(array):
                _array(atom(array))
                return t.INT
            case anf.SameLength(left, right):
                _require(_array(atom(left)).index == _array(atom(right)).index, "arrays of different kinds")
                return t.INT
            case anf.For(count, place, body):
                _same(atom(count), t.INT)
                return t.Array(self.block(body, [place]), self._index(place.type))
            case anf.Fold(count, place, state, start, body, scan):
                _same(atom(count), t.INT)
                self._index(place.type)
                _same(atom(start), state.type)
                _same(self.block(body, [place, state]), state.type)
                return t.Array(state.type) if scan else state.type
            case anf.Lambda(parameter, body):
                return t.Function(parameter.type, self.block(body, [parameter]))
            case anf.Apply(function, argument):
                _same(atom(function), t.Function(atom(argument), stated))
            case anf.Delay(body):
                return t.Lazy(self.block(body))
            case anf.Query(body):
                return t.Dist(self.block(body))
        return stated
