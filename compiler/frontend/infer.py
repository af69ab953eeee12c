"""Type inference for expressions and statements: Hindley and Milner's, with the kinds of `terms`."""

from collections.abc import Sequence

from funfer.compiler.frontend import arguments, prelude, signatures, unify
from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.checking import Checker
from funfer.compiler.frontend.scope import Builtin, Definition, PreludeFunction, Scope, Variable
from funfer.compiler.frontend.type_errors import describe, missing_field
from funfer.compiler.frontend.unify import BOOL, INT, REAL, UNIT, Known, Term, Unknown, head, resolve
from funfer.compiler.ir.families import Family
from funfer.runtime.errors import CompileError, Span, did_you_mean

_TRUNCATED = Builtin("Truncated")
_ORDERINGS = ("<", "<=", ">", ">=")


def _pipes(node: s.Expression) -> bool:
    return isinstance(node, s.Chain) and node.operators[-1].text == "|>"


class Inference(Checker):
    def infer(self, node: s.Expression) -> Term:
        meaning = self.lookup(node)
        if meaning == _TRUNCATED:
            raise CompileError("`Truncated` needs its arguments here", node.span, arguments.TRUNCATED_USAGE)
        if isinstance(meaning, PreludeFunction):
            term = self._use_prelude(node, meaning)
        else:
            term = self.use(node, meaning) if meaning else self._infer(node)
        self.typing.terms[node] = term
        return term

    def _use_prelude(self, node: s.Expression, function: PreludeFunction) -> Term:
        self.typing.meanings[node] = function
        copy = self.typing.prelude_copies[node] = prelude.copy_at(function.name, node.span)
        outer, self.scope = self.scope, Scope(is_of_prelude=True)
        term = self.infer(copy)
        self.scope = outer
        return term

    def check(self, node: s.Expression, expected: Term, wants: str, hint: str | None = None) -> None:
        self.expect(self._infer_beside(node, expected), expected, s.last(node).span, wants, hint)

    def _infer_beside(self, node: s.Expression, other: Term) -> Term:
        """Where a member of an index of whole numbers is wanted, a literal such as `2024` is one."""
        if head(other) == unify.INT_INDEX and isinstance(node, s.Literal) and type(node.value) is int:
            self.typing.terms[node] = other
            return other
        return self.infer(node)

    def _infer(self, node: s.Expression) -> Term:
        match node:
            case s.Literal(_, value):
                return self.literal(value)
            case s.Apply():
                return self._apply(node)
            case s.Group(_, inner, None):
                return self.infer(inner)
            case s.Group(_, inner, written) if written:
                term = self.declarations.term(written)
                self._check_argument(inner, term, "its annotation says")
                return term
            case s.Chain():
                return self._chain(node)
            case s.Prefixed():
                return self._prefixed(node)
            case s.Tuple(_, items):
                return Known("tuple", tuple([self.infer(item) for item in items]))
            case s.Record():
                return self._record(node)
            case s.Network(_, names, nodes):
                states = {part.name.text: self.declarations.declare_states(part) for part in nodes}
                return unify.record({name: states[name] for name in names})
            case s.Field(_, value, key, span):
                return self._field(self.infer(value), key, span)
            case s.Array(_, items):
                return unify.array(self._alike(items, "the first item is") if items else self.solver.fresh())
            case s.List(span, array):
                item = self.solver.fresh()
                self.solver.unify(self.infer(array), unify.array(item, self.solver.fresh()), span)
                return Known("list", (item,))
            case s.Item():
                return self._item(node)
            case s.Slice():
                return self._slice(node)
            case s.If():
                return self._if(node)
            case s.Match():
                return self._match(node)
            case s.Loop():
                return self._loop(node)
            case s.Function():
                return self._function(node, self.solver.fresh())
            case s.Block(_, statements, value):
                with self.scope.nested():
                    for statement in statements:
                        self.statement(statement)
                    return self.infer(value)
        hint = "loop over it with `for i in lo .. hi`, or make it an array with `[| lo .. hi |]`"
        raise CompileError("a range is not a value", node.span, hint)

    def statement(self, statement: s.Statement) -> None:
        match statement:
            case s.Let():
                self._let(statement)
            case s.Index(_, name, order):
                self.declarations.declare_index(name, order)
            case s.Types(_, definitions):
                for case in self.declarations.declare_types(definitions):
                    self.scope.bind(case.name, case)
                    self.scope.cases[case.name] = case
            case s.Data(_, name, written, default):
                term = self.typing.terms[statement] = self.declarations.term(written)
                if default:
                    self.check(default, term, f"`{name.text}` is declared as")
                self.typing.meanings[statement] = variable = Variable(name.text, term)
                self.scope.bind(name.text, variable)
            case _:
                self._discard(statement)

    def _discard(self, node: s.Expression) -> None:
        """A call may be made for its observations alone. Any other unused value is a slip."""
        final = s.last(node)
        calls = isinstance(final, s.Apply | s.Loop | s.If | s.Match) or _pipes(final)
        match node:
            case s.Chain(operands=[s.Name(name=name), *_], operators=[s.Word("="), *_]) if not calls:
                either = f"define it with `let {name} = …`, or condition on it with `observe ({name} = …)`"
                raise CompileError("`=` compares here, and the answer is not used", node.span, either)
        term = resolve(self.infer(node))
        if isinstance(term, Unknown) and not term.heads:
            self.solver.unify(term, UNIT, node.span)
        hint = {
            "bool": "condition on it with `observe (…)`",
            "function": "the call may lack an argument",
            "dist": "draw from it with `let x = sample (…)`",
        }.get(head(term) or "")
        if head(term) != "unit" and (hint or not calls):
            hint = hint or "name it with `let`, or drop it with `let _ = …`; only the last expression is the result"
            raise CompileError(f"this is {describe(term)}, and its value is not used", final.span, hint)

    def _let(self, let: s.Let) -> None:
        pattern, value = let.bindings[0]
        name = self._plain_name(pattern)
        if let.recursive or (name and isinstance(s.bare(value), s.Function)):
            self._define(let)
            return
        if isinstance(value, s.Function) and value.span.start == pattern.span.start:
            hint = "choose another name; to take the case apart, bracket the pattern: `let (Case x) = …`"
            raise CompileError(f"`{pattern.span.text}` cannot name a function", pattern.span, hint)
        self.defining.append(name or "")
        if name and (meaning := self.lookup(value)):
            self.scope.bind(name, meaning)
        else:
            self.bind_value(pattern, value)
        self.defining.pop()

    def bind_value(self, pattern: s.Pattern | None, value: s.Expression) -> None:
        """Infers a value that is not generalised: that of a `let`, or without a pattern the model's own."""
        self.solver.level += 1
        term = self.infer(value)
        self.bind([(pattern, term)] if pattern else [])
        self.solver.level -= 1
        self.solver.settle([term], (pattern or value).span)

    def _plain_name(self, pattern: s.Pattern) -> str | None:
        match pattern:
            case s.NamePattern(_, s.Word(name), (), None) if name != "_" and name not in self.scope.cases:
                return name
        return None

    def _define(self, let: s.Let) -> None:
        definition = self.typing.definitions[let] = Definition(let.recursive)
        self.solver.level += 1
        variables: dict[str, Variable] = {}
        for pattern, value in let.bindings:
            name, function = self._plain_name(pattern) or "", s.bare(value)
            if not name or not isinstance(function, s.Function):
                hint = "write `let rec f x = …`, or without any `and`, `let rec f = mem (fun x -> …)`"
                raise CompileError("`let rec` defines only functions", pattern.span, hint)
            if name in variables:
                raise CompileError(f"`{name}` is defined twice here", pattern.span, "rename one of them")
            variables[name] = Variable(name, self.solver.fresh(), definition)
            definition.functions[variables[name]] = function
            if let.recursive:
                self.scope.bind(name, variables[name])
        for variable, (_, value) in zip(variables.values(), let.bindings, strict=True):
            self.defining.append(variable.name)
            self._check_argument(value, variable.term, f"`{variable.name}` is used as")
            self.defining.pop()
        self.solver.level -= 1
        definition.generics = self.solver.settle([variable.term for variable in variables.values()], let.span)
        for name, variable in variables.items():
            self.scope.bind(name, variable)

    def _function(self, node: s.Function, expected: Term, wants: str = "") -> Term:
        """What is expected of the parameters is known before the body is read, so that a fault is found where it is."""
        parameters, result = [self.solver.fresh() for _ in node.parameters], self.solver.fresh()
        term = self.typing.terms[node] = unify.function(parameters, result)
        self.expect(term, expected, node.span, wants, "check the number of its parameters")
        with self.scope.nested():
            self.bind(list(zip(node.parameters, parameters, strict=True)))
            self.check(node.body, result, "the function must give")
        return term

    def _check_argument(self, node: s.Expression, expected: Term, wants: str, hint: str | None = None) -> None:
        function = node.inner if isinstance(node, s.Group) and not node.type else node
        if isinstance(function, s.Function):
            self._function(function, expected, wants)
        else:
            self.check(node, expected, wants, hint)

    def _apply(self, node: s.Apply) -> Term:
        family = self.lookup(node.function)
        if isinstance(family, Family):
            return self._distribution(node, family)
        if family == _TRUNCATED:
            return self._truncated(node)
        return self._call(node.function, node.arguments)

    def _call(
        self, function: s.Expression, given: Sequence[s.Expression], piped: tuple[Term, Span] | None = None
    ) -> Term:
        """`piped` is a last argument, whose type is known already. Functions are checked after the other arguments."""
        term = self.infer(function)
        callee = f"`{function.span.text}`" if function in self.typing.meanings else "the function"
        functions = []
        for position, argument in enumerate(given):
            parameter, result = self._parts(term) or self._not_callable(function, term, given, position)
            if position == 0 and self.typing.meanings.get(function) == Builtin("Array.chain"):
                self.solver.unify(self._ordered_index(argument), parameter, argument.span)
            elif isinstance(s.bare(argument), s.Function):
                functions.append((argument, parameter))
            else:
                curried = isinstance(s.bare(argument), s.Tuple) and head(result) == "function"
                hint = "arguments are separated by spaces: `f x y`, not `f(x, y)`" if curried else None
                self.check(argument, parameter, f"{callee} takes", hint)
            term = result
        if piped:
            parameter, term = self._parts(term) or self._not_callable(function, term, given, len(given))
            self.expect(piped[0], parameter, piped[1], f"{callee} takes")
        for argument, parameter in functions:
            self._check_argument(argument, parameter, f"{callee} takes")
        return term

    def _ordered_index(self, argument: s.Expression) -> Term:
        """The argument names a type, so it has the type of a member, but no value."""
        node, types = s.bare(argument), self.declarations.types
        name = node.name if isinstance(node, s.Name) else ""
        ordered = [known for known, term in types.items() if term.head in unify.ORDERED_MEMBER]
        if name not in ordered:
            hint = "declare one as `index Day : date` or `index Year : int`"
            if ordered:
                hint = did_you_mean(name, ordered) or f"the model has `{'`, `'.join(ordered)}`"
            raise CompileError("`Array.chain` first takes the name of an ordered index", node.span, hint)
        self.typing.index_arguments.add(node)
        self.typing.terms[node] = types[name]
        return types[name]

    def _parts(self, term: Term) -> tuple[Term, ...] | None:
        """The parameter and the result, if the term can be a function's type."""
        term = resolve(term)
        if isinstance(term, Unknown) and not term.heads:
            term.link = Known("function", (Unknown(term.level), Unknown(term.level)))
            term = term.link
        return term.arguments if isinstance(term, Known) and term.head == "function" else None

    def _not_callable(
        self, function: s.Expression, term: Term, given: Sequence[s.Expression], taken: int
    ) -> tuple[Term, ...]:
        for argument in given[taken:]:
            self.lookup(argument)
        extra = given[taken].span if taken < len(given) else function.span
        name = f"`{function.span.text}`" if function in self.typing.meanings else "this"
        if extra.line > (given[taken - 1] if taken else function).span.line:
            hint = "this line is indented further, so it continues the one before"
        elif extra.text.startswith("-"):
            hint = "to subtract, put a space on both sides of the `-`"
        elif head(term) == "array":
            hint = "an array's item is `xs.[i]`, or `xs[i]` without a space"
        elif taken:
            hint = "remove the extra argument, or bracket one that has several parts: `f (g x)`"
        else:
            hint = "an operator such as `*`, a `,` or a `;` may be missing"
        if taken:
            raise CompileError(f"{name} takes {taken} argument{'s' * (taken > 1)}, but is given more", extra, hint)
        raise CompileError(f"{name} is {describe(term)}, not a function", function.span, hint)

    def _distribution(self, node: s.Apply, family: Family) -> Term:
        if len(node.arguments) > 1:
            raise CompileError(f"`{family.name}` takes its arguments in brackets", node.span, arguments.usage(family))
        items = arguments.split(node.arguments[0])
        parameters, result = signatures.family_signature(family, self.solver)
        if len(items) == 1 < len(parameters) and isinstance(items[0], s.Name | s.Field | s.Item | s.Apply):
            term = resolve(self.infer(node.arguments[0]))
            if head(term) == "tuple" or (isinstance(term, Unknown) and not term.heads):
                self.infer(node.function)
                whole = Known("tuple", tuple(parameters))
                self.expect(term, whole, items[0].span, f"`{family.name}` takes", arguments.usage(family))
                self.typing.terms[node.function] = unify.function([whole], result)
                return result
        assigned = arguments.assign(family, items, node.span)
        self.typing.distributions[node] = family, assigned
        for place, parameter, value in assigned:
            self.check(value, parameters[place], f"the `{parameter.name}` of `{family.name}` is")
        return result

    def _truncated(self, node: s.Apply) -> Term:
        given = self.typing.truncations[node] = arguments.bounded(node)
        number = self.solver.fresh(unify.NUMBER)
        term = Known("dist", (number,))
        self.check(given.distribution, term, "`Truncated` takes", "only a distribution of single numbers has bounds")
        for bound in filter(None, (given.lower, given.upper)):
            self.check(bound, number, "a bound of this distribution is")
        return term

    def prelude_function(self, name: str, parameters: Sequence[Term], span: Span) -> s.Function:
        """A copy of it that takes those types, for a call that the model does not write."""
        use = s.Name(span, name)
        term = self._use_prelude(use, PreludeFunction(name))
        self.expect(term, unify.function(list(parameters), self.solver.fresh()), span, f"`{name}` is")
        return self.typing.prelude_copies[use]

    def _chain(self, node: s.Chain) -> Term:
        kind = node.operators[0].text
        if kind in ("::", "@"):
            return self._list_chain(node)
        if kind in ("&&", "||", "**"):
            term = REAL if kind == "**" else BOOL
            for operand in node.operands:
                self.check(operand, term, f"`{kind}` takes")
            return term
        left, previous = self.infer(node.operands[0]), ""
        span = node.operands[0].span
        for (operator, place), operand in zip(node.operators, node.operands[1:], strict=True):
            if operator == "|>":
                left = self._pipe(left, span, operand)
            elif operator in _ORDERINGS and previous in _ORDERINGS:
                raise CompileError("comparisons do not chain", place, "write `a < x && x < b`")
            else:
                left = self._binary(operator, left, span, operand)
            span, previous = s.joined(span, operand.span), operator
        return left

    def _pipe(self, left: Term, span: Span, operand: s.Expression) -> Term:
        if isinstance(operand, s.Apply) and not isinstance(self.lookup(operand.function), Family):
            return self._call(operand.function, operand.arguments, (left, span))
        return self._call(operand, (), (left, span))

    def _binary(self, operator: str, left: Term, span: Span, operand: s.Expression) -> Term:
        right = self._infer_beside(operand, left)
        equates = operator in ("=", "<>")
        if not equates:
            heads = unify.ORDERED if operator in _ORDERINGS else unify.NUMBER
            self.expect(left, self.solver.fresh(heads), span, f"`{operator}` takes")
            self.expect(right, self.solver.fresh(heads), operand.span, f"`{operator}` takes")
        self.expect(right, left, operand.span, f"the left side of `{operator}` is")
        return BOOL if equates or operator in _ORDERINGS else left

    def _list_chain(self, node: s.Chain) -> Term:
        item = self.solver.fresh()
        whole = Known("list", (item,))
        for operand, (operator, _) in zip(node.operands, node.operators, strict=False):
            self.check(operand, item if operator == "::" else whole, f"`{operator}` takes")
        self.check(node.operands[-1], whole, f"`{node.operators[-1].text}` takes")
        return whole

    def _prefixed(self, node: s.Prefixed) -> Term:
        match node.keyword:
            case "lazy" | "query":
                return Known("lazy" if node.keyword == "lazy" else "dist", (self.infer(node.operand),))
            case "observe":
                hint = "observe a condition, such as `observe (y = sample (Gaussian(mean, 1.0)))`"
                self.check(node.operand, self.solver.fresh(unify.OBSERVABLE), "`observe` takes", hint)
                return UNIT
            case "sample":
                term = self.solver.fresh()
                self.check(node.operand, Known("dist", (term,)), "`sample` takes")
                self.typing.sampled.add(s.bare(node.operand))
                return term
        term = self.solver.fresh(unify.NUMBER)
        self.check(node.operand, term, "`-` takes")
        return term

    def _record(self, node: s.Record) -> Term:
        if node.original is None:
            return unify.record({name.text: self.infer(value) for name, value in node.fields})
        term = self.infer(node.original)
        self.expect(term, self.solver.fresh(frozenset({"record"})), node.original.span, "`with` takes")
        for name, value in node.fields:
            self.check(value, self._field(term, name.text, name.span), f"the field `{name.text}` is")
        return term

    def _field(self, owner: Term, key: unify.Key, span: Span) -> Term:
        owner = resolve(owner)
        if isinstance(owner, Unknown):
            term = self.solver.fresh()
            kind = Unknown(term.level, frozenset({"record" if isinstance(key, str) else "tuple"}), {key: (term, span)})
            self.expect(kind, owner, span, "the value before it is", "only a record or a tuple has parts")
            return term
        if owner.head == "array" and self.result_names is not None:
            # The result `rows.slope` is the array of each row's `slope`.
            return unify.array(self._field(owner.arguments[0], key, span), owner.arguments[1])
        if component := owner.component(key):
            return component
        raise missing_field(owner, key, span)

    def _item(self, node: s.Item) -> Term:
        item, key = self.solver.fresh(), self.solver.fresh(unify.KEY)
        term = self.infer(node.array)
        if head(term) == "function" and node.span.text.startswith(f"{node.array.span.text}["):
            hint = "a list that is an argument needs a space before it"
            raise CompileError("this is a function, but `[ ]` picks an item of an array", node.array.span, hint)
        self.expect(term, unify.array(item, key), s.last(node.array).span, "`.[ ]` takes")
        position = s.bare(node.position)
        if isinstance(position, s.Tuple):
            raise CompileError("an array takes one position", position.span, "write `a.[i].[j]`")
        if head(key) in unify.MEMBER:
            hint = 'pick an item by a member: a case, a label such as `"Brazil"`, or a variable of that type'
        else:
            hint = "positions count from 0; for one item per member, build the array with `[| for k in K -> … |]`"
        self.check(node.position, key, "the array's positions are", hint)
        return item

    def _slice(self, node: s.Slice) -> Term:
        term = unify.array(self.solver.fresh())
        self.check(node.array, term, "a slice takes")
        for end in filter(None, (node.low, node.high)):
            self.check(end, INT, "the ends of a slice are")
        return term

    def _alike(self, nodes: Sequence[s.Expression], wants: str) -> Term:
        term = self.infer(nodes[0])
        for node in nodes[1:]:
            self.check(node, term, wants, "give them all one type")
        return term

    def _if(self, node: s.If) -> Term:
        for condition, _ in node.branches:
            self.check(condition, BOOL, "a condition is", "compare it with something, as in `x > 0`")
        bodies = [body for _, body in node.branches]
        if node.otherwise:
            return self._alike([*bodies, node.otherwise], "the first branch is")
        for body in bodies:
            term = self.infer(body)
            if head(term) != "unit" and not (isinstance(free := resolve(term), Unknown) and not free.heads):
                hint = "add an `else`" + ", or condition on it with `observe (…)`" * (head(term) == "bool")
                raise CompileError(f"this is {describe(term)}, but the `if` has no `else`", s.last(body).span, hint)
            self.solver.unify(term, UNIT, body.span)
        return UNIT

    def _match(self, node: s.Match) -> Term:
        subject, result = self.infer(node.subject), self.solver.fresh()
        for pattern, guard, body in node.arms:
            with self.scope.nested():
                self.bind([(pattern, subject)], refutable=True)
                if guard:
                    self.check(guard, BOOL, "a guard is")
                self.check(body, result, "the first arm is", "give them all one type")
        self.require_cover(node)
        return result

    def _loop(self, node: s.Loop) -> Term:
        if node.collects and not node.bracketed:
            hint = "write `[| for x in xs -> … |]` for an array, or `for x in xs do …` for a loop"
            raise CompileError("`for … ->` stands alone between `[|` and `|]`", node.span, hint)
        item, key = self._loop_source(node)
        with self.scope.nested():
            self.bind([(node.pattern, item)])
            if node.collects:
                return unify.array(self.infer(node.body), key)
            self._discard(node.body)
        return UNIT

    def _loop_source(self, node: s.Loop) -> tuple[Term, Term]:
        """The types of the items and of their positions."""
        match s.bare(node.source):
            case s.Range(_, low, high):
                self.check(low, INT, "the ends of a range are")
                self.check(high, INT, "the ends of a range are")
                return INT, INT
            case s.Name(_, name) if name in self.declarations.types:
                index = self.declarations.types[name]
                hidden = isinstance(variable := self.scope.names.get(name), Variable) and variable.term
                if index.head in unify.MEMBER and not (hidden and head(hidden) in ("array", None)):
                    self.typing.index_loops[node] = index
                    return index, index
        item, key = self.solver.fresh(), self.solver.fresh(unify.KEY)
        self.check(node.source, unify.array(item, key), "`for` takes an index, a range or", "to count, write `1 .. n`")
        return item, key
