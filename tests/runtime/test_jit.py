import gc
import os

import pytest

import funfer
from funfer.runtime import jit


@pytest.mark.slow
def test_a_long_model_is_compiled_without_the_optimiser_and_is_still_right(monkeypatch):
    optimised, parsed, steps, lengths = jit.optimised, jit._parsed, 300, []

    def only_when_short(ir, machine):
        assert ir.count("\n") <= jit.MOST_LINES_OPTIMISED
        return optimised(ir, machine)

    def measured(ir, machine):
        lengths.append(ir.count("\n"))
        return parsed(ir, machine)

    monkeypatch.setattr(jit, "optimised", only_when_short)
    monkeypatch.setattr(jit, "_parsed", measured)
    step = "let x = sample (Gaussian(x, 1.0))\nobserve (1.0 = sample (Gaussian(x, 1.0)))\n"
    last = funfer.compile("let x = 0.0\n" + step * steps + "x", engine="ep").infer()["x"]
    assert max(lengths) > jit.MOST_LINES_OPTIMISED, "the model is too short to test the limit"
    # The Kalman filter settles where v = (v + 1) / (v + 2).
    assert (last.mean, last.variance) == pytest.approx((1.0, (5**0.5 - 1) / 2))


def test_a_dropped_model_frees_its_machine_code():
    def kernels_after(means):
        for mean in means:
            assert funfer.compile(f"sample (Gaussian({mean}.0, 1.0))").infer()["value"].mean == mean
        gc.collect()
        return sum(type(held) is jit.llvm.ExecutionEngine for held in gc.get_objects())

    assert kernels_after([1]) == kernels_after(range(2, 6)) > 0


SCALING = """define i64 @kernel() nounwind {
  %x = load volatile double, ptr @x
  %y = fmul double %x, 1.25
  %z = fptosi double %y to i64
  ret i64 %z
}
@x = private constant double 8.0
"""


@pytest.fixture
def every_target():
    jit.llvm.initialize_all_targets()
    jit.llvm.initialize_all_asmprinters()


def test_code_can_reach_its_constants_at_any_distance(every_target):
    machine = jit.Target("x86_64-unknown-linux-gnu", "", "").machine()
    text = machine.emit_assembly(jit.optimised(SCALING, machine))
    assert "movabs" in text
    assert "(%rip)" not in text


def test_windows_gets_the_only_object_format_that_llvmlite_can_load_there(every_target, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "name", "nt")
        machine = jit.Target("x86_64-pc-windows-msvc", "", "").machine()
    assert machine.emit_object(jit.optimised(SCALING, machine)).startswith(b"\x7fELF")
