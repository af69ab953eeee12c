"""Whole models with narrower vectors than the host's, and their kernels compiled for AArch64."""

import functools
import re
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest

import funfer
from funfer.backends.engines import catalogue
from funfer.runtime import jit
from funfer.runtime.abi import LANES, NARROW

pytestmark = pytest.mark.filterwarnings("ignore:.*the sds from `vmp` may be much too small")

EXAMPLES = Path(__file__).parents[3] / "examples"

RATINGS = """data players : int
data games : { winner: int; loser: int }[]
let skill = Array.init players (fun _ -> sample (Gaussian(0.0, 1.0)))
for g in games do observe (sample (Gaussian(skill.[g.winner] - skill.[g.loser], 2.0)) > 0.0)
skill"""

TOPICS = """data topics : int
data documents : int[][]
let words = Array.init topics (fun _ -> sample (Dirichlet(Array.create 50 0.1)))
for document in documents do
    let mix = sample (Dirichlet(Array.create topics 0.5))
    for word in document do observe (word = sample (Categorical(words.[sample (Categorical(mix))])))
words"""

CLUTTER = """data ys : real[]
let normal m v = sample (Gaussian(m, v))
let x = normal 0.0 100.0
for y in ys do observe (y = (if sample (Bernoulli(0.4)) then normal 0.0 10.0 else normal x 1.0))
x"""


def games(players, count):
    rng = np.random.default_rng(0)
    winner = rng.integers(players, size=count)
    loser = (winner + rng.integers(1, players, size=count)) % players
    return {"players": players, "games": {"winner": winner, "loser": loser}}


def example(name):
    return (EXAMPLES / f"{name}.fun").read_text(encoding="utf-8")


CASES = {
    "factorised": (RATINGS, games(1_000, 20_000), {"gaussians": "factorised"}, "skill"),
    "joint": (RATINGS, games(30, 500), {"gaussians": "joint"}, "skill"),
    "gate": (CLUTTER, {"ys": np.random.default_rng(0).normal(2.0, 1.5, 100)}, {}, "x"),
    "nonlinear": (example("renewals"), {"customers": EXAMPLES / "renewals.csv"}, {}, "per_price"),
    "mixture": (example("commutes"), {"commutes": EXAMPLES / "commutes.csv"}, {"restarts": 1}, "typical"),
    "topics": (example("notices"), {"tokens": EXAMPLES / "notices.csv"}, {"restarts": 1}, "words"),
}


@functools.cache
def run_on(target, cases):
    """The posteriors from kernels compiled anew for `target`, the IR that was compiled, and the kernels' names."""
    compiled, shared, machine_code = {}, {}, jit._machine_code

    def record(ir, chosen, is_quick):
        assert chosen == target
        compiled[ir] = is_quick
        return machine_code(ir, chosen, is_quick)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit, "host", lambda: target)
        patch.setattr(jit, "_machine_code", record)
        patch.setattr(catalogue.LIBRARY, "_kernels", shared)
        posteriors = {
            name: funfer.compile(text).infer(data, options=funfer.Options(effort="none", **options))
            for name, (text, data, options, _) in CASES.items()
            if name in cases
        }
    lanes = LANES if target.has_wide_registers else NARROW
    assert f"factorised sweep above {lanes}" in shared, "the games are too few to be packed into vectors"
    return posteriors, compiled, set(shared)


def assert_same_as_on_the_host(cpu, needs, case, cases):
    host = jit.host()
    if not host.triple.startswith("x86_64") or needs not in host.features.split(","):
        pytest.skip(f"this CPU cannot run code for {cpu}")
    found, expected = (run_on(target, cases)[0][case] for target in (jit.Target(host.triple, cpu, ""), host))
    result = CASES[case][-1]
    assert found.converged
    assert np.all(abs(found[result].mean - expected[result].mean) < 1e-4 * expected[result].sd)
    assert found[result].sd == pytest.approx(expected[result].sd, rel=1e-4)
    assert found.log_evidence == pytest.approx(expected.log_evidence, rel=1e-6)


def test_ratings_are_the_same_on_the_plainest_x86():
    assert_same_as_on_the_host("x86-64", "+sse2", "factorised", ("factorised",))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("cpu", "needs"), [("x86-64-v3", "+avx2"), ("x86-64", "+sse2")], ids=["AVX2", "SSE2"])
def test_narrower_vectors_give_the_same_answer(cpu, needs, case):
    assert_same_as_on_the_host(cpu, needs, case, tuple(CASES))


def test_wide_and_narrow_blocks_give_the_same_answer(monkeypatch):
    model, options = funfer.compile(RATINGS), funfer.Options(gaussians="factorised")
    posteriors = []
    for is_wide, lanes in ((True, LANES), (False, NARROW)):
        monkeypatch.setattr(jit.Target, "has_wide_registers", is_wide)
        posteriors.append(model.infer(games(1_000, 20_000), options=options))
        assert f"factorised sweep above {lanes}" in catalogue.LIBRARY._kernels
    wide, narrow = posteriors
    assert np.all(abs(wide["skill"].mean - narrow["skill"].mean) < 1e-4 * wide["skill"].sd)
    assert wide["skill"].sd == pytest.approx(narrow["skill"].sd, rel=1e-4)
    assert wide.log_evidence == pytest.approx(narrow.log_evidence, rel=1e-6)


def for_aarch64(ir, is_quick=False):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine, module = jit._ready(ir, jit.Target("aarch64-unknown-linux-gnu", "generic", "+neon"), is_quick)
    return machine.emit_assembly(module)


def test_a_sweep_uses_the_vectors_of_aarch64():
    assert re.search(r"fmla\s+v\d+\.2d", for_aarch64(catalogue.write(f"factorised sweep above {NARROW}")))


@pytest.mark.slow
def test_binders_and_every_family_of_kernels_compile_for_aarch64():
    _, compiled, names = run_on(jit.host(), tuple(CASES))
    families = {name.split()[0] for name in names}
    others = {catalogue.write(name): False for name in catalogue.kernels() if name.split()[0] not in families}
    assert compiled
    for ir, is_quick in (compiled | others).items():
        assert "kernel:" in for_aarch64(ir, is_quick)


@pytest.mark.parametrize("topics", [3, 12, 20, 37])
def test_topics_are_summed_out_alike_in_wide_and_narrow_registers(monkeypatch, topics):
    model = funfer.compile(TOPICS, engine="vmp")
    documents = np.random.default_rng(0).integers(50, size=(20, 45))
    options, posteriors = funfer.Options(restarts=1, tolerance=0, max_sweeps=5), []
    for is_wide in (True, False):
        monkeypatch.setattr(jit.Target, "has_wide_registers", is_wide)
        with pytest.warns(funfer.ConvergenceWarning):
            posteriors.append(model.infer(topics=topics, documents=documents, options=options))
    wide, narrow = posteriors
    assert wide["words"].mean == pytest.approx(narrow["words"].mean, rel=1e-9)
    assert wide.log_evidence == pytest.approx(narrow.log_evidence, rel=1e-12)
