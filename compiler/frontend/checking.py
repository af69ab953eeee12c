"""The state of type inference, and the part of it that concerns names and patterns."""

import re

from funfer.compiler.frontend import prelude, signatures, syntax_hints, unify
from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.declarations import Declarations
from funfer.compiler.frontend.exhaustiveness import uncovered
from funfer.compiler.frontend.limits import Budget
from funfer.compiler.frontend.scope import Builtin, Meaning, PreludeFunction, Scope, Typing, Variable, VariantCase
from funfer.compiler.frontend.type_errors import listed, mismatch, missing_field
from funfer.compiler.frontend.unify import Known, Solver, Term, resolve
from funfer.compiler.ir.families import Family
from funfer.runtime.errors import CompileError, Span, did_you_mean


class Checker:
    def __init__(self, steps: int):
        self.solver = Solver(steps)
        self.scope = Scope()
        self.declarations = Declarations(self.solver)
        self.typing = Typing()
        # The `let`s being inferred, by the names that they do not yet bind.
        self.defining: list[str] = []
        # In `--given` and `--prob`, the names of the result.
        self.result_names: list[str] | None = None
        self._covers: list[tuple[list[s.Pattern], Span, s.Match | None]] = []
        self._budget = Budget(steps, "these patterns are too intricate to check", "split them over several `match`es")

    def enter_queries(self, result_names: list[str]) -> None:
        """From here on, the model's variables are out of sight."""
        self.result_names = result_names
        self.scope.names = Scope().names | self.scope.cases

    def expect(self, actual: Term, expected: Term, span: Span, wants: str, hint: str | None = None) -> None:
        try:
            self.solver.unify(actual, expected, span)
        except unify.Clash as clash:
            raise mismatch(actual, expected, clash, span, wants, hint) from None
        except unify.MissingField as missing:
            raise missing_field(missing.owner, missing.key, missing.span) from None
        except unify.Circular:
            hint = "check the order of the arguments; a value that holds its own kind needs a recursive variant"
            raise CompileError("the type of this would have to contain itself", span, hint) from None

    def literal(self, value: s.Value) -> Term:
        match value:
            case bool():
                return unify.BOOL
            case int():
                return self.solver.fresh(unify.NUMBER)
            case float():
                return unify.REAL
            case str():
                return self.solver.fresh(unify.MEMBER)
        return unify.UNIT

    def lookup(self, node: s.Expression) -> Meaning | None:
        """What a name means, be it plain, `Array.map` or `Level.Low`; `None` for any other expression."""
        names = self.scope.names
        match node:
            case s.Name(_, signatures.RECURSIVE_MEM):
                if names["mem"] != Builtin("mem"):
                    raise CompileError("`let rec` defines only functions", node.span, "here `mem` is the model's own")
                return Builtin(signatures.RECURSIVE_MEM)
            case s.Name(span, name):
                if name in names:
                    return names[name]
                if name in prelude.names(self.scope.is_of_prelude):
                    return PreludeFunction(name)
                raise self._undefined(name, span)
            case s.Field(span, s.Name(name=owner), str(key), key_span):
                if isinstance(names.get(owner), Variable):
                    return None
                if owner in self.declarations.cases and not self.scope.is_of_prelude:
                    return self.declarations.case(owner, s.Word(key, key_span))
                if owner in signatures.MODULES or (owner == "Family" and self.scope.is_of_prelude):
                    return self._of_module(owner, key, span)
        return None

    def _of_module(self, module: str, key: str, span: Span) -> Meaning:
        name = f"{module}.{key}"
        if name in signatures.NAMES:
            return Builtin(name)
        if name in prelude.names(self.scope.is_of_prelude):
            return PreludeFunction(name)
        known = [other.partition(".")[2] for other in (*signatures.NAMES, *prelude.names()) if other.startswith(module)]
        everything = ", ".join(f"`{other}`" for other in sorted(known))
        hint = syntax_hints.OTHER_LIBRARIES.get(name) or did_you_mean(key, known) or f"`{module}` has {everything}"
        raise CompileError(f"there is no `{name}`", span, hint)

    def _undefined(self, name: str, span: Span) -> CompileError:
        if name in self.declarations.types:
            hint = "an index can be looped over, as in `[| for k in K -> … |]`, and a member is written by its label"
            return CompileError(f"`{name}` is a type, not a value", span, hint)
        near = syntax_hints.unknown_name(name, [*self.scope.names, *prelude.names()])
        if any(name in (states or ()) for states in self.declarations.indexes.values()):
            near = f'a state is written in quotes: `"{name}"`'
        if self.result_names is not None:
            hint = near or f"the result's names are {listed(self.result_names)}; add to the model's last expression"
            return CompileError(f"`{name}` is not a name of the result", span, hint)
        later = re.compile(rf"\b(?:let|rec|and|data) +{re.escape(name)}(?![\w'])").search(span.source.text, span.end)
        if name in self.defining:
            hint = "a function that calls itself needs `let rec`"
        elif later:
            hint = f"move its definition, on line {Span(span.source, *later.span()).line}, above this use"
        elif name in self.scope.ended:
            hint = near or "its definition holds only inside the block where it stands"
        else:
            hint = near or f"define it with `let {name} = …`, or declare it with `data {name} : …`"
        return CompileError(f"`{name}` is not defined", span, hint)

    def use(self, node: s.Expression, meaning: Variable | Builtin | VariantCase | Family) -> Term:
        self.typing.meanings[node] = meaning
        match meaning:
            case Variable(_, term, definition):
                if definition and definition.generics:
                    term, self.typing.instances[node] = self.solver.instantiate(term, definition.generics, node.span)
                return term
            case Builtin(name):
                *parameters, result = signatures.signature(name, self.solver)
                return unify.function(parameters, result)
            case VariantCase():
                payload, result = self.declarations.case_signature(meaning)
                return unify.function([payload] if payload else [], result)
            case Family():
                parameters, result = signatures.family_signature(meaning, self.solver)
                return unify.function([Known("tuple", tuple(parameters))] if parameters[1:] else parameters, result)

    def bind(self, patterns: list[tuple[s.Pattern, Term]], refutable: bool = False) -> None:
        """Brings the patterns' variables into scope."""
        variables: dict[str, Variable] = {}
        for pattern, term in patterns:
            self._pattern(pattern, term, variables, refutable)
            if not refutable and not isinstance(self.typing.meanings.get(pattern), Variable):
                self._covers.append(([pattern], pattern.span, None))
        for name, variable in variables.items():
            self.scope.bind(name, variable)

    def _pattern(self, pattern: s.Pattern, term: Term, variables: dict[str, Variable], refutable: bool) -> None:
        self.typing.terms[pattern] = term
        parts: list[tuple[s.Pattern, Term]] = []
        match pattern:
            case s.Literal(_, value):
                self._fits(pattern, self.literal(value), term)
            case s.TypedPattern(_, inner, written):
                self._fits(pattern, self.declarations.term(written), term)
                parts = [(inner, term)]
            case s.TuplePattern(_, items):
                parts = [(item, self.solver.fresh()) for item in items]
                self._fits(pattern, Known("tuple", tuple(part for _, part in parts)), term)
            case s.OrPattern(span, alternatives):
                bound: dict[str, Variable] = {}
                for alternative in alternatives:
                    self._pattern(alternative, term, bound, refutable)
                    if bound:
                        message = f"alternatives cannot bind a variable such as `{next(iter(bound))}`"
                        raise CompileError(message, span, "give each alternative an arm of its own")
            case s.NamePattern(_, name, _, variant) if variant or name.text in self.scope.cases:
                case = self.declarations.case(variant.text, name) if variant else self.scope.cases[name.text]
                parts = self._case_pattern(pattern, case, term)
            case s.NamePattern(span, name, arguments):
                if arguments or (refutable and name.text[0].isupper()):
                    self._check_misspelt_case(pattern, term)
                if name.text in variables:
                    raise CompileError(f"`{name.text}` is bound twice here", span, "rename one, or write `_`")
                if name.text != "_":
                    self.typing.meanings[pattern] = variables[name.text] = Variable(name.text, term)
        for part, part_term in parts:
            self._pattern(part, part_term, variables, refutable)

    def _fits(self, pattern: s.Pattern, own: Term, term: Term) -> None:
        self.expect(own, term, pattern.span, "the value that it must match is")

    def _case_pattern(self, pattern: s.NamePattern, case: VariantCase, term: Term) -> list[tuple[s.Pattern, Term]]:
        self.typing.meanings[pattern] = case
        payload, whole = self.declarations.case_signature(case)
        if len(pattern.arguments) != (payload is not None):
            form = f"`{case.name} _` or `{case.name} (a, b)`" if payload else f"`{case.name}` alone"
            message = f"the case `{case.name}` has {'one' if payload else 'no'} payload"
            raise CompileError(message, pattern.span, f"write {form}; a variable needs another name")
        hint = f"`{case.name}` is a case, so it cannot name a variable"
        self.expect(whole, term, pattern.span, "the value that it must match is", hint)
        return [(pattern.arguments[0], payload)] if payload else []

    def _check_misspelt_case(self, pattern: s.NamePattern, term: Term) -> None:
        """As a variable, a misspelt case would match everything."""
        term, name = resolve(term), pattern.name
        variant = term.name if isinstance(term, Known) else ""
        candidates = self.declarations.cases.get(variant, self.scope.cases if pattern.arguments else {})
        self._budget.spend(len(candidates), name.span)
        near = did_you_mean(name.text, candidates) if pattern.arguments or len(name.text) > 2 else None
        if near or pattern.arguments:
            raise CompileError(f"there is no case `{name.text}`", name.span, near or "declare it with `type`")

    def require_cover(self, match: s.Match) -> None:
        patterns = [arm.pattern for arm in match.arms if arm.guard is None]
        self._covers.append((patterns, s.joined(match.span, match.subject.span), match))

    def check_coverage(self) -> None:
        """This waits until the types are known, as they tell whether a label is one of finitely many."""
        for patterns, span, match in self._covers:
            missing = uncovered(patterns, self.typing, self.declarations, self._budget, span)
            if missing and not match:
                raise CompileError(
                    f"this pattern does not match `{missing}`", span, "use `match`, with an arm for each"
                )
            if missing and match:
                guarded = "; an arm with `when` does not count" * any(arm.guard for arm in match.arms)
                what = "every other value" if missing == "_" else f"`{missing}`"
                raise CompileError(f"this `match` has no arm for {what}", span, f"add `| {missing} -> …`{guarded}")
        self._covers.clear()
