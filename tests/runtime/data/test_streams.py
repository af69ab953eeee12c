import gzip
import io
import json
import os
import pickle
import random
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from funfer.runtime import data
from funfer.runtime.data import files, limits, rows, text
from funfer.runtime.data.arguments import from_arguments
from funfer.runtime.data.streams import piece_place, pieces
from funfer.runtime.errors import DataError

GAMES = "{ team: Team; goals: int; odds: real }[]"
CLEAN = "day,team,goals,odds\nMon,Curaçao,1200,1.5\nTue,NA,3,-0.25\nWed,007,0,1234.5\nThu,NA,4,1.125\nFri,Peru,1,2\n"
TABS = CLEAN.replace(",", "\t")
SEMICOLONS = CLEAN.replace(",", ";")
RECORDS = [{"team": team, "goals": goals, "odds": goals / 2} for goals, team in enumerate("abcbé")]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def parquet(table, **options):
    stream = io.BytesIO()
    pq.write_table(table, stream, **options)
    return stream.getvalue()


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


EVEN = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABS.replace("\n", "\r\n").encode("utf-16"),
    "windows-1252": CLEAN.replace("Peru", "Perú").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "two returns": CLEAN.replace("\n", "\r\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "line separator": CLEAN.replace("\n", "\u2028"),
    "title": "Results, 2024\n\n" + CLEAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands": CLEAN.replace("1.5", '"1,500"').replace("1234.5", '"1,234,567"'),
    "quoted line breaks": CLEAN.replace("Tue", '"Tue\n\n""late"""').replace("Peru", '"Pe\nru"'),
    "loose quotes": CLEAN.replace("Tue", ' "Tue\nlate" ').replace("Wed", '5" Wed'),
    "quotes as text": TABS.replace("Wed", '"Super Wed'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "short rows": CLEAN.replace("odds", "odds,note"),
    "notes": CLEAN + "\n\nSource: the league,,,\n\n# saved today\n\n",
    "mean": CLEAN + "Average,x,242,0\n",
    "totals first": CLEAN.replace("Mon", "Total,x,1208,0\nMon"),
    "two called total": CLEAN.replace("Mon", "Total") + "Total,x,1208,0\n",
    "json lines": LINES,
    "gaps in json lines": LINES.replace("\n", "\r\n\r\n"),
    "parquet": parquet(pa.Table.from_pylist(RECORDS), row_group_size=3),
    "gzipped parquet": gzip.compress(parquet(pa.Table.from_pylist(RECORDS))),
    "npy": npy(np.array([tuple(r.values()) for r in RECORDS], [("team", "U1"), ("goals", "i4"), ("odds", "f4")])),
}
UNEVEN = {
    "totals": CLEAN + "Total,,1208,\n,,,\n,,,\nSource: us\n",
    "empty rows": CLEAN.replace("\nT", "\n\n,,,\n  \nT") + ",,,\n\n",
    "comments": CLEAN.replace("\nT", "\n# postponed\nT"),
    "joined files": CLEAN + "\ufeff" + CLEAN,
}


def outcome(input, parts):
    """The columns, members, warnings and places that the parts give together, or else the error."""
    known, columns, warnings, places = {}, [], set(), []
    try:
        for part in parts():
            found = data.read([input], [], {input.name: part}, known)
            known = found.members
            columns.append(found.columns[input.name])
            warnings.update(found.warnings)
            asked = [None, *range(rows.count(columns[-1]))]
            here = [found.place(input.name, row) for row in asked]
            if not isinstance(part, str):
                place = pickle.loads(pickle.dumps(piece_place(part)))
                assert [place(input.name, row) for row in asked] == here
            places += here[bool(places) :]
    except DataError as error:
        return str(error)
    return [[array.tolist() for array in (c.values, *c.offsets)] for c in rows.joined(columns)], known, warnings, places


@pytest.fixture
def compare(read, save, monkeypatch):
    def compare(type, content, sizes=(1, 2, 3, 100)):
        (input,), name = read.declare(xs=type), save(content, "t")
        whole = outcome(input, lambda: [name])
        for size in sizes:
            with monkeypatch.context() as patch:
                patch.setattr(files, "_CHUNK", 6 + size)
                assert outcome(input, lambda size=size: pieces(input, name, size)) == whole, (content, size)
        return whole

    return compare


def lengths(input, value, size):
    return [rows.count(data.read([input], [], {"xs": part}).columns["xs"]) for part in pieces(input, value, size)]


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("name", EVEN | UNEVEN)
def test_the_pieces_make_up_the_whole(compare, read, name):
    assert not isinstance(compare(GAMES, (EVEN | UNEVEN)[name]), str)
    *full, last = lengths(*read.declare(xs=GAMES), "t", 2)
    assert max(*full, last) <= 2
    assert name in UNEVEN or (set(full) == {2} and last)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_text_is_the_same_wherever_its_chunks_end(monkeypatch, encoding, end):
    monkeypatch.setattr(text, "SAMPLE_BYTES", 64)
    content = (CLEAN + "\n" + CLEAN).replace("\n", end).encode(encoding)
    for size in range(1, 8):
        chunks, warnings = (content[at : at + size] for at in range(0, len(content), size)), []
        assert b"".join(text.blocks(chunks, "t", warnings, None)).decode() == CLEAN + "\n" + CLEAN
        assert [warning[:4] for warning in warnings] == ["t:2:"] * (encoding == "cp1252")


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("type", "content", "says"),
    [
        (GAMES, CLEAN.replace(",4,", ",4.5,"), "t:5: error: column `goals`"),
        (GAMES, CLEAN.replace("Thu", '"Thu'), "t:5: error: a quote"),
        (GAMES, TABS.replace("Tue", '"Tue" late').replace("Fri", '"Fri"'), "t:3: error: a quote"),
        (GAMES, CLEAN.replace("Mon", "day,,n,x\nMon"), "units"),
        (GAMES, CLEAN.replace("-0.25", "3").replace("1234.5", "4").replace("1.5", "1") + 'S,x,1,"1,5"', "t:5: error"),
        (GAMES, LINES + '{"team": ', "t:6: error: this is not JSON"),
        ("{ a: int[] }[]", '{"a": [1]}\n{"a": []}\n{"a": [2, "x"]}', "t:3: error: `xs[2].a[1]`"),
        ("real[]", npy(np.array([1, 2, 3, np.inf])), "t[3]: error: `xs[3]`"),
        ("real[]", npy(np.arange(9.0))[:-8], "damaged"),
        ("real[]", parquet(pa.table({"xs": [1, 2, None]})), "t[2]: error"),
        ("real[]", "a,b\n1,x\n2,y\nNA,z", "t:4: error: column `a`"),
        ("real[][]", "1,2,\n3,4,\n5,6,7", "t:1: error: column `3`"),
        ("real[][]", "a\n[1]\n2", "t:3: error"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_fault_is_reported_as_in_the_whole(compare, type, content, says):
    assert says in compare(type, content)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("type", "content"),
    [
        ("real option[]", "xs\n1\n\n\n2\n\n3\n\n\n"),
        ("{ a: real }[]", "a;b\n1,5;x\n1,;y\n2;z"),
        ("real option[]", "a,b\nNA,x\n2,y\nNA,z"),
        ("real option[][]", "1,2,\n3,4,\n5,6,7"),
        ("{ a: int; b: int option; c: int option }[]", '{"a": 1}\n{"a": 2, "b": 3}\n{"a": 4}'),
        ("{ a: K; b: K }[]", '{"a": "p", "b": "q"}\n{"b": "r", "a": "s"}'),
        ("int[][]", npy(np.asfortranarray(np.arange(12).reshape(4, 3)))),
        ("{ a: K[] }[]", parquet(pa.table({"a": [["x"], [], ["y", "x"], ["z"]]}), row_group_size=3)),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_the_whole_file_decides_holds_for_each_piece(compare, type, content):
    assert not isinstance(compare(type, content), str)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        ("1.234", '"1,5"', "t.csv:302: error: column `x` of `xs` holds `1.234`, which is ambiguous"),
        ("1.234", "1.234.567", "t.csv:302: error: column `x` of `xs` holds `1.234`, which is ambiguous"),
        ('"1,5"', "1.234", "t.csv:603: error: column `x` of `xs` holds `1.234`, which is ambiguous"),
        ('"1,5"', '"1,234"', 1.234),
        ('"1,234.5"', '"1,234"', 1234),
        ("1.234.567", "1.234", 1234),
    ],
)
def test_two_pieces_never_read_a_numeral_in_two_ways(read, save, early, late, expected):
    (input,) = read.declare(xs="{ x: real }[]")
    name = save("k,x\n" + "".join("a,1\n" * 300 + f"a,{cell}\n" for cell in (early, late)))
    found = outcome(input, lambda: pieces(input, name, 250))
    assert found.startswith(expected) if isinstance(expected, str) else found[0][0][0][-1] == expected


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("count", [30, pytest.param(150, marks=pytest.mark.slow)])
def test_a_damaged_table_gives_the_same_or_is_refused_both_ways(read, save, count):
    rng, (input,) = random.Random(0), read.declare(xs=GAMES)
    marks = ['"', '""', ",", "\t", "\n", "\n\n", " ", ".", "\r", "\ufeff", "\n# a\n", "\nTotal,x,1208,1\n"]
    answered = 0
    for _ in range(count):
        content = rng.choice([CLEAN, TABS, EVEN["quoted line breaks"], UNEVEN["totals"], EVEN["notes"]])
        at = rng.randrange(len(content) + 1)
        name = save(content[:at] + rng.choice(marks) + content[at + rng.randint(0, 1) :])
        whole = outcome(input, lambda name=name: [name])
        streamed = outcome(input, lambda name=name: pieces(input, name, rng.randint(1, 3)))
        assert streamed == whole or (isinstance(whole, str) and isinstance(streamed, str))
        answered += not isinstance(whole, str)
    assert answered > count / 5, "nearly every table is refused, so little is compared"


@pytest.mark.parametrize(
    ("name", "content"),
    [("t.csv", "xs\n"), ("t.jsonl", ""), ("t.npy", npy(np.zeros(0))), ("t", parquet(pa.table({"xs": [1.0]})[:0]))],
    ids=["csv", "jsonl", "npy", "parquet"],
)
def test_a_file_without_rows_is_one_empty_piece(read, save, name, content):
    assert lengths(*read.declare(xs="real[]"), save(content, name), 2) == [0]


def test_anything_else_comes_whole(read, save):
    (input,) = read.declare(xs="int[]")
    assert lengths(input, [1, 2, 3], 1) == lengths(input, save("[1, 2, 3]", "t.json"), 1) == [3]
    places = [pickle.loads(pickle.dumps(piece_place(*pieces(input, value, 1)))) for value in ([1, 2, 3], "t.json")]
    assert [place("xs", row) for place in places for row in (None, 2)] == ["xs", "xs[2]", "t.json:1", "t.json:1: xs[2]"]
    (piece,) = pieces(*read.declare(xs="int[K]"), save("a,1\nb,2"), 1)
    assert read("int[K]", piece) == {"a": 1, "b": 2}


@pytest.mark.parametrize("content", [UNEVEN["totals"].encode(), EVEN["gzip"], EVEN["parquet"]], ids=["csv", "gz", "pq"])
def test_standard_input_and_pipes_can_be_streamed_twice(read, monkeypatch, content):
    (input,) = read.declare(xs=GAMES)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    file = from_arguments([input], ["-"], [])["xs"]
    assert lengths(input, file, 3) == lengths(input, file, 3) == [3, 2]
    source, sink = os.pipe()
    os.write(sink, content)
    os.close(sink)
    with open(source, "rb") as pipe:
        assert lengths(input, pipe, 3) == [3, 2]


def test_parquet_columns_that_are_not_used_are_not_read(read, save):
    content = parquet(pa.table({"unused": ["spoilt"] * 3, "x": [1, 2, 3]}))
    name = save(content[:4] + bytes(20) + content[24:])
    assert lengths(*read.declare(xs="{ x: int }[]"), name, 2) == [2, 1]
    assert "damaged" in read.error("{ unused: K }[]", name)


def test_memory_and_the_size_limit_go_by_the_piece(read, save, monkeypatch):
    (input,) = read.declare(xs="{ x: int }[]")
    name = save("x,note\n" + f"1,{'a' * 997}\n" * 4000)
    monkeypatch.setattr(files, "_CHUNK", 2**13)
    monkeypatch.setattr(text, "SAMPLE_BYTES", 2**13)
    monkeypatch.setattr(limits, "HELD_BYTES", 100_000)
    assert "limit" in read.error("{ x: int }[]", name)
    tracemalloc.start()
    try:
        assert lengths(input, from_arguments([input], [name], [])["xs"], 50) == [50] * 80
        assert tracemalloc.get_traced_memory()[1] < os.path.getsize(name) / 4
    finally:
        tracemalloc.stop()
    with pytest.raises(DataError, match="limit"):
        lengths(input, name, 200)
    with pytest.raises(DataError, match="cannot read the file: no such file"):
        from_arguments([input], ["absent.csv"], [])
