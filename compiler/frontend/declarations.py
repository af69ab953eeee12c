"""The types that a model declares, and the types that it writes in annotations."""

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend import unify
from funfer.compiler.frontend.scope import VariantCase
from funfer.compiler.frontend.unify import Known, Solver, Term
from funfer.runtime.errors import CompileError, did_you_mean

_BASE = {term.head: term for term in (unify.UNIT, unify.BOOL, unify.INT, unify.REAL, unify.SYMBOL)}
_CONSTRUCTORS = {"*": "tuple", "->": "function", **{name: name for name in ("option", "list", "dist", "lazy")}}
_LABELS = "text names the members of an index: declare `index Team`, and use the type `Team`"
_ORDERS = {"int": unify.INT_INDEX, "date": unify.DATE_INDEX}
_FOREIGN = {
    **dict.fromkeys(("date", "Date", "datetime", "DateTime"), "declare `index Day : date`, and use the type `Day`"),
    **dict.fromkeys(("string", "str", "text", "character", "factor"), _LABELS),
    **dict.fromkeys(("double", "number", "numeric", "float64"), "write `real`"),
    **dict.fromkeys(("integer", "int64", "long"), "write `int`"),
    **dict.fromkeys(("boolean", "logical"), "write `bool`"),
    **dict.fromkeys(("vector", "array", "list"), "an array of reals is `real[]`"),
    "matrix": "a matrix is `real[][]`",
}


class Declarations:
    def __init__(self, solver: Solver):
        self._solver = solver
        self.types: dict[str, Known] = {**_BASE, "float": unify.REAL}
        self.indexes: dict[str, tuple[str, ...] | None] = {}
        self.cases: dict[str, dict[str, VariantCase]] = {}
        self.payloads: dict[str, dict[str, Known | None]] = {}
        self.names: dict[str, s.Word] = {}

    def declare_index(self, name: s.Word, order: s.Word | None) -> None:
        if order and order.text not in _ORDERS:
            hint = did_you_mean(order.text, _ORDERS) or f"write `index {name.text}` alone for labels without an order"
            raise CompileError("the members of an ordered index are `int` or `date`", order.span, hint)
        self._declare(name, Known(_ORDERS[order.text] if order else "index", name=name.text))
        self.indexes[name.text] = None

    def declare_states(self, node: s.Conditional) -> Known:
        """The index is named as the node, with a prime if that is a type already."""
        name = node.name.text
        while name in self.types or name in _CONSTRUCTORS:
            name += "'"
        self._declare(s.Word(name, node.name.span), Known("enum", name=name))
        self.indexes[name] = node.states
        return self.types[name]

    def declare_types(self, definitions: tuple[s.TypeDefinition, ...]) -> list[VariantCase]:
        """Variants are named first, so that the definitions may mention them in any order."""
        together = {definition.name.text for definition in definitions}
        variants = {d.name.text: d for d in definitions if self._is_variant(d, together)}
        for name, variant in variants.items():
            has_payloads = any(payload for _, payload in variant.alternatives)
            self._declare(variant.name, Known("variant" if has_payloads else "enum", name=name))
        for definition in definitions:
            if variants.get(definition.name.text) is not definition:
                self._declare(definition.name, self.term(definition.alternatives[0][0]))
        return [case for variant in variants.values() for case in self._declare_cases(variant)]

    def _is_variant(self, definition: s.TypeDefinition, together: set[str]) -> bool:
        match definition.alternatives:
            case [(s.TypeName(name=name), None)] if not definition.barred:
                return name not in self.types and name not in together and name[0].isupper()
            case [(_, None)]:
                return definition.barred
        return True

    def _declare_cases(self, definition: s.TypeDefinition) -> list[VariantCase]:
        variant = definition.name.text
        payloads: dict[str, Known | None] = {}
        for case, payload in definition.alternatives:
            if not isinstance(case, s.TypeName) or case.name in ("_", "[]", "::"):
                raise CompileError("a case is one name", case.span, "write `Name`, or `Name of real * int`")
            if case.name in payloads:
                raise CompileError(f"the case `{case.name}` appears twice", case.span, "remove or rename one of them")
            payloads[case.name] = self.term(payload) if payload else None
        siblings = {name: payload is not None for name, payload in payloads.items()}
        self.payloads[variant] = payloads
        self.cases[variant] = {name: VariantCase(name, n, variant, siblings) for n, name in enumerate(payloads)}
        if self.types[variant].head == "enum":
            self.indexes[variant] = tuple(payloads)
        return list(self.cases[variant].values())

    def _declare(self, name: s.Word, term: Known) -> None:
        if name.text in self.types or name.text in _CONSTRUCTORS:
            raise CompileError(f"there is already a type `{name.text}`", name.span, "choose another name")
        self.types[name.text], self.names[name.text] = term, name

    def case(self, variant: str, name: s.Word) -> VariantCase:
        """The case that `Variant.Name` means."""
        cases = self.cases.get(variant, {})
        if name.text not in cases:
            raise CompileError(f"`{variant}` has no case `{name.text}`", name.span, did_you_mean(name.text, cases))
        return cases[name.text]

    def case_signature(self, case: VariantCase) -> tuple[Term | None, Term]:
        """The types of the payload and of the variant."""
        if case.variant in self.payloads:
            return self.payloads[case.variant][case.name], self.types[case.variant]
        item = self._solver.fresh()
        whole = Known(case.variant, (item,))
        payloads: dict[str, Term] = {"Some": item, "::": Known("tuple", (item, whole))}
        return payloads.get(case.name), whole

    def term(self, written: s.Type) -> Known:
        term = self._term(written)
        self._solver.unknowns([term], written.span)
        return term

    def _term(self, written: s.Type) -> Known:
        match written:
            case s.TypeName(span, name):
                return self._named(s.Word(name, span))
            case s.RecordType(_, fields):
                return unify.record({name.text: self._term(part) for name, part in fields})
            case s.ArrayType(_, item, None) | s.AppliedType(_, s.Word("array"), [item]):
                return unify.array(self._term(item))
            case s.ArrayType(_, item, s.Word() as index):
                if index.text not in self.types or self.types[index.text].head not in unify.MEMBER:
                    hint = did_you_mean(index.text, self.indexes) or "an array that counts from 0 is written `t[]`"
                    raise CompileError(f"`{index.text}` is not an index", index.span, hint)
                return unify.array(self._term(item), self.types[index.text])
        assert isinstance(written, s.AppliedType)
        name, span = written.constructor
        if name not in _CONSTRUCTORS:
            hint = did_you_mean(name, _CONSTRUCTORS) or "a type may be followed by `[]`, `option`, `list` or `dist`"
            raise CompileError(f"`{name}` cannot follow a type", span, hint)
        return Known(_CONSTRUCTORS[name], tuple([self._term(part) for part in written.arguments]))

    def _named(self, name: s.Word) -> Known:
        if name.text in self.types:
            return self.types[name.text]
        declare = f"declare it before its use, with `index {name.text}` or `type {name.text} = …`"
        hint = _FOREIGN.get(name.text) or did_you_mean(name.text, self.types) or declare
        raise CompileError(f"there is no type `{name.text}`", name.span, hint)
