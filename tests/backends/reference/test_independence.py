"""The reference engine judges the others, so it must not compute with their code."""

import ast
from pathlib import Path

from funfer.backends import reference


def test_it_imports_nothing_of_the_other_engines():
    names = set()
    for path in Path(reference.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names |= {start + alias.name for alias in node.names}
    assert {name.split(".")[2] for name in names if name.startswith("funfer.backends.")} == {
        "memory",
        "reference",
        "shapes",
    }
    used = {name.split(".")[2] for name in names if name.startswith("funfer.runtime.")}
    # The diagnostics only judge the samples, and compute no number that is reported.
    assert used <= {"answer", "diagnostics", "errors", "locks", "options", "progress", "schema"}
