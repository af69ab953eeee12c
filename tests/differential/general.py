"""General programs with discrete draws: recursion, functions as values, lists, lazy values, tables and queries.

A *maker* writes one definition and says how it can be used. Any later expression may then hold such a use, and a
definition may stand inside any expression, so the forms nest in each other and in all of the first-order language.
"""

from contextlib import contextmanager
from dataclasses import dataclass

from .finite import BOOL, INT, REAL, Finite, Option, pair

# The type of an expectation. No other value is computed from one: a sampler may estimate it, and `floor` or a
# comparison would magnify the error.
_MEAN = "mean"
_TREE = "type Tree = Leaf | Node of Tree * bool * Tree"
_STREAM = "type Stream = Cons of bool * Stream lazy"


@dataclass(frozen=True)
class Use:
    """`template` has a hole for a value of each of `holes`. A `type` of `None` can only be a result, shown as text."""

    type: object
    template: str
    holes: tuple = ()
    bits: float = 0.0
    observes: bool = False


@dataclass(frozen=True)
class Body:
    text: str
    bits: float
    observes: bool

    def __str__(self):
        return self.text

    def use(self, type, template, *holes, times=1, bits=0.0):
        return Use(type, template, holes, self.bits * times + bits, self.observes)


class General(Finite):
    most_bits = 11

    def __init__(self, draw):
        super().__init__(draw)
        self._uses, self._observations, self._is_quiet, self._nesting = [], 0, False, 0

    def makers(self):
        raise NotImplementedError

    def write(self):
        for type in (BOOL, INT)[: self.between(1, 2)]:
            self._bind(self._sample(type, 0), type)
        for _ in range(self.between(1, 3)):
            definition, uses = self.one_of(*self.makers())
            self.lines.append(definition)
            self._uses += uses
            for _ in range(self.between(1, 2)):
                use = self.pick(*uses)
                if use.type is None:
                    self.results.append(self._used(use, 0) or "0")
                else:
                    self._bind(self._used(use, 1) or self._leaf(use.type), use.type)
            if self.one_in(2):
                self.lines.append(self._evidence())
        self.results += [name for name, type in self._scope if type in (BOOL, INT, _MEAN) or not self.one_in(4)]
        self.results.append(self.value(self.pick(INT, BOOL), 2))

    def value(self, type, depth):
        uses = [use for use in self._uses if use.type == type and not (use.observes and self._is_quiet)]
        if uses and depth >= 0 and self.one_in(2) and (text := self._used(self.pick(*reversed(uses)), depth - 1)):
            return text
        if depth > 0 and self._nesting < 2 and self.one_in(8):
            return self._defining(type, depth - 1)
        return super().value(type, depth)

    def _used(self, use, depth):
        if not self._affords(use.bits):
            return None
        self._observations += use.observes
        return f"({use.template.format(*self._values(depth, *use.holes))})"

    def _defining(self, type, depth):
        outside = self._uses
        definition, uses = self.one_of(*self.makers())
        self._uses = [*outside, *uses]
        use = self.pick(*(use for use in uses if use.type))
        with self._bound(use.type) as [x]:
            body = self.value(type, depth)
        first = self._used(use, 0) or self._leaf(use.type)
        self._uses = outside
        return f"({definition} in let {x} = {first} in {body})"

    def _effect(self, depth):
        if self._is_quiet:
            return "()"
        self._observations += 1
        return super()._effect(depth)

    def _evidence(self):
        if self._is_quiet:
            return "()"
        self._observations += 1
        test = self.one_of(lambda: self.value(BOOL, 0), lambda: f"{self.value(INT, 0)} > {self.between(0, 1)}")
        return f"(observe (sample (Bernoulli(if {test} then {self.pick('0.9', '1.0')} else {self.pick(0.2, 0.5)}))))"

    @contextmanager
    def _quiet(self, is_quiet=True):
        before, self._is_quiet = self._is_quiet, is_quiet
        yield
        self._is_quiet = before

    def _delayed(self, write, repeats=2):
        """Text that runs only when it is used, so each use pays for its draws."""
        outside = self._bits, self._repeats, self._observations
        self._bits, self._repeats = self.most_bits - 3.5, repeats
        self._nesting += 1
        body = Body(write(), (self._bits - self.most_bits + 3.5) / repeats, self._observations > outside[2])
        self._nesting -= 1
        self._bits, self._repeats, self._observations = outside
        return body

    def _random(self, type):
        """A value that is likely to hold a draw, and may be observed."""
        drawn = self.pick(BOOL, INT) if type not in (BOOL, INT) else type
        draw = self._sample(drawn, self.between(0, 1))
        with self._bound(drawn) as [x]:
            evidence = f"{self._evidence()}; " if self.one_in(2) else ""
            value = x if drawn == type and not self.one_in(3) else self.value(type, self.between(0, 2))
            return f"(let {x} = {draw} in {evidence}{value})"

    def _lambda(self, parameters, type, repeats=1):
        with self._bound(*parameters) as names:
            head = " ".join(f"({x}: {self._spelled(held)})" for x, held in zip(names, parameters, strict=True))
            return self._delayed(lambda: f"(fun {head or '()'} -> {self._random(type)})", repeats)

    def _small(self):
        return self.pick(BOOL, INT, BOOL, INT, REAL, pair(BOOL, INT), Option(BOOL))

    def _flip(self, *chances):
        return f"sample (Bernoulli({self.pick(*chances) if chances else self.probability()}))"

    def bounded(self):
        f, type = self.fresh("f"), self._small()
        step = self._lambda([type, INT], type, 2)
        again = self.pick(f"{f} (n - 1) ({step} s n)", f"{step} ({f} (n - 1) s) n")
        stop = self.pick("n <= 0", f"n <= 0 || {self._flip()}")
        use = step.use(type, f"{f} (1 + abs {{}} % 2) {{}}", INT, type, times=2, bits=1)
        return f"let rec {f} n s = if {stop} then s else {again}", [use]

    def mutual(self):
        f, g, test = self.fresh("f"), self.fresh("f"), self._lambda([INT], BOOL, 2)
        text = f"let rec {f} n = n <= 0 || ({test} n && {g} (n - 1)) and {g} n = n > 0 && not ({f} (n - 1))"
        return text, [test.use(BOOL, f"{name} (min 4 {{}})", INT, times=2) for name in (f, g)]

    def counting(self):
        f, stop = self.fresh("f"), self._flip("0.8", "0.9", "(if b then 0.7 else 0.95)")
        more = self.pick(f"1 + {f} b", f"{f} (not b) + 1", f"2 - {f} b", f"{f} ({self._flip()})")
        return f"let rec {f} (b: bool) = if {stop} then {self.between(0, 1)} else {more}", [
            Use(INT, f"{f} {{}}", (BOOL,), 4)
        ]

    def retrying(self):
        f, type = self.fresh("f"), self.pick(BOOL, INT)
        attempt = self._lambda([], type)
        with self._bound(type) as [x]:
            test = self._delayed(lambda: self.value(BOOL, 0), 4)
        text = f"let rec {f} () = (let {x} = {attempt} () in if {test} || {self._flip(0.8)} then {x} else {f} ())"
        return text, [Use(type, f"{f} ()", (), 3 + attempt.bits, attempt.observes or test.observes)]

    def branching(self):
        f, join = self.fresh("f"), self.pick("{0} () && {0} ()", "{0} () <> {0} ()", "not ({0} ()) || {0} ()")
        text = f"let rec {f} () = if {self._flip(0.99, 0.995)} then {self._flip()} else {join.format(f)}"
        return text, [Use(BOOL, f"{f} ()", (), 6)]

    def closure(self):
        f, type = self.fresh("f"), self._small()
        first, second = (self._lambda([type], type) for _ in range(2))
        choice = self.pick(
            "if {} then {} else {}",
            "[| {1}; {2} |].[if {0} then 0 else 1]",
            "(let rec pick n f g = if n = 0 then f else pick (n - 1) g f in pick (if {} then 1 else 2) {} {})",
            "(match (if {} then Some {} else None) with | Some g -> g | None -> {})",
        ).format(self.value(BOOL, 0), first, second)
        either = Body("", max(first.bits, second.bits), first.observes or second.observes)
        return f"let {f} = {choice}", [
            either.use(type, f"{f} {{}}", type),
            either.use(type, f"(fun g x -> g (g x)) {f} {{}}", type, times=2),
            either.use(type, f"List.fold (fun x g -> g x) {{}} [{f}; (fun x -> x); {f}]", type, times=2),
        ]

    def composed(self):
        f, step = self.fresh("f"), self._lambda([INT, INT], INT, 2)
        text = f"let rec {f} n = if n <= 0 then (fun x -> x) else (let g = {f} (n - 1) in fun x -> {step} n (g x))"
        return text, [step.use(INT, f"{f} (abs {{}} % 3) {{}}", INT, INT, times=2)]

    def listed(self):
        xs, item = self.fresh("xs"), self.pick(INT, BOOL)
        each = self._lambda([INT], item, 2)
        self._observations += each.observes
        length = self.position(3, 0) if self._affords(2 * each.bits) else "0"
        made = self.pick(
            f"List.init {length} {each}",
            f"List.ofArray (Array.init {length} {each})",
            f"List.rev (List.map {each} (List.init {length} (fun i -> i))) @ [{self._leaf(item)}]",
            f"(let rec go n = if n = 0 || {self._flip(0.3)} then [] else {each} n :: go (n - 1) in go {length})",
        )
        fold = self._lambda([INT, item], INT, 3)
        return f"let {xs} = {made}", [
            Use(None, xs),
            Use(INT, f"List.{'sum' if item == INT else 'length'} {xs}"),
            Use(BOOL, f"{xs} {self.pick('=', '<>')} [{{}}]", (item,)),
            Use(BOOL, f"{xs} = List.rev {xs}"),
            Use(item, f"match {xs} with | [] -> {{}} | [x] -> x | _ :: y :: _ -> y", (item,)),
            Use(None, f"({{}}, {{}}) :: List.map (fun x -> (x, 0.5)) {xs}", (item, REAL)),
            fold.use(INT, f"List.fold {_escaped(fold)} {{}} {xs}", INT, times=3),
        ]

    def unbounded_list(self):
        f = self.fresh("f")
        text = f"let rec {f} (x: bool) = if {self._flip(0.9, 0.8)} then [] else x :: {f} (not x)"
        return text, [Use(None, f"{f} {{}}", (BOOL,), 4), Use(INT, f"List.length ({f} {{}})", (BOOL,), 4)]

    def ragged(self):
        xs, each = self.fresh("xs"), self._lambda([INT], INT, 2)
        self._observations += each.observes
        length = self.position(3, 0) if self._affords(2 * each.bits) else "0"
        return f"let {xs} = Array.init {length} {each}", [
            Use(INT, f"Array.{self.pick('sum', 'length')} {xs}"),
            Use(INT, f"(Array.scan (fun s x -> s - x) {{}} {xs}).[Array.length {xs}]", (INT,)),
            Use(BOOL, f"{xs} = [| {{}} |]", (INT,)),
            Use(None, f"Some {xs}"),
        ]

    def tree(self):
        self.declare(_TREE)
        t, label = self.fresh("t"), self._leaf(BOOL)
        stop = f"n = 0 || {self._flip()}" if self._affords(2.5) else "n < 2"
        grow = f"let rec grow n = if {stop} then Leaf else Node (grow (n - 1), {label} = (n = 1), grow (n - 1))"
        size = "let rec size t = (match t with | Leaf -> 0 | Node (l, b, r) -> size l + (if b then 2 else 1) + size r)"
        return f"let {t} = ({grow} in grow 2)", [
            Use(None, t),
            Use(INT, f"{size} in size {t}"),
            Use(BOOL, f"{t} = Node (Leaf, {{}}, Leaf)", (BOOL,)),
            Use(BOOL, f"match {t} with | Node (Node (_, b, _), _, _) -> b | _ -> {{}}", (BOOL,)),
        ]

    def _shared(self, write):
        """A lazy or memoised body."""
        return write()

    def lazy(self):
        x, type = self.fresh("z"), self._small()
        body = self._shared(lambda: self._delayed(lambda: self._random(type), 1))
        both = "(fun a b -> force a = force b)"
        if self.one_in(3):
            return f"let {x} () = lazy {body}", [
                body.use(type, f"force ({x} ())"),
                body.use(BOOL, f"{both} ({x} ()) ({x} ())", times=2),
                body.use(BOOL, f"let a = {x} () in {both} a (if {{}} then a else {x} ())", BOOL, times=2),
            ]
        return f"let {x} = lazy {body}", [
            body.use(type, f"force {x}", times=0.5),
            body.use(type, f"if {{}} then force {x} else {{}}", BOOL, type, times=0.5),
            body.use(type, f"force (if {{}} then {x} else lazy {{}})", BOOL, type, times=0.5),
            body.use(BOOL, f"{both} {x} (lazy {{}})", type, times=0.5),
        ]

    def stream(self):
        self.declare(_STREAM)
        s, following = self.fresh("z"), self._shared(lambda: self._lambda([BOOL], BOOL, 3))
        grow = f"let rec grow b = lazy (let c = {following} b in Cons (c, grow c))"
        item = "let rec item n s = (match force s with | Cons (b, rest) -> if n = 0 then b else item (n - 1) rest)"
        run = "let rec run n s = (match force s with | Cons (b, rest) -> if b && n < 3 then run (n + 1) rest else n)"
        return f"let {s} = ({grow} in grow {self._leaf(BOOL)})", [
            following.use(BOOL, f"{item} in item (abs {{}} % 3) {s}", INT, times=2),
            following.use(INT, f"{run} in run 0 {s}", times=2),
        ]

    def mem(self):
        f, key, type = self.fresh("m"), self.pick(INT, BOOL, pair(BOOL, INT), REAL, Option(BOOL)), self.pick(BOOL, INT)
        function = self._shared(lambda: self._lambda([key], type))
        return f"let {f} = mem {function}", [
            function.use(type, f"{f} {{}}", key),
            function.use(BOOL, f"{f} {{}} = {f} {{}}", key, key, times=2),
        ]

    def recursive_mem(self):
        f, n = self.fresh("m"), self.fresh("n")
        step = self._shared(lambda: self._delayed(lambda: self._random(BOOL), 3))
        body = f"if {n} <= 0 then {self._flip()} else {f} ({n} - 1) <> ({step})"
        return f"let rec {f} = mem (fun ({n}: int) -> {body})", [
            step.use(BOOL, f"{f} (abs {{}} % 3)", INT),
            step.use(BOOL, f"{f} 2 = {f} (abs {{}} % 3)", INT),
        ]

    def dpmem(self):
        f, type = self.fresh("m"), self.pick(BOOL, INT)
        alpha = self.one_of(self.positive, lambda: f"(if {self.value(BOOL, 0)} then 0.5 else 2.0)")
        base = self._lambda([BOOL], type)
        # No query may draw from an outer process, and `observes` keeps these uses out of what a query may force.
        return f"let {f} = dpmem {alpha} {base}", [
            Use(type, f"{f} {{}}", (BOOL,), base.bits + 1, True),
            Use(BOOL, f"{f} true = {f} {{}}", (BOOL,), 2 * base.bits + 1, True),
        ]

    def symbols(self):
        f, g = self.fresh("m"), self.fresh("m")
        source = self.pick(
            "gensym",
            f"dpmem {self.positive()} gensym",
            "dpmem 1.0 (dpmem 2.0 gensym)",
            f"(let a = gensym () in fun () -> if {self._flip()} then a else gensym ())",
        )
        trait = self._lambda([], BOOL)
        text = f"let {f}, {g} = (let s = {source} in mem (fun (i: int) -> s ())), mem (fun (s: symbol) -> {trait} ())"
        return text, [
            Use(BOOL, f"{f} {{}} = {f} {{}}", (INT, INT), 1.5),
            Use(None, f"[{f} 0; {f} {{}}; {f} 2]", (INT,), 2.5),
            trait.use(BOOL, f"{g} ({f} {{}})", INT, bits=1),
        ]

    def _conditioned(self, type):
        with self._quiet(False):
            body = self._delayed(lambda: self._posterior(type), 1)
        return Body(body.text, body.bits, False)

    def _posterior(self, type):
        draw = self._random(type)
        with self._bound(type) as [x]:
            return f"(let {x} = {draw} in {self._evidence()}; {x})"

    def query(self):
        d, type = self.fresh("q"), self._small()
        if self.one_in(2):
            with self._bound(INT) as [n]:
                body = self._conditioned(type)
            return f"let {d} ({n}: int) = query {body}", [
                body.use(type, f"sample ({d} {{}})", INT),
                body.use(type, f"sample (if {{}} then {d} 1 else query {{}})", BOOL, type),
            ]
        body = self._conditioned(type)
        return f"let {d} = query {body}", [
            body.use(type, f"sample {d}"),
            body.use(BOOL, f"sample {d} = sample {d}", times=2),
        ]

    def capturing(self):
        """A query that is the first to need a lazy or memoised value, and whose observation depends on that value."""
        d, z, flip = self.fresh("q"), self.fresh("z"), self._flip()
        with self._quiet(), self._bound(BOOL) as [x]:
            body = self._delayed(lambda: f"({self._flip(0.3, 0.8)} <> {self.value(BOOL, self.between(0, 1))})", 1)
        definition, ask = self.pick(
            (f"let {z} = (let {x} = true in lazy {body})", f"force {z}"),
            (f"let {z} = mem (fun {x} -> {body})", f"{z} b"),
            (f"let {z} = (let f = mem (fun {x} -> {body}) in lazy (f true || f false))", f"force {z}"),
            (f"let {z} = mem (fun {x} -> lazy {body})", f"force ({z} b)"),
        )
        test = self.pick(ask, f"b && {ask}", f"b = {ask}")
        with self._quiet(False), self._bound(BOOL) as [y]:
            value = self._delayed(lambda: self.one_of(lambda: y, lambda: self.value(BOOL, 1)), 1)
        seen = f"observe (sample (Bernoulli(if {test} then 0.9 else 0.2)))"
        inner = f"(let b = {flip} in {seen}; let {y} = {self.pick('b', ask)} in {value})"
        query = self.pick(
            f"query {inner}",
            f"query (let b = sample (query {inner}) in {seen}; b)",
            f"(let z = lazy (sample (query {inner})) in query (force z))",
        )
        return f"let {d}, {d}' = ({definition} in {query}, (fun (b: bool) -> {ask}))", self._asking(
            d, body.bits + value.bits
        )

    def _asking(self, d, bits):
        return [
            Use(pair(BOOL, BOOL), f"sample {d}, {d}' {{}}", (BOOL,), bits + 2),
            Use(BOOL, f"sample {d} = sample {d}", (), bits + 2),
        ]

    def escaping(self):
        """A query whose value is lazy, and may have been forced inside."""
        d, inner = self.fresh("q"), self._shared(lambda: self._delayed(lambda: self._random(BOOL), 1))
        seen = f"observe (sample (Bernoulli(if {self._flip()} && force z then 0.9 else 0.3)))"
        return f"let {d} = sample (query (let z = lazy {inner} in {seen}; z))", [inner.use(BOOL, f"force {d}", bits=1)]

    def expectation(self):
        e, type = self.fresh("e"), self.pick(BOOL, INT)
        with self._bound(INT) as [n]:
            body = self.one_of(
                lambda: self._conditioned(type), lambda: self._delayed(lambda: self._distribution(type, 0), 1)
            )
            with self._quiet(False):
                function = self._lambda([type], REAL)
        distribution = body.text if not body.text.startswith("(let") else f"(query {body})"
        bits = (body.bits + function.bits) / 2
        return f"let {e} ({n}: int) = expectation {function} {distribution}", [
            Use(_MEAN, f"{e} {{}}", (INT,), bits),
            Use(BOOL, f"let n = {{}} in {e} n = {e} n", (INT,), bits),
        ]


def _escaped(body):
    return str(body).replace("{", "{{").replace("}", "}}")


class Recursive(General):
    def makers(self):
        return self.bounded, self.mutual, self.counting, self.retrying, self.branching


class HigherOrder(General):
    def makers(self):
        return self.closure, self.composed, self.bounded


class Lists(General):
    def makers(self):
        return self.listed, self.tree, self.ragged, self.unbounded_list


class Lazy(General):
    def makers(self):
        return self.lazy, self.lazy, self.stream, self.closure


class Memoised(General):
    def makers(self):
        return self.mem, self.recursive_mem, self.dpmem, self.symbols, self.lazy


class Nested(General):
    """What is lazy or memoised observes nothing here, since a query may be the first to need it."""

    def makers(self):
        return self.capturing, self.query, self.lazy, self.mem, self.capturing, self.query, self.escaping

    def write(self):
        definition, self._uses = self.one_of(self.lazy, self.mem, self.stream, self.bounded)
        self.lines.append(definition)
        super().write()

    def _shared(self, write):
        with self._quiet():
            return write()


class Expectations(Nested):
    def makers(self):
        return self.expectation, self.capturing, self.expectation, self.query, self.mem

    def _asking(self, d, bits):
        mean = Use(_MEAN, f"expectation (fun b -> if b then 2.0 else 0.0) {d}", (), bits + 1)
        return [mean, *super()._asking(d, bits)[:1]]

    def _construct(self, type, depth):
        return "0.0" if type == _MEAN else super()._construct(type, depth)
