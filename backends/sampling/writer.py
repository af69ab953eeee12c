"""What the native functions of one program share, and what each needs in order to be written."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.hashing import GOLDEN, signed
from funfer.backends.llvm.values import Operand, Value, View
from funfer.backends.sampling.analysis import Survey
from funfer.backends.sampling.fault_sites import FaultSite, FaultSites
from funfer.backends.sampling.machine import Machine, NativeClosure, RunStatus, allocate, descend, size_of, stop, words
from funfer.backends.sampling.structure import Structure, native
from funfer.compiler.ir import anf
from funfer.runtime.errors import Span

Body: TypeAlias = Callable[["FunctionWriter", Value], Operand | None]


class Unit:
    """One program. `lookups` are the indexes' sizes and labels, whose words follow those of the inputs."""

    def __init__(self, program: anf.Program) -> None:
        self.program, self.survey = program, Survey(program)
        self.structure = Structure(program.variants, self.survey.is_delaying)
        self.fault_sites = FaultSites([FaultSite(program.results[0].span if program.results else None)])
        self.lookups: dict[tuple[str, str | None], int] = {}
        self.names: dict[anf.Atom, str] = {}
        self.unwritten: list[Callable[[], object]] = []
        self._serial = 0

    def serial(self) -> int:
        self._serial += 1
        return self._serial

    def salt(self) -> int:
        return signed(self.serial() * GOLDEN)


@dataclass(frozen=True)
class FunctionDefinition:
    """`body` is given the function's own writer and its argument."""

    body: Body
    span: Span
    variable: anf.Var | None = None


class FunctionWriter:
    """One native function. `place` and `depth` are those of the call, or of the loop's repeat."""

    def __init__(self, unit: Unit, code: Code, m: View, place: Value, depth: Value) -> None:
        self.unit, self.code, self.m, self.place, self.depth = unit, code, m, place, depth
        self.span: Span | None = unit.fault_sites[0].span
        self._values: dict[anf.Atom, Value] = {}

    def __getitem__(self, atom: anf.Atom) -> Value:
        if isinstance(atom, anf.Var):
            return self._values[atom]
        return self.code.value(0 if atom.value is None else atom.value, native(atom.type))

    def __setitem__(self, variable: anf.Var, value: Operand) -> None:
        self._values[variable] = self.code.value(value).bits(native(variable.type))

    def fault_site(self) -> int:
        return self.unit.fault_sites.add(FaultSite(self.span))

    def check(self, holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
        self.stop_unless(
            holds,
            RunStatus.FAULT,
            FaultSite(self.span, complaint, is_real=self.code.value(found).is_real),
            found,
            limit,
        )

    def stop_unless(
        self, holds: Value, status: RunStatus, fault_site: FaultSite, found: Operand = 0, limit: Operand = 0
    ) -> None:
        with self.code.when(~holds):
            stop(self.code, self.m, status, self.unit.fault_sites.add(fault_site), found, limit)

    def pack(self, *items: Operand) -> Value:
        block = allocate(self.code, self.m, len(items), self.fault_site())
        for at, item in enumerate(items):
            block[at] = self.code.value(item).bits()
        return block.address

    def look_up(self, index: str, label: str | None = None) -> Value:
        lookups = self.unit.lookups
        word: Value = self.m.inputs[len(self.unit.program.inputs) + lookups.setdefault((index, label), len(lookups))]
        return word

    def closure(self, captured: Sequence[anf.Atom], body: Body) -> Value:
        assert self.span is not None
        return self.closures(
            [atom for atom in captured if isinstance(atom, anf.Var)], [FunctionDefinition(body, self.span)]
        )[0]

    def closures(self, captured: Sequence[anf.Var], group: Sequence[FunctionDefinition]) -> list[Value]:
        """Functions that may call each other hold what any of them captures, and then each other."""
        code, unit, first = self.code, self.unit, size_of(NativeClosure)
        held = [*captured, *(one.variable for one in group if one.variable)]
        made = [allocate(code, self.m, first + len(held), self.fault_site()) for _ in group]
        for one, closure in zip(group, made, strict=True):
            if one.variable:
                self[one.variable] = closure.address
        for one, closure in zip(group, made, strict=True):
            name, fault_site = f"fun.{unit.serial()}", unit.fault_sites.add(FaultSite(one.span))
            if one.variable:
                unit.names[one.variable] = name
            closure[0], closure[1] = code.address_of(name), code.address_of(f"{name}.hash")
            for at, variable in enumerate(held, first):
                closure[at] = self[variable].bits()
            unit.unwritten.append(_Function(unit, code, name, fault_site, captured, held, one).write)
        return [closure.address for closure in made]


@dataclass(frozen=True)
class _Function:
    """It is written after the function that makes it, so that Python's stack stays shallow."""

    unit: Unit
    outer: Code
    name: str
    fault_site: int
    captured: Sequence[anf.Var]
    held: Sequence[anf.Var]
    definition: FunctionDefinition

    def write(self) -> None:
        self.outer.define(self.name, self._run, 5)
        self.outer.define(f"{self.name}.hash", self._hash, 2)

    def _run(
        self, code: Code, machine: Value, closure: Value, argument: Value, place: Value, depth: Value
    ) -> Operand | None:
        writer = FunctionWriter(self.unit, code, View(Machine, machine), place, depth)
        writer.span = self.definition.span
        descend(code, writer.m, self.fault_site, depth)
        for at, variable in enumerate(self.held, size_of(NativeClosure)):
            writer[variable] = words(closure)[at]
        result = self.definition.body(writer, argument)
        return None if result is None else code.value(result).bits()

    def _hash(self, code: Code, machine: Value, closure: Value) -> Value:
        m, hashed = View(Machine, machine), code.value(self.unit.salt())
        descend(code, m, self.fault_site)
        for at, variable in enumerate(self.captured, size_of(NativeClosure)):
            hashed = self.unit.structure.hash(code, m, variable.type, hashed, words(closure)[at], self.fault_site)
        return hashed
