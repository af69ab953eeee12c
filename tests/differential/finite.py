"""Programs with finitely many runs, grown from their types over the whole first-order language."""

import math
from contextlib import contextmanager
from dataclasses import dataclass

from .writer import LEVELS, Writer, array

BOOL, INT, REAL, LEVEL, SHAPE, TEAM = "bool", "int", "real", "Level", "Shape", "Team"


@dataclass(frozen=True)
class Product:
    """A record, or a pair if its fields are called 1 and 2."""

    fields: tuple


@dataclass(frozen=True)
class Option:
    item: object


@dataclass(frozen=True)
class Array:
    """The length is part of the type, so that no branch makes it random. `index` is empty when it counts from 0."""

    item: object
    length: int
    index: str = ""


def pair(first, second):
    return Product((("1", first), ("2", second)))


ROW = Product((("team", TEAM), ("level", LEVEL), ("flag", BOOL), ("count", INT), ("x", REAL), ("y", Option(REAL))))


def _is_reportable(type):
    match type:
        case Product(fields):
            return all(_is_reportable(part) for _, part in fields)
        case Array(item):
            return _is_reportable(item)
    return type in (BOOL, INT, REAL, LEVEL)


class Finite(Writer):
    # A program has at most 2 to this power runs.
    most_bits = 10

    def __init__(self, draw):
        super().__init__(draw)
        self._scope, self._functions = [], []
        self._bits, self._repeats = 0.0, 1

    def write(self):
        for type in (BOOL, self.pick(INT, LEVEL, BOOL)):
            self._bind(self._sample(type, 0), type)
        for _ in range(self.between(2, 5)):
            self.one_of(self._let, self._let, self._statement, self._statement, self._function, self._data)
        self.results += [name for name, type in self._scope if _is_reportable(type) and not self.one_in(5)]
        self.results.append(self.value(self.pick(INT, BOOL), 2))

    def _bind(self, value, type):
        self._scope.append((self.let(value), type))

    def _let(self):
        type = self._type(2)
        self._bind(self.value(type, self.between(1, 3)), type)

    def _statement(self):
        self.lines.append(self.one_of(lambda: self._effect(2), lambda: self._effect(2), self._bounded))

    def _bounded(self):
        """Two bounds on one real, which fusion joins, around a position that only the first makes safe."""
        x = self.let(f"real (1 - {self.position(3, 0)})")
        inside = f"let _ = [| 1; 2 |].[int {x}] in {self._effect(0)}"
        return f"(observe ({x} > -0.5); {inside}; observe ({x} {self.pick('< 1.5', '<= 1.0', '< 1.0')}))"

    def _function(self):
        name, parameter, result, before = self.fresh("f"), self._type(1), self._type(1), self._bits
        with self._bound(parameter) as [x]:
            self.lines.append(f"let {name} ({x}: {self._spelled(parameter)}) = {self.value(result, 2)}")
        self._functions.append((name, parameter, result, self._bits - before))
        self._bind(f"{name} {self.value(parameter, 1)}", result)

    def _data(self):
        if self.one_in(3):
            jagged = self.given("int[][]", [[1, 0], [], [2]])
            rows = f"[| for xs in {jagged} -> Array.fold (fun s x -> s + x) {self.value(INT, 0)} xs |]"
            self._bind(rows, Array(INT, 3))
            self.results.append(f"[| for xs in {jagged} -> [| for x in xs -> x < {self.value(INT, 0)} |] |]")
            return
        type, value = self.pick((BOOL, True), (BOOL, False), (INT, 2), (REAL, 0.5), (Array(INT, 2), [1, 0]))
        self._scope.append((self.given(self._spelled(type), value), type))

    def _type(self, depth):
        scalars = (lambda: BOOL, lambda: INT, lambda: self.pick(BOOL, INT, REAL, self.level))
        if not depth or not self.one_in(2):
            return self.one_of(*scalars)
        return self.one_of(
            lambda: pair(self._type(depth - 1), self._type(depth - 1)),
            lambda: Product((("b", self._type(depth - 1)), ("a", self._type(0)))),
            lambda: Array(self._type(depth - 1), self.between(1, 3)),
            lambda: Array(self._type(0), len(LEVELS), self.level),
            lambda: Option(self._type(0)),
            self._shape,
        )

    def _shape(self):
        self.declare("type Shape = Dot | Line of int | Box of bool * int")
        return SHAPE

    def _spelled(self, type):
        match type:
            case Product((("1", first), (_, second))):
                return f"({self._spelled(first)} * {self._spelled(second)})"
            case Product(fields):
                return "{ " + "; ".join(f"{name}: {self._spelled(part)}" for name, part in fields) + " }"
            case Array(item, _, index):
                return f"{self._spelled(item)}[{index}]"
            case Option(item):
                return f"({self._spelled(item)} option)"
        return type

    @contextmanager
    def _bound(self, *types, repeats=1):
        names, outside = [self.fresh() for _ in types], (self._scope, self._repeats)
        self._scope, self._repeats = [*self._scope, *zip(names, types, strict=True)], self._repeats * max(1, repeats)
        yield names
        self._scope, self._repeats = outside

    def _affords(self, bits):
        affords = self._bits + bits * self._repeats <= self.most_bits
        self._bits += affords * bits * self._repeats
        return affords

    def value(self, type, depth):
        if depth <= 0:
            return self._leaf(type)
        own = {BOOL: self._bool, INT: self._int, REAL: self._real}.get(type)
        if own and not self.one_in(2):
            return own(depth - 1)
        forms = [self._construct, self._sample, self._if, self._if, self._match, self._local, self._after]
        forms += [self._item, self._fold, self._call, *[self._loop] * 4 * isinstance(type, Array)]
        return self.pick(*forms)(type, depth - 1)

    def _values(self, depth, *types):
        return [self.value(type, depth) for type in types]

    def _leaf(self, type):
        parts = [text for name, held in reversed(self._scope) for text in self._parts(name, held, type)]
        return self.pick(*parts) if parts and not self.one_in(5) else self._construct(type, 0)

    def _parts(self, text, held, wanted):
        if held == wanted:
            yield text
        elif isinstance(held, Product):
            for field, part in held.fields:
                yield from self._parts(f"{text}.{field}", part, wanted)
        elif isinstance(held, Array):
            yield from self._parts(f"{text}.[{LEVELS[1] if held.index else held.length - 1}]", held.item, wanted)

    def _construct(self, type, depth):
        match type:
            case Product((("1", first), (_, second))):
                return "({}, {})".format(*self._values(depth, first, second))
            case Product(fields):
                return "{ " + "; ".join(f"{name} = {self.value(part, depth)}" for name, part in fields) + " }"
            case Array(item, length, ""):
                return array(self._values(depth, *[item] * length))
            case Array():
                return self._loop(type, depth)
            case Option(item):
                return self.one_of(
                    lambda: f"(Some {self.value(item, depth)})", lambda: f"(None : {self._spelled(type)})"
                )
            case "Shape":
                case, payload = self.pick(("Dot", None), ("Line", INT), ("Box", pair(BOOL, INT)))
                return f"({case} {self.value(payload, depth)})" if payload else case
            case "Level":
                return self.level and self.pick(*LEVELS)
        return {BOOL: self.truth, REAL: self.number, INT: lambda: self.pick("0", "1", "2", "(-1)", "3")}[type]()

    def _sample(self, type, depth):
        if type not in (BOOL, INT, LEVEL) or not self._affords(1 if type == BOOL else math.log2(3)):
            return self._construct(type, depth)
        return f"(sample {self._distribution(type, depth)})"

    def _distribution(self, type, depth):
        if depth and self.one_in(4):
            then, otherwise = (self._distribution(type, depth - 1) for _ in range(2))
            return f"(if {self.value(BOOL, depth - 1)} then {then} else {otherwise})"
        if depth and self.one_in(6):
            return f"{array(self._distribution(type, depth - 1) for _ in range(3))}.[{self.position(3, depth - 1)}]"
        if type == BOOL:
            return f"(Bernoulli({self._chance(depth)}))"
        if type == LEVEL:
            weight = f"if k = {self.value(LEVEL, 0)} then {self.positive()} else {self.positive()}"
            return f"(Categorical([| for k in {self.level} -> {weight} |]))"
        return self.one_of(
            lambda: f"(DiscreteUniform({self.pick(2, 3, 1)}))",
            lambda: f"(DiscreteUniform(1 + {self.position(3, depth)}))",
            lambda: f"(Binomial(2, {self._chance(depth)}))",
            lambda: f"(Binomial(0 + {self.position(3, depth)}, {self.probability()}))",
            lambda: f"(Categorical([| 1.0; {self.pick('2.0', '0.0')}; abs {self.value(REAL, depth)} |]))",
        )

    def _chance(self, depth):
        return self.one_of(
            self.probability,
            lambda: f"(if {self.value(BOOL, depth)} then {self.probability()} else {self.pick('0.1', '0.0', '1.0')})",
            lambda: f"logit = {self.one_of(self.number, lambda: f'cos {self.value(REAL, depth)}')}",
        )

    def position(self, length, depth):
        return f"(abs {self.value(INT, depth)} % {length})"

    def divisor(self, depth):
        return self.one_of(lambda: self.pick("2", "3", "(-2)"), lambda: f"(1 + {self.position(3, depth)})")

    def _apply(self, depth, *forms):
        template, *types = self.pick(*forms)
        return f"({template.format(*self._values(depth, *types))})"

    def _bool(self, depth):
        ordered, order = self.pick(INT, INT, REAL, LEVEL, BOOL), self.pick("<", "<=", ">", ">=")
        if self.one_in(8) and self.rows:
            return f'({self.table}.[{self.position(len(self.rows), depth)}].team = "{self.rows[0]["team"]}")'
        compared = self._type(1)
        return self._apply(
            depth,
            ("not {}", BOOL),
            ("{} && {}", BOOL, BOOL),
            ("{} || {}", BOOL, BOOL),
            (f"{{}} {order} {{}}", ordered, ordered),
            (f"{{}} {self.pick('=', '<>')} {{}}", compared, compared),
            (f"abs {{}} {order} {{}}", REAL, REAL),
            (f"let x = {{}} in x {order} 0.0 {self.pick('&&', '||')} {{}} {self.pick('>', '<=')} x", REAL, REAL),
        )

    def _int(self, depth):
        if self.one_in(6):
            return f"({self.value(INT, depth)} {self.pick('/', '%')} {self.divisor(depth)})"
        return self._apply(
            depth,
            *((template, INT, INT) for template in ("{} + {}", "{} - {}", "{} * ({} % 3)", "min {} {}", "max {} {}")),
            *((template, INT) for template in ("-{}", "{} |> abs")),
            ("int {}", REAL),
            (self.pick("Array.sum {}", "Array.length {}"), Array(INT, self.between(1, 3))),
        )

    def _real(self, depth):
        function = self.pick("-{}", "{} / 4.0", "floor {}", "sqrt (abs {})", "exp (sin {})", "log (1.0 + {} ** 2.0)")
        return self._apply(
            depth,
            ("real {}", INT),
            ("0.5 * real {}", INT),
            (self.pick("{} + {}", "{} - {}", "{} * logistic {}", "min {} {}", "max {} {}"), REAL, REAL),
            (function, REAL),
            ("dot {} [| 0.5; -1.0 |]", Array(REAL, 2)),
        )

    def _body(self, type, depth):
        """A `type` of `None` is `unit`."""
        return self.value(type, depth) if type else self._effect(depth)

    def _if(self, type, depth):
        text = f"if {self.value(BOOL, depth)} then {self._body(type, depth)}"
        if self.one_in(4):
            text += f" elif {self.value(BOOL, depth)} then {self._body(type, depth)}"
        return f"({text} else {self._body(type, depth)})" if type or self.one_in(2) else f"({text})"

    def _match(self, type, depth):
        subject, *patterns = self.one_of(
            lambda: (INT, ("0",), ("{} when {guard}", INT), ("-1",), ("_",)),
            lambda: (self.level, *((case,) for case in LEVELS)),
            lambda: (pair(BOOL, INT), ("true, 1",), ("false, {}", INT), ("_",)),
            lambda: (Option(INT), ("Some 1",), ("None",), ("Some {}", INT)),
            lambda: (self._shape(), ("Line {}", INT), ("Box (true, {})", INT), ("_",)),
        )
        text = f"match {self.value(subject, depth)} with"
        for pattern, *types in patterns:
            with self._bound(*types) as names:
                guard = self.value(BOOL, 1) if "when" in pattern else ""
                text += f" | {pattern.format(*names, guard=guard)} -> {self._body(type, depth - self.between(0, 1))}"
        return f"({text})"

    def _local(self, type, depth):
        types = [self._type(1) for _ in range(self.between(1, 2))]
        value = self.value(pair(*types) if types[1:] else types[0], depth)
        with self._bound(*types) as names:
            return f"(let ({', '.join(names)}) = {value} in {self._body(type, depth)})"

    def _after(self, type, depth):
        return f"({self._effect(depth)}; {self._body(type, depth)})"

    def _item(self, type, depth):
        if self.one_in(3):
            return f"({self.value(Array(type, len(LEVELS), self.level), depth)}.[{self.value(LEVEL, depth)}])"
        length = self.between(1, 3)
        return f"({self.value(Array(type, length), depth)}.[{self.position(length, depth)}])"

    def _call(self, type, depth):
        for name, parameter, result, bits in self._functions:
            if result == type and self._affords(bits):
                return f"({name} {self.value(parameter, depth)})"
        other = self._type(0)
        return self._apply(
            depth,
            ("fst {}", pair(type, other)),
            ("snd {}", pair(other, type)),
            ("let r = {} in {{ r with a = {} }}.a", Product((("a", type), ("b", other))), type),
            ("let flip f x y = f y x in flip (fun x _ -> x) {} {}", other, type),
        )

    def _source(self, length, depth):
        """An array of that length, and the type of its items."""
        if length == len(self.rows) and (not length or self.one_in(2)):
            return self.table, ROW
        if not length:
            return "(Array.create 0 true)", BOOL
        item = self._type(1)
        return self.value(Array(item, length), depth), item

    def _chain(self, kind, state, steps, depth):
        (source, item), start = self._source(steps, depth - 1), self.value(state, depth - 1)
        with self._bound(state, item, repeats=steps) as (s, x):
            return f"(Array.{kind} (fun {s} {x} -> {self.value(state, max(1, depth))}) {start} {source})"

    def _fold(self, type, depth):
        return self._chain("fold", type, self.between(0, 3), depth)

    def _loop(self, type, depth):
        length = type.length
        if type.index:
            return self._over(f"[| for {{0}} in {type.index} -> {{1}} |]", LEVEL, length, type.item, depth)
        if self.one_in(3):
            return self._chain("scan", type.item, length - 1, depth)
        source, item = self._source(length, depth - 1)
        template, item = self.pick(
            ("[| for {0} in {2} -> {1} |]", item),
            ("(Array.map (fun {0} -> {1}) {2})", item),
            (f"(Array.init {length} (fun {{0}} -> {{1}}))", INT),
            (f"[| for {{0}} in Array.zip {{2}} [| for i in 1 .. {length} -> i |] -> {{1}} |]", pair(item, INT)),
        )
        return self._over(template, item, length, type.item, depth, source)

    def _over(self, template, item, repeats, type, depth, source=""):
        with self._bound(item, repeats=repeats) as [x]:
            return template.format(x, self._body(type, depth), source)

    def _for(self, _, depth):
        last = self.between(-1, 2)
        source, item, repeats = self.one_of(
            lambda: (f"0 .. {last}", INT, last + 1),
            lambda: (self.table, ROW, len(self.rows)),
            lambda: (*self._source(2, depth), 2),
        )
        return self._over("(for {0} in {2} do {1})", item, repeats, None, depth, source)

    def _effect(self, depth):
        if depth > 0 and not self.one_in(4):
            return self.pick(self._if, self._if, self._match, self._for, self._local, self._after)(None, depth - 1)
        if not self.one_in(6) and self._affords(1):
            noise = f"sample (Bernoulli({self.probability()}))"
            return f"(observe ({self.value(BOOL, 1)} {self.pick('=', '||', '<>')} {noise}))"
        # Hard observations are rare and mostly lax, or few programs would have any run left.
        type = self._type(1)
        return self._apply(
            0,
            ("observe ({} || {} || {} <> {})", BOOL, BOOL, INT, INT),
            ("observe ({} % 2)", INT),
            ("observe ({} = {})", type, type),
            ("observe ({} && {} >= 0)", BOOL, INT),
        )


class Faulty(Finite):
    """Positions, divisors and probabilities may be out of range."""

    def write(self):
        super().write()
        self._bind(self.one_of(lambda: f"6 / {self.divisor(0)}", lambda: self._item(INT, 0)), INT)

    def position(self, length, depth):
        return self.value(INT, depth) if self.one_in(3) else super().position(length, depth)

    def divisor(self, depth):
        return self.value(INT, depth)

    def _chance(self, depth):
        return f"0.5 * real {self.value(INT, depth)}" if self.one_in(4) else super()._chance(depth)
