import signal
import threading

import pytest

import funfer
from funfer.backends.llvm.code import kernel
from funfer.backends.llvm.interrupts import is_interrupted
from funfer.runtime.jit import Kernel
from funfer.runtime.native.structs import Struct

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="this system has no interval timer")


class Stop(Exception):
    pass


class Turns(Struct):
    count: int


@pytest.fixture
def stop_soon():
    def stop(*_):
        raise Stop

    usual = signal.signal(signal.SIGALRM, stop)
    yield lambda: signal.setitimer(signal.ITIMER_REAL, 0.05)
    signal.setitimer(signal.ITIMER_REAL, 0.0)
    signal.signal(signal.SIGALRM, usual)


def count_up(code, turns):
    for _ in code.range(turns.count):
        code.leave_if(is_interrupted(code, every=1024))
    return turns.count


def test_a_handler_s_exception_comes_out_of_the_kernel_which_holds_no_gil_meanwhile(stop_soon):
    counting = Kernel(kernel(count_up, Turns))
    assert counting(Turns(count=5000)) == 5000
    # Only a thread that gets the GIL while the kernel runs can set the alarm.
    threading.Timer(0.05, stop_soon).start()
    with pytest.raises(Stop):
        counting(Turns(count=2**62))


@pytest.mark.slow
def test_an_endless_binding_is_stopped_and_the_model_still_serves(stop_soon):
    model = funfer.compile(
        "data n : int\nlet x = sample (Gaussian(0.0, 1.0))\n"
        "for i in 1 .. n do\n  for j in 1 .. n do\n    if i < j - n then observe (x > 0.0)\nx"
    )
    model.infer(n=2)
    stop_soon()
    with pytest.raises(Stop):
        model.infer(n=10**9)
    assert model.infer(n=2).x.sd == 1.0
