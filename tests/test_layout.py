"""The order of the project's parts, which docs/architecture.md explains. Imports point one way: down this list."""

import ast
import tomllib
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parent.parent

# A part imports only from the lines below it.
ORDER = """
funfer
backends.engines
backends.cutset
backends.density  backends.nuts
backends.forward
backends.ep  backends.vmp  backends.exact  backends.enumeration  backends.sampling  backends.reference
backends.binder  backends.trellis
backends.evaluator  backends.discrete  backends.nonlinear
backends.distributions
backends.numerics
backends.llvm
backends.refusal  backends.limits  backends.memory  backends.outcomes
backends.shapes
compiler.pipeline
compiler.frontend  compiler.lowering  compiler.passes  compiler.drawing
compiler.analysis
compiler.ir
runtime.generated
runtime.payload  runtime.stored  runtime.posterior
runtime.inference
runtime.streaming  runtime.ladder
runtime.program  runtime.marginal
runtime.importance
runtime.cutset
runtime.ep  runtime.vmp  runtime.exact  runtime.nuts
runtime.discrete  runtime.forward  runtime.density
runtime.binder  runtime.messages
runtime.data  runtime.results  runtime.diagnostics
runtime.abi  runtime.library
runtime.jit
runtime.native
runtime.answer  runtime.distributions  runtime.progress  runtime.files  runtime.fingerprint  runtime.model_hash
runtime.options  runtime.schema  runtime.locks
runtime.errors
"""
LINES = ORDER.strip().splitlines()
LINE_OF = {part: line for line, text in enumerate(LINES) for part in text.split()}
# A generated module that was built by another version of Funfer compiles its source again.
UPWARD = ("runtime.generated", "funfer.compiled")


def source_modules():
    """Each module's file, by its path with dots: `funfer.model`, `compiler.ir.anf`."""
    files = [file for folder in ("funfer", "backends", "compiler", "runtime") for file in (ROOT / folder).rglob("*.py")]
    return {".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file for file in files}


def imported_names(file):
    """Imports inside functions and under `TYPE_CHECKING` count too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    modules, graph = source_modules(), nx.DiGraph()
    for module, file in modules.items():
        graph.add_node(module)
        for name in imported_names(file):
            if name.partition(".")[0] == "funfer":
                paths = (name.removeprefix("funfer."), name)
                candidates = (*paths, *(path.rpartition(".")[0] for path in paths))
                graph.add_edge(module, next(candidate for candidate in candidates if candidate in modules))
    graph.remove_nodes_from(["backends", "compiler", "runtime"])  # these hold only a docstring
    return graph


def name_of_part(module):
    return "funfer" if module.startswith("funfer") else ".".join(module.split(".")[:2])


def test_the_order_names_every_part_and_no_other(imports):
    assert set(map(name_of_part, imports)) == set(LINE_OF)


def test_imports_point_down(imports):
    def is_allowed(importer, imported):
        part, other_part = name_of_part(importer), name_of_part(imported)
        return part == other_part or LINE_OF[part] < LINE_OF[other_part]

    assert [edge for edge in imports.edges if not is_allowed(*edge)] == [UPWARD]


def test_no_modules_import_each_other(imports):
    downward = nx.restricted_view(imports, [], [UPWARD])
    circles = [sorted(circle) for circle in nx.strongly_connected_components(downward) if len(circle) > 1]
    assert circles == []


def test_the_compiler_needs_only_the_errors_and_the_schema_of_the_runtime(imports):
    used = {imported for importer, imported in imports.edges if importer.startswith("compiler.")}
    assert {module for module in used if module.startswith("runtime.")} == {"runtime.errors", "runtime.schema"}


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["packages"]
    folders = {".".join(file.parent.relative_to(ROOT).parts) for file in source_modules().values()}
    assert set(listed) == {folder if folder.startswith("funfer") else f"funfer.{folder}" for folder in folders}
