import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from funfer.runtime import fingerprint, jit
from funfer.runtime.native import cache

IR = "define i64 @kernel() {{\n  ret i64 {}\n}}\n"


@pytest.fixture(autouse=True)
def entries(tmp_path, monkeypatch):
    monkeypatch.setenv("FUNFER_CACHE_DIR", str(tmp_path / "cache"))
    return lambda: [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_machine_code_is_reused_for_the_same_ir_processor_and_tools(entries, monkeypatch):
    assert [jit.Kernel(IR.format(n))() for n in (1, 2)] == [1, 2]
    with monkeypatch.context() as patch:
        patch.setattr(jit, "_ready", None)
        assert [jit.Kernel(IR.format(n))() for n in (1, 2)] == [1, 2]
    jit.Kernel(IR.format(1), jit.Target(jit.host().triple, "", ""))
    monkeypatch.setattr(jit, "_TOOLS", "a later LLVM")
    jit.Kernel(IR.format(1))
    assert len(entries()) == 4


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:40] + b"?" + b[41:]])
def test_a_damaged_entry_is_made_again(entries, damage):
    jit.Kernel(IR.format(7))
    [entry] = entries()
    whole = entry.read_bytes()
    entry.write_bytes(damage(whole))
    assert jit.Kernel(IR.format(7))() == 7
    assert entry.read_bytes() == whole


def test_a_cache_that_cannot_be_made_only_costs_time(tmp_path):
    (tmp_path / "cache").touch()
    assert jit.Kernel(IR.format(7))() == 7


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_entries_are_private_and_a_folder_open_to_others_is_not_used(entries):
    cache.remembered(["key"], lambda: b"old")
    [entry] = entries()
    assert (entry.stat().st_mode & 0o777, entry.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    entry.parent.chmod(0o777)
    assert cache.remembered(["key"], lambda: b"new") == b"new"


def test_the_size_is_bounded_and_what_is_in_use_stays(entries, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2**20)
    cache.remembered(["in use"], lambda: b"first")
    (notes := entries()[0].with_name("0 notes")).touch()
    for n in range(150):
        time.sleep(0.003)  # File times are coarse.
        cache.remembered([str(n)], lambda: bytes(20_000))
        assert cache.remembered(["in use"], lambda: b"again") == b"first"
    assert sum(path.stat().st_size for path in entries()) <= 2**20
    assert notes.exists()


def test_an_entry_too_large_to_keep_pushes_out_no_other(entries, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2**20)
    cache.keep(["small"], b"kept")
    for n in range(100):
        cache.keep([str(n)], bytes(2**17))
    assert cache.recall(["small"]) == b"kept"
    assert len(entries()) == 1


def test_writers_at_once_do_no_harm(entries):
    def is_right(n):
        content = bytes([n // 8]) * 100_000
        return cache.remembered([str(n // 8)], lambda: content) == content

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(is_right, range(160)))
    assert len(entries()) == 20


def test_a_fingerprint_follows_the_source_but_not_its_line_ends(tmp_path):
    def of(content):
        (tmp_path / "layout.py").write_bytes(content)
        return fingerprint.of_source(str(tmp_path))

    assert fingerprint.of_source(str(tmp_path)) is None
    assert of(b"LANES = 8\n") == of(b"LANES = 8\r\n") != of(b"LANES = 4\n")
