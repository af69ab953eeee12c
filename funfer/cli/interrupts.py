"""Ctrl-C."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from funfer.cli.console import Status

_GRACE_SECONDS = 0.4


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C raises `KeyboardInterrupt` inside, and ends the process shortly after if that has not.

    Python runs a handler only between its own instructions, so a thread keeps watch while native code runs.
    """
    usual = signal.default_int_handler
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return
    pressed = False

    def interrupt(*_: object) -> None:
        nonlocal pressed
        if not pressed:  # A second press must not break into the tidying up.
            pressed = True
            # In a destructor or a callback from native code, the exception would be printed and dropped.
            sys.unraisablehook = lambda _: None
            raise KeyboardInterrupt

    # Windows can signal through a socket only.
    bell, ear = socket.socketpair()
    bell.setblocking(False)
    threading.Thread(target=_watch, args=(ear,), daemon=True).start()
    earlier = signal.set_wakeup_fd(bell.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        bell.close()
        if pressed:
            # Whatever it has become on its way: an extension module that is loading makes it an `ImportError`.
            raise KeyboardInterrupt
        signal.signal(signal.SIGINT, usual)


def _watch(ear: socket.socket) -> None:
    with ear:
        while (heard := ear.recv(1)) != bytes([signal.SIGINT]):
            if not heard:
                return
    time.sleep(_GRACE_SECONDS)
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, b"\r\x1b[K")  # The progress bar had no chance to erase itself.
    os._exit(Status.INTERRUPTED)
