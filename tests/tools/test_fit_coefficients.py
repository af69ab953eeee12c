import runpy
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_committed_coefficients_are_the_ones_that_the_script_fits():
    script = runpy.run_path(str(Path(__file__).parents[2] / "tools" / "fit_coefficients.py"))
    assert script["module"]() == script["DESTINATION"].read_text(encoding="utf-8")
