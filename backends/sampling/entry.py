"""The native module of one program: its functions, and the kernel that samples it."""

from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import Value, View
from funfer.backends.sampling import delayed, expressions
from funfer.backends.sampling.chains import run_chain
from funfer.backends.sampling.machine import Machine
from funfer.backends.sampling.rows import report
from funfer.backends.sampling.runs import Task, run_independently
from funfer.backends.sampling.writer import FunctionWriter, Unit


def write(unit: Unit) -> str:
    """The module's IR. The samplers' loops call `program` and `report` by name."""

    def body(code: Code, m: View, task: View) -> None:
        code.define("program", lambda code, machine: _program(unit, code, View(Machine, machine)), 1)
        code.define("report", lambda code, machine, value: report(unit, code, View(Machine, machine), value), 2)
        while unit.unwritten:
            write_function = unit.unwritten.pop()
            write_function()
        m.stack_end = code.stack_pointer() - m.stack_bytes
        for is_chain in code.either(task.is_chain != 0):
            if is_chain:
                run_chain(code, m, task)
            else:
                run_independently(code, m, task)

    return kernel(body, Machine, Task)


def _program(unit: Unit, code: Code, m: View) -> Value:
    out = FunctionWriter(unit, code, m, place=code.value(unit.salt()), depth=code.value(0))
    for at, given in enumerate(unit.program.inputs):
        out[given.variable] = m.inputs[at]
    value = expressions.block(out, unit.program.body).bits()
    if unit.survey.is_delaying:
        delayed.settle(code, m)
    return value
