import io
import sys

import pytest

from funfer.runtime import progress
from funfer.runtime.options import Options


class Terminal(io.StringIO):
    def isatty(self):
        return True


def drawn(monkeypatch, stream, wanted, steps):
    """What is written for these steps, each a time and a fraction."""
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "monotonic", iter([0.0, *(time for time, _ in steps)]).__next__)
    with progress.progress(Options(progress=wanted), "ep") as show:
        for _, done in steps:
            show(done, "text")
    return stream.getvalue()


def test_the_bar_waits_then_redraws_at_intervals(monkeypatch):
    lines = drawn(monkeypatch, Terminal(), True, [(0.1, 0.1), (1.0, 0.25), (1.01, 0.3), (61, 7.0), (62, float("nan"))])
    assert [line.rstrip() for line in lines.split("\r")[1:]] == [
        "ep  [#####...............]  25%  0:01  text",
        "ep  [####################] 100%  1:01  text",
        "ep  1:02  text",
        "",
        "",
    ]


@pytest.mark.parametrize(
    ("stream", "wanted", "time"), [(Terminal, False, 9), (io.StringIO, True, 9), (Terminal, True, 0.2)]
)
def test_silence_when_off_in_a_pipe_or_quick(monkeypatch, stream, wanted, time):
    assert drawn(monkeypatch, stream(), wanted, [(time, 0.5)]) == ""
