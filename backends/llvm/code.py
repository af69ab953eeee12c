"""Writing LLVM functions by running Python ones.

    def double(code, table):
        for i in code.range(table.count):
            with code.when(table.values[i] > 0.0):
                table.values[i] *= 2.0

    kernel(double, Table)  # the text of a module that exports `kernel`

The text names no target and holds nothing that a user wrote, so it is portable and needs no escaping.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeAlias

from funfer.backends.llvm.values import BOOL, INT, REAL, Cell, Operand, Pointer, Type, Value, View, spell, type_of
from funfer.runtime.native.structs import Struct

P = ParamSpec("P")
Argument: TypeAlias = Value | float | Pointer | View


class Code:
    """One function's instructions. It returns an integer, 0 unless it says otherwise."""

    # A key of the `module`, if some function in it calls Python's C API.
    CALLS_PYTHON = "calls Python"

    def __init__(self, module: dict[str, str]) -> None:
        self.module = module
        self._cells: list[str] = []
        self._lines: list[str] = []
        self._counters: dict[str, Pointer] = {}
        self._names = 0

    def _name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def do(self, instruction: str) -> None:
        self._lines.append(f"  {instruction}")

    def emit(self, type: Type, instruction: str) -> Value:
        name = self._name("%v")
        self.do(f"{name} = {instruction}")
        return Value(self, type, name)

    def value(self, operand: Operand, type: Type | None = None) -> Value:
        type = type or type_of(operand)
        return Value(self, type, spell(operand, type))

    def intrinsic(self, name: str, *operands: Operand, returns: Type | None = None) -> Value:
        type = type_of(*operands)
        symbol = ".".join(["@llvm", name, *([_mangled(returns)] if returns else []), _mangled(type)])
        returns = returns or type
        self.module.setdefault(symbol, f"declare {returns} {symbol}({', '.join([str(type)] * len(operands))})")
        return self.emit(returns, f"call {returns} {symbol}({', '.join(f'{type} {spell(o, type)}' for o in operands)})")

    def scratch(self, item: Type, count: int) -> Pointer:
        name = self._name("%c")
        self._cells.append(f"  {name} = alloca {item}, i64 {count}")
        return Pointer(self, item, name)

    def counter(self, name: str) -> Pointer:
        """The function's one integer of this name, which is 0 when the function is entered."""
        if name not in self._counters:
            self._counters[name] = self.scratch(INT, 1)
            self._cells.append(f"  store i64 0, ptr {self._counters[name].name}")
        return self._counters[name]

    def constants(self, numbers: Sequence[float]) -> Pointer:
        """An array in the module itself."""
        item, name = type_of(numbers[0]), f"@constants.{len(self.module)}"
        items = ", ".join([f"{item} {spell(number, item)}" for number in numbers])
        self.module[name] = f"{name} = private constant [{len(numbers)} x {item}] [{items}]"
        return Pointer(self, item, name)

    def local(self, struct: type[Struct]) -> View:
        """A struct on the stack, whose fields are not yet set."""
        return View(struct, self.scratch(INT, len(struct.fields)).address)

    def vector(self, numbers: Sequence[float]) -> Value:
        items = ", ".join(f"{REAL} {spell(float(number), REAL)}" for number in numbers)
        return Value(self, Type(REAL.scalar, len(numbers)), f"<{items}>")

    def call(self, callee: Value | str, *arguments: Argument, is_tail: bool = False) -> Value:
        """By address, or by name. A call that `is_tail` returns, and the callee must have this function's type."""
        target = f"@{callee}" if isinstance(callee, str) else Pointer.at(callee, INT).name
        passed = ", ".join(map(str, map(self._passed, arguments)))
        result = self.emit(INT, f"{'musttail ' * is_tail}call i64 {target}({passed})")
        if is_tail:
            self.leave(result)
        return result

    def routine(self, name: str, body: Callable[..., Operand | None], *arguments: Argument) -> Value:
        """Calls the function of this name, which `body` writes at the first call."""
        passed = list(map(self._passed, arguments))

        def write(callee: Code, *parameters: Value) -> Operand | None:
            return body(callee, *map(_received, arguments, parameters))

        self._define(name, write, [value.type for value in passed])
        return self.call(name, *passed)

    def function(self, name: str, body: Callable[..., Operand | None], words: int) -> Value:
        self.define(name, body, words)
        return self.address_of(name)

    def define(self, name: str, body: Callable[..., Operand | None], words: int) -> None:
        """Writes a function of that many integers, unless the module has it."""
        self._define(name, body, [INT] * words)

    def address_of(self, name: str) -> Value:
        return Pointer(self, INT, f"@{name}").address

    def _define(self, name: str, body: Callable[..., Operand | None], types: Sequence[Type]) -> None:
        symbol, callee = f"@{name}", Code(self.module)
        parameters = [Value(callee, type, f"%a{i}") for i, type in enumerate(types)]
        header = f"define internal i64 {symbol}({', '.join(map(str, parameters))}) #0"
        if symbol not in self.module:
            self.module[symbol] = header  # the body may call the function itself
            self.module[symbol] = callee.finish(header, body(callee, *parameters))
        elif not self.module[symbol].startswith(header):
            raise TypeError(f"{name} was written for arguments of other types")

    def _passed(self, argument: Argument) -> Value:
        return argument.address if isinstance(argument, Pointer | View) else self.value(argument)

    def stack_pointer(self) -> Value:
        self.module.setdefault("@llvm.stacksave.p0", "declare ptr @llvm.stacksave.p0()")
        return Pointer(self, INT, self.emit(Type("ptr"), "call ptr @llvm.stacksave.p0()").name).address

    def cell(self, start: Operand, type: Type | None = None) -> Cell:
        cell = Cell(self.scratch(type or type_of(start), 1))
        cell.value = start
        return cell

    def _enter(self, label: str) -> None:
        self._lines.append(f"{label}:")

    def _continue_at(self, label: str) -> None:
        self.do(f"br label %{label}")
        self._enter(label)

    def leave(self, result: Operand = 0) -> None:
        self.do(f"ret i64 {spell(result, INT)}")
        self._enter(self._name("dead"))

    def leave_if(self, condition: Value, result: Operand = 0) -> None:
        with self.when(condition):
            self.leave(result)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        then, end = self._name("then"), self._name("end")
        self.do(f"br i1 {spell(condition, BOOL)}, label %{then}, label %{end}")
        self._enter(then)
        yield
        self._continue_at(end)

    @contextmanager
    def skippable(self) -> Iterator[Callable[[Value], None]]:
        """Gives a function that skips the rest of the block if its condition holds."""
        end = self._name("skip")

        def skip_if(condition: Value) -> None:
            rest = self._name("rest")
            self.do(f"br i1 {spell(condition, BOOL)}, label %{end}, label %{rest}")
            self._enter(rest)

        yield skip_if
        self._continue_at(end)

    def either(self, condition: Value) -> Iterator[bool]:
        """`for holds in code.either(c)` writes its body twice, once for each outcome."""
        then, otherwise, end = self._name("then"), self._name("else"), self._name("end")
        self.do(f"br i1 {spell(condition, BOOL)}, label %{then}, label %{otherwise}")
        self._enter(then)
        yield True
        self.do(f"br label %{end}")
        self._enter(otherwise)
        yield False
        self._continue_at(end)

    @contextmanager
    def repeat(self, condition: Callable[[], Value]) -> Iterator[None]:
        """A `while` loop."""
        head = self._name("loop")
        self._continue_at(head)
        with self.when(condition()):
            yield
            self.do(f"br label %{head}")
            self._enter(self._name("dead"))

    def forever(self) -> AbstractContextManager[None]:
        return self.repeat(lambda: self.value(True))

    def range(self, first: Operand, stop: Operand | None = None, step: int = 1) -> Iterator[Value]:
        """As Python's `range`, with the body written once."""
        end = first if stop is None else stop
        counter = self.cell(0 if stop is None else first)
        with self.repeat(lambda: counter.value < end if step > 0 else counter.value > end):
            position = counter.value
            yield position
            counter.value = position + step

    def finish(self, header: str, result: Operand | None) -> str:
        self.do(f"ret i64 {spell(0 if result is None else result, INT)}")
        return "\n".join([f"{header} {{", "entry:", *self._cells, *self._lines, "}"])


class KernelSpec(NamedTuple):
    """The arguments of `kernel`. A model calls for this kernel only if its binder fills all the tables in `needs`."""

    body: Callable[..., Operand | None]
    structs: tuple[type[Struct], ...]
    needs: tuple[str, ...] = ()


def kernel(body: Callable[..., Operand | None], *structs: type[Struct]) -> str:
    """A module whose one export, `kernel`, takes the address of each struct."""
    module: dict[str, str] = {}
    code = Code(module)
    views = [View(struct, Value(code, INT, f"%a{i}")) for i, struct in enumerate(structs)]
    parameters = ", ".join(str(view.address) for view in views)
    result = body(code, *views)
    if module.pop(Code.CALLS_PYTHON, None) is None:
        text = code.finish(f"define i64 @kernel({parameters}) #0", result)
    else:
        text = _releasing_the_gil(parameters) + code.finish(f"define internal i64 @body({parameters}) #0", result)
    attributes = 'attributes #0 = { nounwind "prefer-vector-width"="512" "min-legal-vector-width"="512" }'
    return "\n\n".join([text, *module.values(), attributes]) + "\n"


def _releasing_the_gil(parameters: str) -> str:
    """The entry of a kernel that Python calls with the GIL held, so that it looks for an exception afterwards."""
    return f"""\
define i64 @kernel({parameters}) #0 {{
  %thread = call ptr @python.PyEval_SaveThread()
  %result = call i64 @body({parameters})
  call void @python.PyEval_RestoreThread(ptr %thread)
  ret i64 %result
}}

declare ptr @python.PyEval_SaveThread()
declare void @python.PyEval_RestoreThread(ptr)

"""


def subroutine(body: Callable[Concatenate[Code, P], Operand | None]) -> Callable[Concatenate[Code, P], Value]:
    """Makes a Python function write a native one, once per module, and each of its calls a native call.

    Its arguments are values, numbers, pointers and views, of the same types at every call. It may call itself.
    """
    name = f"{body.__module__.removeprefix('funfer.backends.')}.{body.__name__}"
    if body.__qualname__ != body.__name__:
        raise TypeError(f"{body.__qualname__} is not at the top of its module, so its name may not be its own")

    @functools.wraps(body)
    def call(code: Code, /, *arguments: Any) -> Value:
        return code.routine(name, body, *arguments)

    return call  # type: ignore[return-value]


def _received(argument: Argument, parameter: Value) -> Argument:
    if isinstance(argument, Pointer):
        return Pointer.at(parameter, argument.item)
    return View(argument.struct, parameter) if isinstance(argument, View) else parameter


def _mangled(type: Type) -> str:
    scalar = "f64" if type.scalar == "double" else type.scalar
    return scalar if type.lanes == 1 else f"v{type.lanes}{scalar}"
