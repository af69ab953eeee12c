"""Bayesian networks with loops, against their joint tables and closed forms."""

import itertools
import math

import numpy as np
import pytest

import funfer
from funfer.backends.engines import exact
from funfer.compiler import frontend
from funfer.compiler.pipeline import Stages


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


@pytest.mark.parametrize("seed", range(4))
def test_a_loopy_network_agrees_with_its_joint_table(load, seed):
    rng = np.random.default_rng(seed)
    sizes, families, joint = [1, *rng.integers(2, 5, 11)], {}, np.ones([1] * 12)
    for n in range(12):
        family = (n, *rng.permutation(n)[:4].tolist())
        table = rng.random([sizes[k] for k in family])
        table[1:] *= rng.random(table[1:].shape) < 0.7
        families[family] = table
        shape = [size if k in family else 1 for k, size in enumerate(sizes)]
        joint = joint * (table / table.sum(0)).transpose(np.argsort(family)).reshape(shape)
    posterior = load(written(sizes, families)).infer(options=funfer.Options(given=['x11 = "0"']))
    joint = joint[..., 0]
    assert posterior.log_evidence == pytest.approx(math.log(joint.sum()), rel=1e-12)
    for n in range(11):
        assert posterior[f"x{n}"].probs == pytest.approx(np.einsum(joint, range(11), [n]) / joint.sum(), rel=1e-11)


def test_a_pedigree_with_many_loops_is_exact(load):
    """The offspring of unrelated founders keep their Hardy-Weinberg proportions."""
    rng, passed = np.random.default_rng(0), np.array([[1, 0], [0.5, 0.5], [0, 1]])
    child = np.zeros((3, 3, 3))
    for a, b in itertools.product(range(2), repeat=2):
        child[a + b] += np.outer(passed[:, a], passed[:, b])
    families = {(n,): np.array([0.49, 0.42, 0.09]) for n in range(50)}
    families |= {(n, *rng.permutation(50)[:2].tolist()): child for n in range(50, 150)}
    posterior = load(written([3] * 150, families)).infer()
    assert np.array([posterior[name].probs for name in posterior]) == pytest.approx(
        np.tile([0.49, 0.42, 0.09], (150, 1))
    )


def test_evidence_may_be_far_below_the_least_double(load):
    """Half the findings all but rule out the first eight causes, and half the last eight."""
    rare = np.repeat([1e-200, 0.5], 8)
    families = {(0,): np.arange(1.0, 17.0), (1, 0): np.eye(16)}
    families |= {(n, n % 2): np.array([p := rare[:: 1 if n % 2 else -1], 1 - p]) for n in range(2, 8)}
    given = [f'x{n} = "0"' for n in range(2, 8)]
    posterior = load(written([16, 16] + [2] * 6, families)).infer(options=funfer.Options(given=given))
    assert posterior["x1"].probs == pytest.approx(np.arange(1, 17) / 136, rel=1e-10)
    assert posterior.log_evidence == pytest.approx(3 * math.log(0.5e-200), rel=1e-12)


def test_the_native_code_does_not_grow_with_the_network(tmp_path):
    def instructions(nodes):
        tables = {(0,): np.array([0.3, 0.7])} | {
            (n, n - 1): np.array([[0.9, 0.2], [0.1, 0.8]]) for n in range(1, nodes)
        }
        (tmp_path / "n.bif").write_text(written([2] * nodes, tables))
        stages = Stages(frontend.to_anf(frontend.read_source(tmp_path / "n.bif")))
        return exact.stored_plan(stages).binder.count("\n")

    assert 100 < instructions(200) <= instructions(20) + 10
