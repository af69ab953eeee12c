"""Input past a limit is refused before it takes the memory. The limits are made small, and the inputs are not."""

import bz2
import gzip
import io
import lzma
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from funfer.runtime.data import limits
from funfer.runtime.data.streams import pieces
from funfer.runtime.errors import DataError

MIB = 2**20


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(limits, "HELD_BYTES", 64 * MIB)
    monkeypatch.setattr(limits, "LINE_BYTES", 2 * MIB)
    monkeypatch.setattr(limits, "COLUMNS", 1000)
    monkeypatch.setattr(limits, "ABSENT_CELLS", 10_000)


def refusal(read, type, value):
    """The error, which must come before half of the limit is taken."""
    tracemalloc.start()
    try:
        error = read.error(type, value)
        assert tracemalloc.get_traced_memory()[1] < limits.HELD_BYTES / 2
    finally:
        tracemalloc.stop()
    return error


@pytest.mark.parametrize(
    ("name", "start", "repeated", "says"),
    [
        ("t.csv", b"xs\n", b"1", "t.csv.gz:2: error: this line is longer than 2 MiB"),
        ("t.csv", b"", b"a,", "t.csv.gz:1: error: this line is longer than 2 MiB"),
        ("t.csv", b"", b"\n", "are blank"),
        ("t.csv", b"xs\n", b"1\n", "would be held at once"),
        ("t.csv", b'xs\n"', b"1\n", "would be held at once"),
        ("t.json", b"[", b"1,", "would be held at once"),
        ("t", b"[", b"[", "would be held at once"),
        ("t.jsonl", b"1\n", b"1", "which is the limit"),
        ("t.jsonl", b"", b"1\n", "would be held at once"),
        ("t.npy", b"\x93NUMPY", b"\0", "would be held at once"),
        ("t.npz", b"PK\x03\x04", b"\0", "would be held at once"),
        ("t.parquet", b"PAR1", b"\0", "would be held at once"),
    ],
)
def test_a_small_file_that_unzips_to_gigabytes(read, save, name, start, repeated, says):
    content = gzip.compress(start) + gzip.compress(repeated * (MIB // len(repeated))) * 2000
    assert says in refusal(read, "real[]", save(content, name + ".gz"))


@pytest.mark.parametrize(
    ("start", "repeated", "says"), [(b"", b"\n", "empty lines"), (b"", b"1", "line is longer"), (b'"', b"1\n", "quote")]
)
def test_a_streamed_file_that_never_ends_its_rows(read, save, start, repeated, says):
    name = save(gzip.compress(b"xs\n1\n" + start) + gzip.compress(repeated * MIB) * 10)
    with pytest.raises(DataError, match=says):
        list(pieces(*read.declare(xs="real[]"), name, 1000))


def test_a_stream_is_measured_before_it_is_held(read, monkeypatch):
    monkeypatch.setattr(limits, "HELD_BYTES", 48 * MIB)
    assert "would be held at once" in refusal(read, "real[]", io.BytesIO(gzip.compress(b"1\n" * MIB) * 25))


def test_large_files_within_the_limits_are_read(read, save):
    padding = b" " * (3 * MIB)
    assert read("int[]", save(gzip.compress(b"[1," + padding + b"2]"), "t.gz")) == [1, 2]
    assert read("int[]", io.BytesIO(b"[1," + padding + b"2]")) == [1, 2]


def test_rows_of_too_many_cells(read, save):
    assert "t.csv:2: error: this row has more than 1,000 cells" in read.error("int[][]", save("# a\n" + "1," * 2000))
    header = ",".join(f"c{number}" for number in range(500))
    assert "t.csv:22: error: the rows up to here lack" in read.error("{ c0: int }[]", save(header + "\n1" * 100))


def npy(shape, descr="<f8"):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue()


def npz(content, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        archive.writestr("xs.npy", content)
    return stream.getvalue()


@pytest.mark.parametrize(
    "header",
    [npy((10**9,)), npy((10**8, 0)), npy((2**62, 2**62)), npy((10**9,), "<U0"), npy((1,), [("a", "<f8", (10**8, 0))])],
    ids=["numbers", "empty rows", "overflow", "empty texts", "empty fields"],
)
def test_a_header_that_claims_a_huge_shape(read, save, header):
    assert "limit" in refusal(read, "real[][]", save(npz(header), "t.npz"))
    error = refusal(read, "real[][]", save(header, "t.npy"))
    assert "limit" in error or "damaged" in error
    with pytest.raises(DataError):
        next(pieces(*read.declare(xs="real[][]"), "t.npy", 10))


LONG_TEXTS = pa.DictionaryArray.from_arrays(np.zeros(2000, np.int32), ["a" * 100_000])


@pytest.mark.parametrize(
    ("type", "column"),
    [
        ("real option[]", lambda: pa.chunked_array([pa.nulls(10**6, pa.float64())] * 9)),
        ("K[]", lambda: LONG_TEXTS),
        ("K[][]", lambda: pa.ListArray.from_arrays(np.arange(0, 2001, 2), LONG_TEXTS)),
    ],
    ids=["numbers", "texts", "lists of texts"],
)
def test_a_small_parquet_file_that_decodes_to_too_much(read, save, monkeypatch, type, column):
    values = column()
    pq.write_table(pa.table({"xs": values}), "t.parquet", store_schema=False)
    assert len(next(pieces(*read.declare(xs=type), "t.parquet", 10)).value) == 10
    monkeypatch.delattr(pq.ParquetFile, "read")
    assert "would be held at once" in read.error(type, "t.parquet")


def test_only_the_columns_of_a_parquet_file_that_are_used_count(read, save):
    pq.write_table(pa.table({"xs": np.ones(2000), "note": LONG_TEXTS}), "t.parquet", store_schema=False)
    assert read("real[]", "t.parquet") == [1] * 2000


def test_other_compressions_are_named_and_never_unpacked(read, save):
    assert "bzip2" in read.error("int[]", save(bz2.compress(b"1\n")))
    assert "xz" in read.error("int[]", save(lzma.compress(b"1\n")))
    assert "Zstandard" in read.error("int[]", save(pa.compress(b"1\n", "zstd", asbytes=True)))
    assert "gzipped twice" in read.error("int[]", save(gzip.compress(gzip.compress(b"1\n"))))
    assert "not an .npz" in read.error("int[]", save(npz(npy((0,)), zipfile.ZIP_BZIP2), "t.npz"))
    with tarfile.open("t.tar.gz", "w:gz") as archive:
        archive.add(save("xs\n1\n"))
    assert "tar archive" in read.error("int[]", "t.tar.gz")
    with pa.ipc.new_file("t.arrow", pa.schema([])):
        pass
    assert "Feather" in read.error("int[]", "t.arrow")
