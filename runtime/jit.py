"""From portable LLVM IR to a function that Python can call."""

import ctypes
import functools
import sys
import weakref
from collections.abc import Callable
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm

from funfer.runtime import fingerprint
from funfer.runtime.locks import COMPILING, fork_waits_for
from funfer.runtime.native import cache
from funfer.runtime.native.structs import Struct

# The optimiser's time grows with the square of a function's length, and a very long model makes a very long binder.
MOST_LINES_OPTIMISED = 30_000

# This file chooses the passes, so it is part of what the machine code depends on.
_TOOLS = f"LLVM {llvm.llvm_version_info}, llvmlite {llvmlite.__version__}, {fingerprint.of_source(__file__)}"
_PYTHON = "@python."

# Freeing a kernel calls LLVM too, from whichever thread collects it.
fork_waits_for(llvm.ffi.lib._lock)


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def has_wide_registers(self) -> bool:
        return "+avx512f" in self.features.split(",")

    def machine(self, opt: int = 2) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        # The linker may put a module's code and its constants gigabytes apart, which the small code model cannot reach.
        # This one is also what makes llvmlite write ELF on Windows, the only format that it can load there.
        return target.create_target_machine(
            self.cpu, self.features, opt=opt, reloc="default", codemodel="jitdefault", jit=True
        )


@functools.cache
def host() -> Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


@functools.cache
def _supply_python_symbols() -> None:
    """What `backends/llvm/interrupts.py` calls."""
    names = "PyEval_SaveThread", "PyEval_RestoreThread", "PyGILState_Ensure", "PyGILState_Release", "PyErr_CheckSignals"
    functions = {name: getattr(ctypes.pythonapi, name) for name in names}
    functions["time"] = ctypes.cdll.msvcrt._time64 if sys.platform == "win32" else ctypes.CDLL(None).time
    for name, function in functions.items():
        llvm.add_symbol(f"python.{name}", ctypes.cast(function, ctypes.c_void_p).value)


def _parsed(ir: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module = llvm.parse_assembly(ir, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return module


def optimised(ir: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    """Vector code is explicit in the IR, so LLVM's own vectorisers and unroller would only cost time."""
    module = _parsed(ir, machine)
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = tuning.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module


def _ready(ir: str, target: Target, is_quick: bool = False) -> tuple[llvm.TargetMachine, llvm.ModuleRef]:
    is_quick |= ir.count("\n") > MOST_LINES_OPTIMISED
    machine = target.machine(opt=0 if is_quick else 2)
    return machine, (_parsed if is_quick else optimised)(ir, machine)


def assembly(ir: str) -> str:
    with COMPILING:
        machine, module = _ready(ir, host())
        return str(machine.emit_assembly(module))


def _machine_code(ir: str, target: Target, is_quick: bool) -> bytes:
    def emit() -> bytes:
        machine, module = _ready(ir, target, is_quick)
        return bytes(machine.emit_object(module))

    return cache.remembered(("code", _TOOLS, repr(target), "quick" if is_quick else "optimised", ir), emit)


class Kernel:
    """The function `kernel` of a module. A call releases the GIL. The machine code is freed with this object.

    One that `is_quick` compiles in a tenth of the time, and runs several times slower.
    """

    def __init__(self, ir: str, target: Target | None = None, is_quick: bool = False) -> None:
        with COMPILING:
            target = target or host()
            self.address = self._link(_machine_code(ir, target, is_quick), target)
        parameters = ir[ir.index("@kernel(") :].partition(")")[0].count("%")
        # A kernel that calls Python releases the GIL itself, and may return with an exception set.
        calling_convention = ctypes.PYFUNCTYPE if _PYTHON in ir else ctypes.CFUNCTYPE
        self._function = calling_convention(ctypes.c_int64, *[ctypes.c_int64] * parameters)(self.address)

    def _link(self, code: bytes, target: Target) -> int:
        _supply_python_symbols()
        # The engine only links. It must be made with a module, and even an empty one takes milliseconds to compile.
        empty = llvm.parse_assembly("")
        engine = llvm.create_mcjit_compiler(empty, Target(target.triple, "", "").machine(opt=0))
        engine.remove_module(empty)
        empty.close()
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        # Held from outside, so that the cycle collector cannot free the engine's parts in the wrong order.
        weakref.finalize(self, engine.close).atexit = False
        return int(engine.get_function_address("kernel"))

    def on(self, *structs: Struct) -> Callable[[], int]:
        """The call with these structs, which is quicker to repeat. The caller keeps them and the kernel alive."""
        return functools.partial(self._function, *[ctypes.c_int64(struct.address) for struct in structs])

    def __call__(self, *structs: Struct) -> int:
        result: int = self._function(*[struct.address for struct in structs])
        return result
