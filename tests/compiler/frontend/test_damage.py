"""A model's file that is damaged in any way gives a program or a located error."""

import gzip
import random
import re
from pathlib import Path

import pytest

from funfer.compiler import frontend
from funfer.compiler.analysis import anf_check
from funfer.runtime.errors import CompileError

EXAMPLES = Path(__file__).parents[3] / "examples"
PIECE = re.compile(rb"[\w.]+|\n *| +|.", re.DOTALL)
AWKWARD = [
    b"\0",
    b"\xff",
    b"\r",
    b"\t",
    b'"',
    b"``",
    b"/*",
    b"(*",
    b"\\",
    b"1e999",
    b"9" * 5000,
    "é²\ufeff\u2028".encode(),
]


def damaged(content, rng):
    pieces = PIECE.findall(content)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        run = pieces[other : other + rng.choice([1, 1, 2, 5, 30])]
        inserted = rng.choice(
            [[], run, run, run * rng.choice([2, 70, 1000]), [rng.choice(AWKWARD)], [rng.randbytes(1)]]
        )
        pieces[at : at + rng.choice([0, 1, 1, 3])] = inserted
    return b"".join(pieces)


def is_accepted(path):
    try:
        anf_check.check(frontend.to_anf(frontend.read_source(path)))
    except CompileError as error:
        assert str(error).startswith(str(path))
        assert error.place or 0 <= error.span.start <= error.span.end <= len(error.span.source.text)
        assert "stack" not in error.message
        return False
    return True


@pytest.mark.parametrize(
    ("pattern", "count"),
    [("*.bif", 200), ("*.fun", 30), pytest.param("*.fun", 500, marks=pytest.mark.slow)],
)
def test_a_damaged_file_gives_a_program_or_a_located_error(tmp_path, pattern, count):
    samples, accepted = sorted(EXAMPLES.glob(pattern)), 0
    for seed in range(count):
        rng = random.Random(seed)
        sample = rng.choice(samples)
        (tmp_path / sample.name).write_bytes(damaged(sample.read_bytes(), rng))
        accepted += is_accepted(tmp_path / sample.name)
    assert 0 < accepted < count


def test_a_damaged_gzipped_network_is_refused_or_unchanged(tmp_path):
    rng, path = random.Random(0), tmp_path / "n.bif.gz"
    text = (EXAMPLES / "espresso.bif").read_text(encoding="utf-8")
    content = gzip.compress(text.encode(), mtime=0)
    for _ in range(100):
        at = rng.randrange(len(content))
        path.write_bytes(content[:at] + rng.randbytes(1) + content[at + 1 :])
        assert not is_accepted(path) or frontend.read_source(path).text == text
