"""A value that is made later belongs to the run that promised it, even if a query inside that run asks first."""

from collections.abc import Iterator
from contextlib import contextmanager

from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import Value, View
from funfer.backends.sampling.machine import RunContext


@contextmanager
def on_behalf_of(code: Code, m: View, owner: Value) -> Iterator[None]:
    """What a finished query returned has passed to the run that sampled it."""
    asker, heir = m.context, code.cell(owner)
    with code.repeat(lambda: View(RunContext, heir.value).is_over != 0):
        heir.value = View(RunContext, heir.value).parent
    m.context = View(RunContext, heir.value)
    yield
    with code.when(heir.value != asker.address):
        m.context, m.floor = asker, m.top
