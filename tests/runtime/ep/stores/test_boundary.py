"""Nothing outside the stores may know which store it has."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[4]
INSIDE = (ROOT / "runtime/ep/stores", ROOT / "backends/ep/stores")
PRIVATE = (
    "funfer.runtime.ep.stores.",
    "funfer.backends.ep.stores.",
    "funfer.runtime.abi.stores.",
    "funfer.runtime.abi.sparse.",
)
PUBLIC = (
    "funfer.runtime.ep.stores.store.",
    "funfer.runtime.ep.stores.choice.choose_store.",
    "funfer.runtime.ep.stores.choice.Precedent.",
    "funfer.runtime.ep.stores.sparse.statistics.GaussianIntegral.",
    "funfer.backends.ep.stores.kernels.",
)


def imported_names(file):
    """Each ends in a dot, so that a prefix matches only whole names."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (f"{alias.name}." for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}." for alias in node.names)


def test_only_the_interface_is_imported_from_outside():
    files = [file for folder in ("funfer", "backends", "compiler", "runtime") for file in (ROOT / folder).rglob("*.py")]
    outside = [file for file in files if not any(file.is_relative_to(folder) for folder in INSIDE)]
    uses = [(file, name) for file in outside for name in imported_names(file) if name.startswith(PRIVATE)]
    assert uses, "the search should at least find the driver's use of the interface"
    assert [(file, name) for file, name in uses if not name.startswith(PUBLIC)] == []
