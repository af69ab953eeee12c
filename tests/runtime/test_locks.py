import os
import signal
import threading
import time

import pytest

import funfer
from funfer.runtime.locks import COMPILING, cached_property

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]


def status_of_child(work):
    """A child that hangs is killed by its alarm."""
    child = os.fork()
    if child == 0:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(60)
        try:
            os._exit(0 if work() else 1)
        finally:
            os._exit(2)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def test_a_fork_waits_for_a_compile_and_the_child_can_compile():
    has_begun, has_ended = threading.Event(), threading.Event()

    def compile_slowly():
        with COMPILING:
            has_begun.set()
            time.sleep(0.1)
            has_ended.set()

    def in_the_child():
        mean = funfer.compile("let x = sample (Gaussian(7.25, 1.0))\nx").infer().x.mean
        return has_ended.is_set() and mean == 7.25

    thread = threading.Thread(target=compile_slowly)
    thread.start()
    has_begun.wait()
    assert status_of_child(in_the_child) == 0
    thread.join()


def test_a_property_that_another_thread_is_computing_does_not_hang_the_child():
    has_begun, may_end = threading.Event(), threading.Event()

    class Slow:
        def __init__(self, waits):
            self.waits = waits

        @cached_property
        def value(self):
            has_begun.set()
            return may_end.wait() if self.waits else True

    thread = threading.Thread(target=lambda: Slow(waits=True).value)
    thread.start()
    has_begun.wait()
    status = status_of_child(lambda: Slow(waits=False).value)
    may_end.set()
    thread.join()
    assert status == 0
