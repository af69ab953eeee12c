import pytest
from hypothesis.internal.conjecture import engine

from .trial import PROGRAMS, QUICK


@pytest.fixture(autouse=True)
def shrink_briefly_in_a_quick_run(monkeypatch):
    """Hypothesis has no setting for this, and would spend five minutes on each failing family."""
    if PROGRAMS <= QUICK:
        monkeypatch.setattr(engine, "MAX_SHRINKING_SECONDS", 15)
