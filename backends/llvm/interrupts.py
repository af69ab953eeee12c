"""Letting Ctrl-C stop a kernel that may run for long.

Python runs a signal's handler only when asked to, so such a kernel asks, through Python's C API. If the handler raises,
the kernel returns at once with that exception set, as a function of an extension module would.

    for row in code.range(table.count):
        code.leave_if(is_interrupted(code, every=64))

Asking takes the GIL, which another thread may keep for milliseconds. So the kernel looks at the clock only once in so
many turns, and asks only once a second. `runtime/jit.py` supplies the symbols.
"""

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import INT, Value

_ASK = "python.interrupted"
# `second` points at the time of the last look at the clock, which is 0 before the first.
_ASK_TEXT = f"""\
declare i64 @python.time(ptr)
declare i32 @python.PyGILState_Ensure()
declare void @python.PyGILState_Release(i32)
declare i32 @python.PyErr_CheckSignals()

define internal i64 @{_ASK}(i64 %address) noinline cold #0 {{
entry:
  %second = inttoptr i64 %address to ptr
  %before = load i64, ptr %second
  %now = call i64 @python.time(ptr null)
  store i64 %now, ptr %second
  %is_same = icmp eq i64 %before, %now
  %is_first = icmp eq i64 %before, 0
  %is_early = or i1 %is_same, %is_first
  br i1 %is_early, label %early, label %ask
early:
  ret i64 0
ask:
  %state = call i32 @python.PyGILState_Ensure()
  %status = call i32 @python.PyErr_CheckSignals()
  call void @python.PyGILState_Release(i32 %state)
  %raised = sext i32 %status to i64
  ret i64 %raised
}}"""


def is_interrupted(code: Code, every: int) -> Value:
    """Whether a signal's handler has raised. Then the kernel must return without asking again.

    `every` is a power of two: about as many turns of the loop as take a millisecond at the worst.
    """
    code.module.setdefault(f"@{_ASK}", _ASK_TEXT)
    code.module.setdefault(Code.CALLS_PYTHON, "")
    turns, second = code.counter(f"turns.{every}"), code.counter("second")
    turns[0] += 1
    raised = code.cell(0, INT)
    with code.when(turns[0] & (every - 1) == 0):
        raised.value = code.call(_ASK, second)
    return raised.value != 0
