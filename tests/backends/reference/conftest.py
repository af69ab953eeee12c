import pytest

from funfer.backends import reference
from funfer.compiled import Compiled
from funfer.compiler import frontend
from funfer.runtime.options import Options


def _prepared(text, inputs):
    compiled = Compiled(frontend.source_from_text(text, "m.fun"))
    return compiled.stages, compiled.read(inputs)


@pytest.fixture
def run():
    """`run(text, **inputs)` is the answer by Fun's semantics."""

    def answer(text, samples=2**14, **inputs):
        stages, data = _prepared(text, inputs)
        return reference.run_fun(stages.anf, data, Options(samples=samples))

    return answer


@pytest.fixture(params=["fun", "imp", "graph", "fused"])
def each(request):
    """As `run`, by the semantics of each stage in turn."""

    def answer(text, samples=2**14, **inputs):
        (stages, data), options = _prepared(text, inputs), Options(samples=samples)
        if request.param == "fun":
            return reference.run_fun(stages.anf, data, options)
        if request.param == "imp":
            return reference.run_imp(stages.imp, data, options)
        graph = stages.graph_for("reference") if request.param == "fused" else stages.graph_after(())
        return reference.run_graph(graph, data, options)

    return answer
