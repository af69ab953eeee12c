import contextlib
import gzip
import io
import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from funfer.runtime.data import limits
from funfer.runtime.errors import DataError

TABLE = "{ k: Team; n: int }[]"
ROWS = [{"k": "é", "n": 1}, {"k": "b", "n": 2}]


def written(write, *arguments, **named):
    stream = io.BytesIO()
    write(stream, *arguments, **named)
    return stream.getvalue()


FILES = {
    "rows.json": json.dumps(ROWS).encode(),
    "columns.JSON": json.dumps({"K": ["é", "b"], "N": [1.0, "2"]}).encode("utf-16"),
    "entries.json": json.dumps({"xs": ROWS, "other": 1}).encode("utf-8-sig"),
    "rows.jsonl": "\r\n\r\n".join(map(json.dumps, ROWS)).encode(),
    "array.jsonl": json.dumps(ROWS, indent=1).encode(),
    "unnamed": "\n".join(map(json.dumps, ROWS)).encode(),
    "rows.tsv": "k\tn\né\t1\nb\t2".encode(),
    "rows.npy": written(np.save, np.array([("é", 1), ("b", 2)], [("k", "U1"), ("n", "i4")])),
    "rows.npz": written(np.savez, k=["é", "b"], n=[1, 2]),
    "rows.parquet": written(pd.DataFrame(ROWS, index=["x", "y"]).to_parquet),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_plain_or_gzipped(read, save, name):
    assert read(TABLE, save(FILES[name], name)) == ROWS
    assert read(TABLE, Path(save(gzip.compress(FILES[name]), name + ".gz"))) == ROWS


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_raises_only_data_errors(read, save, name):
    rng = random.Random(2)
    for content in (FILES[name], gzip.compress(FILES[name], mtime=0)):
        for _ in range(30):
            at = rng.randrange(len(content))
            damaged = content[:at] + rng.choice([b"", bytes([rng.randrange(256)]) + content[at + 1 :]])
            with contextlib.suppress(DataError):
                assert len(read(TABLE, save(damaged, name))) <= 3


@pytest.mark.parametrize(
    ("name", "content", "says"),
    [
        ("t.json", '[\n{"k": "a", "n": 1},\n{"k": "b",\n"n": 2.5}]', "t.json:4: error: `xs[1].n` holds `2.5`"),
        ("t.json", '{"k": ["a", "b"],\n"n": [1,\nNaN]}', "t.json:3: error: `xs[1].n` is missing"),
        ("t.json", '{"xs": [\n{"k": "a"}]}', "t.json:2: error: `xs[0]` has no field `n`"),
        ("t.json", "[\n1,\n]", "trailing comma"),
        ("t.json", "// rows\n[]", "comment"),
        ("t.json", '{"k": [], "k": []}', "the key `k` twice"),
        ("t.json", "[" * 100_000, "nested too deeply"),
        ("t.json", "[" + "1" * 5000 + "]", "too many digits"),
        ("t.jsonl", '{"k": "a", "n": 1}\n\n{"k": "a", "n": "x"}', "t.jsonl:3: error: column `n`"),
        ("t.jsonl", '{"k": "a", "n": 1}\n{"k": ', "t.jsonl:2: error: this is not JSON"),
        ("t.npy", written(np.save, np.array([{}])), "pickled"),
        ("t.npz", written(np.savez, k=np.array([{}])), "pickled"),
        ("t.npy", "k,n", "does not start as"),
        ("t.ods", b"PK\x03\x04", "save the sheet as CSV"),
        ("t.png", b"\x89PNG\x01\x02", "not text"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_errors_say_where_and_why(read, save, name, content, says):
    assert says in read.error(TABLE, save(content, name))


def test_a_file_that_is_not_there(read, save):
    save("k,n", "games.csv")
    assert "did you mean `games.csv`" in read.error(TABLE, "game.csv")
    assert "cannot read" in read.error(TABLE, ".")


def test_the_size_limit_counts_unzipped_bytes(read, save, monkeypatch):
    monkeypatch.setattr(limits, "HELD_BYTES", 1000)
    assert "limit" in read.error("int[]", save(gzip.compress(b"1\n" * 1000)))
    assert "limit" in read.error("real[]", save(written(np.savez_compressed, xs=np.zeros(1000)), "t.npz"))
