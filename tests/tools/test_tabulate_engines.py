import runpy
from pathlib import Path


def test_the_page_on_engines_is_current():
    script = runpy.run_path(str(Path(__file__).parents[2] / "tools" / "tabulate_engines.py"))
    assert script["page"]() == script["DESTINATION"].read_text(encoding="utf-8"), "run tools/tabulate_engines.py"
