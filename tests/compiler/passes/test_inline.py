"""The limits on inlining."""

import pytest

from funfer import InferenceError
from funfer.compiler import frontend
from funfer.compiler.pipeline import Stages


def stages(text):
    return Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun")))


def test_inlining_that_would_explode_is_refused():
    text = "let f0 (x: real) = x + 1.0\n" + "".join(f"let f{i + 1} x = f{i} (f{i} x)\n" for i in range(60)) + "f60 0.0"
    with pytest.raises(InferenceError, match="inlining"):
        stages(text).show("imp")


@pytest.mark.slow
def test_work_on_wide_values_counts_towards_the_limit():
    text = "data c : bool\nlet p0 = 1.0\n" + "".join(f"let p{i + 1} = p{i}, p{i}\n" for i in range(12))
    text += "let f0 x = if c then x else p12\n" + "".join(f"let f{i + 1} x = f{i} (f{i} x)\n" for i in range(12))
    with pytest.raises(InferenceError, match="inlining"):
        stages(text + "f12 p12 = p12").show("imp")
