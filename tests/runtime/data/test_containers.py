import collections
import dataclasses
import datetime
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

ROW = "{ team: Team; n: int; x: real option; ok: bool }[]"
COLUMNS = {"team": ["b", "NA", "b"], "n": [1, 2, 3], "x": [0.5, None, 2.0], "ok": [True, False, True]}
ROWS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
Named = collections.namedtuple("Named", COLUMNS)
Data = dataclasses.make_dataclass("Data", COLUMNS)
TABLES = {
    "dicts": lambda: ROWS,
    "generator": lambda: iter(ROWS),
    "named tuples": lambda: [Named(**row) for row in ROWS],
    "dataclasses": lambda: tuple(Data(**row) for row in ROWS),
    "columns": lambda: COLUMNS | {"note": "unused"},
    "arrays": lambda: {name: np.array(values) for name, values in COLUMNS.items()},
    "masked": lambda: COLUMNS | {"x": np.ma.array([0.5, 9, 2], mask=[0, 1, 0])},
    "structured": lambda: pd.DataFrame(COLUMNS).to_records(index=False),
    "pandas": lambda: pd.DataFrame(COLUMNS, index=[7, 5, 6]),
    "pandas nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas arrow": lambda: pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "pandas objects": lambda: pd.DataFrame(COLUMNS, dtype=object),
    "pandas categories": lambda: pd.DataFrame(COLUMNS).astype("category"),
    "pandas index": lambda: pd.DataFrame(COLUMNS).set_index("team"),
    "pandas dict": lambda: pd.DataFrame(COLUMNS).to_dict(),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars lazy": lambda: pl.LazyFrame(COLUMNS).cast({"team": pl.Enum(["z", "NA", "b"]), "n": pl.UInt8}),
    "arrow": lambda: pa.table(COLUMNS),
    "arrow chunks": lambda: pa.concat_tables([pa.table(COLUMNS)] * 3).slice(2, 4).slice(1),
    "arrow structs": lambda: pa.array(ROWS * 2).slice(3),
    "arrow stream": lambda: pa.table(COLUMNS).to_reader(),
}


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_every_kind_of_table_gives_the_same_columns(read, make):
    assert read(ROW, make()) == ROWS
    assert read.data.members == {"Team": ("b", "NA")}


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_tables_may_be_empty_jagged_or_faulty(read, make):
    assert read(ROW, make({name: [] for name in COLUMNS})) == []
    assert read("{ a: K[] option }[]", make({"a": [["p"], None, [], ["q", "p"]]})) == [
        {"a": ["p"]},
        {"a": None},
        {"a": []},
        {"a": ["q", "p"]},
    ]
    assert read("real[][]", make({"a": [1, 2], "b": [3.5, 4.5]})) == [[1, 3.5], [2, 4.5]]
    assert read("{ d: Day }[]", make({"d": [datetime.date(2024, 1, 31)]})) == [{"d": "2024-01-31"}]
    assert read.error("{ n: int }[]", make({"n": [1, None]})).startswith("xs[1]: error: column `n` of `xs` is missing")
    assert read.error("{ k: K }[]", make({"k": ["a", None]})).startswith("xs[1]: error: column `k` of `xs` is missing")


@pytest.mark.parametrize(
    ("type", "value", "expected"),
    [
        ("int", np.int32(3), 3),
        ("real", np.array(2.5), 2.5),
        ("Team", "NA", "NA"),
        ("int[]", np.array([1.0, 2.0], np.float32), [1, 2]),
        ("int[]", np.arange(6, dtype=">i8")[::-2], [5, 3, 1]),
        ("int[]", range(2), [0, 1]),
        ("int[]", pl.Series([1], dtype=pl.Int128), [1]),
        ("real[]", [Fraction(1, 4), Decimal("0.5")], [0.25, 0.5]),
        ("{ a: int option }[]", np.ma.array([(1,), (2,)], [("a", int)], mask=[(0,), (1,)]), [{"a": 1}, {"a": None}]),
        ("int[]", [2**62 + 1, 2.0, "3"], [2**62 + 1, 2, 3]),
        ("real[]", np.frombuffer(bytes(17), np.float64, 2, 1), [0, 0]),
        ("bool[]", np.array([0, 1]), [False, True]),
        ("K[]", np.array([7, -3, 7], np.int8), ["7", "-3", "7"]),
        ("K[]", np.array([10**15, 1]), [str(10**15), "1"]),
        ("K[]", [1, 1.0, "1", True], ["1", "1", "1", "true"]),
        ("K[]", np.array([b"a", b"b"]), ["a", "b"]),
        ("K[]", pd.to_datetime(["2024-01-31"]), ["2024-01-31"]),
        ("K option[]", pd.Series([7, None]), ["7", None]),
        ("int[][]", np.arange(6).reshape(2, 3).T, [[0, 3], [1, 4], [2, 5]]),
        ("int[][]", np.empty((2, 0)), [[], []]),
        ("int[][]", [np.array([2**62 + 1]), np.array([2.0, 3.0])], [[2**62 + 1], [2, 3]]),
        ("int[][][]", np.arange(4).reshape(2, 1, 2), [[[0, 1]], [[2, 3]]]),
        ("int option[][]", np.ma.array([[1, 2]], mask=[[0, 1]]), [[1, None]]),
        ("{ a: int[] }[]", {"a": np.eye(2, dtype=np.int32)}, [{"a": [1, 0]}, {"a": [0, 1]}]),
        ("{ a: int }[][]", [{"a": [1], "z": 0}, pd.DataFrame({"a": [2]})], [[{"a": 1}], [{"a": 2}]]),
        ("(int * int)[]", np.array([[1, 2], [3, 4]]), [(1, 2), (3, 4)]),
        ("(K * real)[]", zip("ab", [1, 2], strict=True), [("a", 1), ("b", 2)]),
        ("real[K]", pd.Series({"b": 1.0, "a": 2.0}), {"b": 1, "a": 2}),
        ("{ x: int }[K]", pd.DataFrame({"x": [1]}, index=["a"]), {"a": {"x": 1}}),
        ("int[K]", pd.DataFrame({"name": ["a"], "x": [1]}, index=[5]), {"a": 1}),
        ("int[J][K]", pd.DataFrame({"p": [1], "q": [2]}, index=["a"]), {"a": {"p": 1, "q": 2}}),
        ("int[K]", [{"k": "a", "n": 1}], {"a": 1}),
        ("int[Sky]", np.array([1, 2, 3]), {"Clear": 1, "Cloudy": 2, "NA": 3}),
    ],
)
def test_python_values(read, type, value, expected):
    assert read(type, value) == expected


@pytest.mark.parametrize(
    ("type", "value", "says"),
    [
        ("int[]", np.array([1.5]), "`1.5`, which is not a whole number"),
        ("int[]", np.array([2**63], np.uint64), "too large"),
        ("real[]", [10**400], "too large"),
        ("real[]", [Fraction(10**400)], "too large"),
        ("real[]", np.ma.masked, "where a list is needed"),
        ("K[]", pa.array([2**62], pa.timestamp("s")), "out of range"),
        ("real[]", np.array([0, np.inf]), "xs[1]: error"),
        ("real[]", np.array([1j]), "where a number is needed"),
        ("real[]", np.ones((2, 2)), "holds a list"),
        ("real[]", [1.0, True], "`true`"),
        ("real[]", {1.0, 2.0}, "where a list is needed"),
        ("real[]", 3.0, "where a list is needed"),
        ("real[][]", [[1], 2], "`xs[1]` holds `2`"),
        ("bool[]", np.array([2]), "not a `bool`"),
        ("K[]", [["a"]], "a label of `K`"),
        ("real[K]", [1.0], "keyed by the labels"),
        ("real[Sky]", [1.0], "3 cases"),
        ("(int * int)[]", [(1, 2), (3,)], "`xs[1]` has 1 items"),
        ("{ a: int; b: int }[]", [(1, 2)], "by name"),
        ("{ a: int; b: int }[]", {"a": [1], "b": [1, 2]}, "unequal length"),
        ("{ a: int; b: int }[]", [{"a": 1, "b": 2}, {"a": 1}], "`xs[1]` has no field `b`"),
        ("{ a: int; A: int }[]", {"a": [1]}, "no column `A`"),
        ("Shape[]", [{"Dot": 1}], "takes none"),
        ("Shape[]", ["Circle"], "gives no value to `Circle`"),
    ],
)
def test_wrong_python_values(read, type, value, says):
    assert says in read.error(type, value)


def test_arrays_that_are_already_right_are_not_copied(read):
    n, x = np.arange(6).reshape(3, 2), np.ones(3)
    read("{ n: int[]; x: real }[]", {"n": n, "x": x})
    assert np.shares_memory(read.data.columns["xs"][0].values, n)
    assert np.shares_memory(read.data.columns["xs"][1].values, x)


def test_libraries_are_loaded_only_when_needed(save):
    script = """if True:
        import sys
        from funfer.runtime.data import read
        from funfer.runtime.schema import *
        for value in ({"x": ["a"]}, "small.csv", "large.csv"):
            read([Input("xs", Array(Record((("x", Index("K")),))))], [], {"xs": value})
            print(*{"pandas", "polars", "pyarrow"} & set(sys.modules))
    """
    save("x\na\n", "small.csv")
    save("x\n" + "a\n\n" * 100_000, "large.csv")
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "\n\npyarrow\n"
