"""The command in a terminal of its own: the progress bar and Ctrl-C."""

import os
import select
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")

# The command as installed, but a bar is due at once, and Ctrl-C on its terminal reaches it.
SCRIPT = """
import fcntl, signal, sys, termios, time
from funfer.cli import main
from funfer.runtime import progress
signal.signal(signal.SIGINT, signal.default_int_handler)
if sys.stdin.isatty():
    fcntl.ioctl(0, termios.TIOCSCTTY, 0)
progress._QUIET_SECONDS = 0.0
{}
sys.exit(main())
"""
IN_PLACE_OF_INFERENCE = """
import hashlib, threading, time
from funfer.cli import run
def execute(arguments):
    {}
run.execute = execute
"""
RUN = ["run", "walk.fun", "--engine", "reference", "-o", "out.json"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "walk.fun").write_text("let x = sample (Bernoulli(0.5))\nx\n")


def in_terminal(arguments, setup="", interrupt_at=None):
    """The status, and all that the terminal was sent."""
    screen, device = pty.openpty()
    command = [sys.executable, "-c", SCRIPT.format(setup), *arguments]
    process = subprocess.Popen(command, stdin=device, stdout=device, stderr=device, start_new_session=True)
    os.close(device)
    shown = b""
    try:
        while select.select([screen], [], [], 60)[0]:
            try:
                chunk = os.read(screen, 4096)
            except OSError:  # Linux's way to say that the other end has closed.
                break
            if not chunk:
                break
            shown += chunk
            if interrupt_at and interrupt_at in shown:
                os.write(screen, b"\x03")
                interrupt_at = None
        return process.wait(10), shown.decode()
    finally:
        process.kill()
        process.wait()
        os.close(screen)


def test_a_bar_is_drawn_on_a_terminal_and_erased_before_the_answer():
    status, shown = in_terminal(RUN)
    *_, bar, blank, heading = shown.split("\r\n")[0].split("\r")
    assert status == 0
    assert bar.startswith("reference  0:")
    assert blank.isspace() and len(blank) >= len(bar)
    assert "mean" in heading


@pytest.mark.slow
def test_a_pipe_gets_no_bar():
    done = subprocess.run([sys.executable, "-c", SCRIPT.format(""), *RUN], input=b"", capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_ctrl_c_stops_inference_and_leaves_the_old_file(tmp_path):
    (tmp_path / "out.json").write_text("old")
    slowly = "progress._Bar._show = lambda *a, show=progress._Bar._show: (show(*a), time.sleep(999))"
    status, shown = in_terminal(RUN, slowly, b"step")
    assert status == 130
    assert "Traceback" not in shown
    assert sorted(os.listdir()) == ["out.json", "walk.fun"]
    assert (tmp_path / "out.json").read_text() == "old"


@pytest.mark.parametrize(
    "work",
    [
        "threading.Timer(0.2, print, ['busy']).start(); hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)",
        "type('Slow', (), {'__del__': lambda _: (print('busy'), time.sleep(999))})(); time.sleep(999)",
        "try: print('busy'); time.sleep(999)\n    except KeyboardInterrupt: raise ImportError",
    ],
    ids=["native code", "a destructor", "an import"],
)
def test_ctrl_c_is_not_lost_in(work):
    status, shown = in_terminal(RUN, IN_PLACE_OF_INFERENCE.format(work), b"busy")
    assert status == 130
    assert shown.replace("^C", "").replace("\x1b[K", "").split() == ["busy"]
