"""Reading Bayesian networks in BIF."""

import gzip
import math
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import funfer
from funfer.cli import main
from funfer.compiler import frontend
from funfer.compiler.analysis import anf_check, graph_check
from funfer.compiler.frontend import source
from funfer.compiler.pipeline import Stages

ROOT = Path(__file__).parents[3]
ESPRESSO = str(ROOT / "examples" / "espresso.bif")

DECLARED = """network n { }
variable a { type discrete [ 2 ] { no, yes }; }
variable b { type discrete [ 3 ] { <5, 5-12, 12+ }; }
variable c { type discrete [ 2 ] { 0, 1 }; }
probability ( a ) { table 0.25, 0.75; }
probability ( b ) { table 1, 2, 5; }
"""
ROWS = """probability ( c | a, b ) {
  (no, <5) 0.1, 0.9;
  (yes, 12+) 0.6, 0.4;
  (no, 5-12) 0.2, 0.8;
  (no, 12+) 0.3, 0.7;
  (yes, <5) 0.4, 0.6;
  (yes, 5-12) 0.5, 0.5;
}
"""
PLAIN = DECLARED + ROWS
SPELLINGS = {
    "rows": PLAIN,
    "table": DECLARED + "probability (c | a, b) { table .1 .2 .3 .4 .5 .6  .9 .8 .7 .6 .5 4e-1; }",
    "default": PLAIN.replace("(no, <5)", "default").replace("table", "default"),
    "no commas": PLAIN.replace(",", "").replace("|", "").replace("[ 2 ]", "[2]"),
    "quoted": re.sub(r"(\b(?:[abcn]|no|yes)\b|<5)", r'"\1"', PLAIN),
    "tables first": ROWS + DECLARED,
    "comments": "\ufeff/* a { \n */" + PLAIN.replace("\n", "// b }\r\n").replace("12+", "12+/* c */"),
    "properties": PLAIN.replace("{ }", '{ property "x; y"; property url = http://a.b/c ; }').replace(
        "}; }", "}; property position = (1, 2) ;\n property note = {'a': 1} ; }"
    ),
}


@pytest.fixture
def load(tmp_path):
    def call(text, engine="exact"):
        (tmp_path / "n.bif").write_bytes(text.encode())
        return funfer.load(tmp_path / "n.bif", engine=engine)

    return call


def written(sizes, families):
    """Each table has the node's own axis first."""
    lines = [f"variable x{n} {{ type discrete [{k}] {{ {str(list(range(k)))[1:-1]} }}; }}" for n, k in enumerate(sizes)]
    for family, table in families.items():
        numbers = " ".join(map(str, table.ravel()))
        lines.append(f"probability ({' '.join(f'x{n}' for n in family)}) {{ table {numbers}; }}")
    return "\n".join(lines)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_means_the_same(load, spelling):
    posterior = load(SPELLINGS[spelling]).infer(options=funfer.Options(given=['c = "0"']))
    joint = np.outer([0.25, 0.75], [1 / 8, 2 / 8, 5 / 8]) * [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]]
    assert posterior["b"].values == ("<5", "5-12", "12+")
    assert posterior["b"].probs == pytest.approx(joint.sum(0) / joint.sum(), rel=1e-12)
    assert posterior.log_evidence == pytest.approx(math.log(joint.sum()), rel=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("c | a, b", "c | a, d", 7, "no variable `d`"),
        ("c | a, b", "c | a, a", 7, "a parent twice"),
        ("c | a, b", "c | a, c", 7, "its own parent"),
        ("(yes, <5)", "(yes, <6)", 12, "`b` has no state `<6`"),
        ("(yes, <5)", "(yes)", 12, "one state for each parent"),
        ("(yes, <5)", "(no, <5)", 12, "already has a row for (no, <5)"),
        ("(yes, <5) 0.4, 0.6;", "", 7, "no row for (yes, <5)"),
        ("0.2, 0.8", "0.2", 10, "needs 2 probabilities here, but has 1"),
        ("0.2, 0.8", "0,2, 0,8", 10, "needs 2 probabilities here, but has 4"),
        ("0.2, 0.8", "-0.2, 0.8", 10, "negative"),
        ("0.2, 0.8", "1e999, 0.8", 10, "infinite"),
        ("0.2, 0.8", "nan, 0.8", 10, "expected a number"),
        ("0.2, 0.8", "0.2.8", 10, "expected a number"),
        ("0.2, 0.8", "0, 0", 10, "sums to 0"),
        ("[ 3 ]", "[ 4 ]", 3, "4 states, but lists 3"),
        ("{ 0, 1 }", "{ 0, 0 }", 4, "twice"),
        ("variable c", "variable a", 4, "already declared, on line 2"),
        ("( b ) { table 1, 2, 5", "( a ) { table 1, 2", 6, "already has a table"),
        ("( a ) { table", "( a | c ) { default", 5, "cycle: a -> c -> a"),
        (ROWS, "", 4, "`c` has no table"),
        ("variable b", "/* variable b", 3, "never closed"),
        ("{ }", "{ property x }", 1, "does not end"),
    ],
)
def test_a_fault_is_located(load, old, new, line, words):
    with pytest.raises(funfer.CompileError, match=re.escape(words)) as caught:
        load(PLAIN.replace(old, new))
    assert caught.value.span.line == line


def test_a_file_cut_anywhere_is_refused():
    for length in range(len(PLAIN.rstrip())):
        with pytest.raises(funfer.CompileError):
            frontend.to_anf(frontend.source_from_text(PLAIN[:length], "n.bif"))


def test_a_huge_default_table_is_refused(load):
    with pytest.raises(funfer.CompileError, match="at most 4,000,000 probabilities"):
        load(written([4] * 30, {tuple(range(30)): np.ones(4)}).replace("table", "default"))


def test_states_may_be_intervals(load):
    posterior = load(PLAIN.replace("<5", "[0,5)").replace("5-12", "(5_1e+02]").replace("12+", "(100,Inf)")).infer()
    assert posterior["b"].values == ("[0,5)", "(5_1e+02]", "(100,Inf)")
    assert posterior.condition('a = "no" && b = "[0,5)"')["c"].probs == pytest.approx([0.1, 0.9])


NAMES = [
    "dose(mg)",
    "x[1]",
    "low (<5)",
    "(0.5, 2.0]",
    "f(g(x), y)z",
    "[0;1.5[",
    "(-Inf_2]",
    "[0_1[",
    "a()",
    "(a)(b)",
    "3]",
]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("gap", ["", " "], ids=["as bnlearn writes", "as pgmpy writes"])
def test_names_with_brackets_come_back_as_written(load, name, gap):
    posterior = load(
        f"""variable {name} {{ type discrete [ 2 ] {{ {name}, other }}; }}
        variable b {{ type discrete [ 2 ] {{{gap}other, {name}{gap}}}; }}
        variable c {{ type discrete [ 2 ] {{ no, yes }}; }}
        probability ({gap}{name}{gap}) {{ table 0.25, 0.75; }}
        probability ({gap}b | {name}{gap}) {{ ({gap}{name}{gap}) 0.1, 0.9; (other) 0.5, 0.5; }}
        probability ({gap}c | {name}, b{gap}) {{ ({gap}{name}, {name}{gap}) 0, 1; default 1, 0; }}"""
    ).infer()
    assert list(posterior) == [name, "b", "c"]
    assert posterior[name].values == (name, "other")
    assert posterior["c"].probs[1] == pytest.approx(0.25 * 0.9)


def test_a_network_may_be_gzipped(tmp_path):
    path = tmp_path / "n.BIF.gz"
    path.write_bytes(gzip.compress(PLAIN.encode()))
    assert funfer.load(path).infer().a.probs == pytest.approx([0.25, 0.75])
    assert main(["build", str(path)]) == 0
    posterior = runpy.run_path(str(tmp_path / "n.py"))["infer"]()
    assert posterior.condition('a = "no" && b = "<5"').c.probs == pytest.approx([0.1, 0.9])
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(funfer.CompileError, match="gzipped file is damaged"):
        funfer.load(path)


def test_a_gzipped_network_is_unzipped_only_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_NETWORK_LENGTH", 1000)
    (tmp_path / "n.bif.gz").write_bytes(gzip.compress(b" " * 10**6) + b"damage that is never reached")
    with pytest.raises(funfer.CompileError, match="longer than 1,000 characters"):
        funfer.load(tmp_path / "n.bif.gz")


def test_a_state_without_quotes_gets_a_hint(load):
    with pytest.raises(funfer.CompileError, match='in quotes: `"yes"`'):
        load(PLAIN).infer().prob("a = yes")


def test_names_need_not_be_fun_names(load):
    names = ["int", "sample", "a.b", "x y", "2nd", "None"]
    declared = "variable {0} {{ type discrete [2] {{ very low, _ }}; }} probability ({0}) {{ table 1 3; }}"
    posterior = load("\n".join(map(declared.format, names))).infer()
    assert list(posterior) == names
    assert posterior.prob(" && ".join(f'``{name}`` = "very low"' for name in names)) == pytest.approx(0.25**6)


def test_every_stage_is_well_formed():
    stages = Stages(frontend.to_anf(frontend.read_source(ESPRESSO), ['Flow = "slow"']))
    anf_check.check(stages.anf)
    graph_check.check_imp(stages.imp)
    graph_check.check_graph(stages.graph_for("exact"))
    assert all("table(Water) [| 0.96 0.04; 0.7 0.3 |]" in stages.show(stage) for stage in ("anf", "imp", "graph"))


def test_a_network_can_be_built(load, tmp_path):
    load(PLAIN)
    assert main(["build", str(tmp_path / "n.bif")]) == 0
    posterior = runpy.run_path(str(tmp_path / "n.py"))["infer"]()
    assert posterior.a.probs == pytest.approx([0.25, 0.75])
    assert posterior.condition('a = "no" && b = "<5"').c.probs == pytest.approx([0.1, 0.9])
