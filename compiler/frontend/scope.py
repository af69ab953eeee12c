"""What names mean, and what inference records about the syntax tree."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeAlias

from funfer.compiler.frontend import signatures
from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.arguments import Argument, Bounded
from funfer.compiler.frontend.unify import Known, Term, Unknown
from funfer.compiler.ir.families import WRITTEN, Family


@dataclass(eq=False)
class Definition:
    """The functions of one `let`, which are copied together for each choice of the `generics`."""

    recursive: bool
    functions: dict[Variable, s.Function] = field(default_factory=dict)
    generics: list[Unknown] = field(default_factory=list)


@dataclass(eq=False)
class Variable:
    name: str
    term: Term
    definition: Definition | None = None


@dataclass(frozen=True)
class Builtin:
    name: str


@dataclass(frozen=True)
class PreludeFunction:
    name: str


@dataclass(frozen=True)
class VariantCase:
    """`siblings` tells for each case of the `variant` whether it has a payload."""

    name: str
    position: int
    variant: str
    siblings: dict[str, bool]


Meaning: TypeAlias = Variable | Builtin | PreludeFunction | VariantCase | Family

OPTION, LIST = {"None": False, "Some": True}, {"[]": False, "::": True}


@dataclass
class Typing:
    """Inference's findings. A statement that is in none of the tables, such as `let g = f`, only renames."""

    terms: dict[s.Node, Term] = field(default_factory=dict)
    meanings: dict[s.Node, Meaning] = field(default_factory=dict)
    instances: dict[s.Node, tuple[Term, ...]] = field(default_factory=dict)
    definitions: dict[s.Let, Definition] = field(default_factory=dict)
    distributions: dict[s.Apply, tuple[Family, tuple[Argument, ...]]] = field(default_factory=dict)
    prelude_copies: dict[s.Node, s.Function] = field(default_factory=dict)
    index_arguments: set[s.Node] = field(default_factory=set)
    sampled: set[s.Node] = field(default_factory=set)  # what stands directly after `sample`
    truncations: dict[s.Apply, Bounded] = field(default_factory=dict)
    index_loops: dict[s.Loop, Known] = field(default_factory=dict)


class Scope:
    def __init__(self, is_of_prelude: bool = False) -> None:
        self.is_of_prelude = is_of_prelude
        built_in = (*signatures.NAMES, *(signatures.PRIVATE if is_of_prelude else ()))
        self.names: dict[str, Meaning] = {name: Builtin(name) for name in built_in}
        self.names |= WRITTEN
        for variant, siblings in (("option", OPTION), ("list", LIST)):
            self.names |= {name: VariantCase(name, n, variant, siblings) for n, name in enumerate(siblings)}
        # A pattern sees the cases alone: after `let empty = None`, `empty` in a pattern is still a variable.
        self.cases = {name: meaning for name, meaning in self.names.items() if isinstance(meaning, VariantCase)}
        self.ended: set[str] = set()
        self._hidden: list[tuple[str, Meaning | None]] = []

    def bind(self, name: str, meaning: Meaning) -> None:
        self._hidden.append((name, self.names.get(name)))
        self.names[name] = meaning

    @contextmanager
    def nested(self) -> Iterator[None]:
        mark = len(self._hidden)
        yield
        while len(self._hidden) > mark:
            name, hidden = self._hidden.pop()
            self.ended.add(name)
            if hidden:
                self.names[name] = hidden
            else:
                del self.names[name]
