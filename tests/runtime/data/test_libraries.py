"""The same table gives the same members and numbers in each library, and in each file that a library writes."""

import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray as xr

from funfer.runtime import data
from funfer.runtime.data.streams import pieces


def written(write, name):
    write(name)
    return name


FORMS = {
    "frame": lambda frame: frame,
    "arrow": pa.table,
    "arrow stream": lambda frame: pa.table(frame).to_reader(),
    "parquet": lambda frame: written(frame.to_parquet, "t.parquet"),
    "csv": lambda frame: written(frame.to_csv, "t.csv"),
    "arrow dtypes": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "categories": lambda frame: frame.astype("category"),
    "objects": lambda frame: frame.astype(object),
    "polars": pl.from_pandas,
    "polars parquet": lambda frame: written(pl.from_pandas(frame).write_parquet, "t.parquet"),
    "polars csv": lambda frame: written(pl.from_pandas(frame).write_csv, "t.csv"),
    "arrow csv": lambda frame: written(lambda name: pyarrow.csv.write_csv(pa.table(frame), name), "t.csv"),
}
OF_PANDAS = ["frame", "arrow", "arrow stream", "parquet", "csv"]
NOT_TEXT = [form for form in FORMS if "csv" not in form]
TIMES = ["2024-05-06", "2024-05-06 07:08:09", "2024-05-06 07:08:09.250000"]
NANOSECONDS = ["2024-05-06", "2024-05-06 00:00:00.000000100", "2024-05-06 00:00:00.000000200"]
ZONED = ["2024-10-27 00:00:00+02:00", "2024-10-27 02:30:00+02:00", "2024-10-27 02:30:00+01:00"]
# A column, its labels, and the forms that can hold it.
LABELS = {
    "floats": ([1.0, 2.5, -30.0], ["1", "2.5", "-30"], FORMS),
    "large floats": ([1.0, 2.5, 1e16], ["1", "2.5", "10000000000000000"], FORMS.keys() - {"arrow csv"}),
    "float32": (np.array([0.1, 2, 0.3], np.float32), ["0.1", "2", "0.3"], FORMS.keys() - {"objects"}),
    "nullable float32": (pd.array([0.1, 2, 0.3], "Float32"), ["0.1", "2", "0.3"], FORMS.keys() - {"objects"}),
    "float16": (np.array([0.1, 2, 0.3], np.float16), ["0.1", "2", "0.3"], OF_PANDAS),
    "large integers": (pd.array([2**62 + 1, 2**62, 1], "Int64"), [str(2**62 + 1), str(2**62), "1"], FORMS),
    "unsigned": (np.array([2**64 - 1, 0, 1], np.uint64), [str(2**64 - 1), "0", "1"], FORMS),
    "truths": ([True, False, True], ["true", "false", "true"], FORMS),
    "versions": (["1.0", "1.1", "1.10"], ["1.0", "1.1", "1.10"], FORMS),
    "decimals": ([Decimal("1.50"), Decimal("2.00"), Decimal("0.25")], ["1.50", "2.00", "0.25"], FORMS),
    "dates": ([datetime.date(2024, 1, day) for day in (3, 1, 2)], ["2024-01-03", "2024-01-01", "2024-01-02"], FORMS),
    "times": (pd.to_datetime(TIMES, format="ISO8601"), TIMES, FORMS),
    "nanoseconds": (pd.to_datetime(NANOSECONDS, format="ISO8601"), NANOSECONDS, FORMS),
    "zones": (pd.to_datetime(ZONED, utc=True).tz_convert("Europe/Berlin"), ZONED, FORMS),
    "durations": (np.array([1, 2, 3], "timedelta64[ms]"), [f"{n} milliseconds" for n in (1, 2, 3)], NOT_TEXT),
    "periods": (pd.period_range("2024-11", periods=3, freq="M"), ["2024-11", "2024-12", "2025-01"], OF_PANDAS),
    "intervals": (pd.interval_range(0.5, 3.5, closed="left"), ["[0.5, 1.5)", "[1.5, 2.5)", "[2.5, 3.5)"], OF_PANDAS),
    "bins": (pd.cut([1, 3, 1], [0, 2.5, 4]), ["(0.0, 2.5]", "(2.5, 4.0]", "(0.0, 2.5]"], ["frame", "arrow", "csv"]),
}


@pytest.mark.usefixtures("save")
@pytest.mark.parametrize("kind", LABELS)
def test_a_column_names_the_same_members_in_every_form(read, kind):
    """A text file's labels keep their spelling, unless the index has them in another."""
    column, labels, forms = LABELS[kind]
    frame = pd.DataFrame({"k": column, "n": [1, 2, 3]})
    gapped = frame.assign(k=frame.k.convert_dtypes() if kind in ("unsigned", "truths") else frame.k)
    gapped["k"] = gapped.k.where([True, False, True])

    def found(type, table, form):
        known = {"K": tuple(dict.fromkeys(labels))} if "csv" in form else {}
        given = data.read(read.declare(xs=type), [], {"xs": FORMS[form](table)}, known)
        assert not given.warnings
        assert given.members["K"] == known.get("K", given.members["K"]), form
        return [given.members["K"][position] for position in given.columns["xs"][-1].values]

    for form in forms:
        assert found("{ k: K }[]", frame, form) == labels, form
        assert found("{ k: K option }[]", gapped, form)[::2] == labels[::2], form


INDEXES = {
    "counted": pd.RangeIndex(2),
    "unnamed": pd.Index([100, 307]),
    "named": pd.Index([100, 307], name="id"),
    "named range": pd.RangeIndex(2000, 2004, 2, name="id"),
    "named as a column": pd.Index([100, 307], name="a"),
    "named by a number": pd.Index([100, 307], name=7),
    "two unnamed levels": pd.MultiIndex.from_arrays([[1, 1], [70, 80]]),
    "one level of two named": pd.MultiIndex.from_arrays([[1, 1], [70, 80]], names=[None, "id"]),
    "levels named by numbers": pd.MultiIndex.from_arrays([[1, 1], [70, 80]], names=[1, 0]),
}


@pytest.mark.usefixtures("save")
@pytest.mark.filterwarnings("ignore:The DataFrame has non-str index name")
@pytest.mark.parametrize("kind", INDEXES)
def test_an_index_is_not_data(read, kind):
    frame = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}, INDEXES[kind])
    is_named = any(name is not None for name in frame.index.names)
    for form in OF_PANDAS[: -1 if is_named else None]:  # A text file does not say which named column was the index.
        assert read("real[][]", FORMS[form](frame)) == [[1, 3], [2, 4]], form
        assert read("(real * real)[]", FORMS[form](frame)) == [(1, 3), (2, 4)], form
        assert read("real[]", FORMS[form](frame[["a"]])) == [1, 2], form
        assert read("{ a: real }[]", FORMS[form](frame)) == [{"a": 1}, {"a": 2}], form


@pytest.mark.usefixtures("save")
@pytest.mark.parametrize("form", OF_PANDAS)
def test_an_index_gives_labels(read, form):
    years = pd.DataFrame({"a": [1.0, 2.0]}, pd.RangeIndex(2000, 2004, 2, name="Year"))
    assert read("real[Year]", FORMS[form](years)) == {"2000": 1, "2002": 2}
    assert read("(Year * real)[]", FORMS[form](years)) == [("2000", 1), ("2002", 2)]
    assert read("int[]", FORMS[form](years.rename_axis("xs"))) == [2000, 2002]
    months = pd.DataFrame({2020.0: [1, 2], 2021.0: [3, 4]}, pd.period_range("2024-01", periods=2, freq="M"))
    assert read("int[J][K]", FORMS[form](months)) == {
        "2024-01": {"2020.0": 1, "2021.0": 3},
        "2024-02": {"2020.0": 2, "2021.0": 4},
    }


@pytest.mark.usefixtures("save")
@pytest.mark.parametrize("orient", ["columns", "records", "lines", "split", "table"])
def test_a_frame_in_each_layout_of_json(read, orient):
    def saved(frame):
        frame.to_json("t.json", **({"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}))
        return "t.json"

    frame = pd.DataFrame({"a": [1.5, 2.0], "b": [3.0, 4.0]}, [100, 307])
    assert read("{ b: int }[]", saved(frame)) == [{"b": 3}, {"b": 4}]
    assert read("real[][]", saved(frame)) == [[1.5, 3], [2, 4]]
    assert read("(K * int)[]", saved(frame)) == [("1.5", 3), ("2", 4)]
    assert read("real[]", saved(frame[["a"]])) == [1.5, 2]
    assert read.error("{ a: int }[]", saved(frame)).startswith("t.json:1: error:")


def test_a_range_index_is_counted_on_through_the_pieces(read, save):
    pd.DataFrame({"a": np.ones(5)}, pd.RangeIndex(10, 0, -2, name="n")).to_parquet("t.parquet")
    [input] = read.declare(xs="{ n: int }[]")
    found = [read.several([input], {"xs": piece})["xs"] for piece in pieces(input, "t.parquet", 2)]
    assert [[row["n"] for row in piece] for piece in found] == [[10, 8], [6, 4], [2]]


def test_metadata_that_no_longer_fits_its_table(read):
    table = pa.table(pd.DataFrame({"a": [1.0, 2.0]}, pd.RangeIndex(5, 7, name="n")))
    assert "no column `n`" in read.error("{ n: int }[]", table.slice(1))
    table = pa.table(pd.DataFrame({"a": [1.0, 2.0]}, [5, 100]))
    for changed in (table.select(["a"]), table.replace_schema_metadata({"pandas": "["}), pl.from_arrow(table)):
        assert read("real[][]", changed) == [[1], [2]]


@pytest.mark.slow
def test_periods_are_read_where_pandas_has_not_registered_them(save):
    pd.DataFrame({"k": pd.period_range("2024-01", periods=2, freq="M")}).to_parquet("t.parquet")
    script = """if True:
        from funfer.runtime.data import read
        from funfer.runtime.schema import *
        print(*read([Input("k", Array(Index("K")))], [], {"k": "t.parquet"}).members["K"])
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "2024-01 2024-02\n"


def test_a_page_that_fails_its_checksum_is_refused(read, save, tmp_path):
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table({"a": [1.25, 2.5]}), "t.parquet", write_page_checksum=True, **plain)
    content = (tmp_path / "t.parquet").read_bytes().replace(np.float64(2.5).tobytes(), np.float64(9).tobytes())
    assert "damaged" in read.error("real[]", save(content, "t.parquet"))


def small_dictionary(prefix):
    return pa.DictionaryArray.from_arrays(pa.array(range(100), pa.int8()), [f"{prefix}{i}" for i in range(100)])


MATRIX = xr.DataArray([[1, 2], [3, 4]], {"K": ["a", "b"], "J": [100, 200]}, name="v")
BY_LABEL = {"a": {"100": 1, "200": 2}, "b": {"100": 3, "200": 4}}
SPARSE = np.array([[0, 2], [3, 0]])
MASKED = np.ma.array([1.5, 2.5], mask=[0, 1])


@pytest.mark.parametrize(
    ("type", "value", "expected"),
    [
        ("int[][]", MATRIX, [[1, 2], [3, 4]]),
        ("int[][]", list(MATRIX), [[1, 2], [3, 4]]),
        ("int[]", MATRIX[1], [3, 4]),
        ("int", MATRIX[1, 0], 3),
        ("(int * int)[]", MATRIX, [(1, 2), (3, 4)]),
        ("(K * int)[]", MATRIX[:, 0].drop_vars("J"), [("a", 1), ("b", 3)]),
        ("int[J][K]", MATRIX, BY_LABEL),
        ("int[J][K]", MATRIX.T, BY_LABEL),
        ("int[J][K]", MATRIX.rename(K="row", J="column"), BY_LABEL),
        ("int[J][K]", MATRIX.to_series(), BY_LABEL),
        ("int[][K]", MATRIX.T, {"a": [1, 2], "b": [3, 4]}),
        ("int[Sky]", xr.DataArray([1, 2, 3]), {"Clear": 1, "Cloudy": 2, "NA": 3}),
        ("int[Sky]", xr.DataArray([3, 2, 1], {"s": ["NA", "Cloudy", "Clear"]}), {"Clear": 1, "Cloudy": 2, "NA": 3}),
        ("{ k: K; v: int }[]", MATRIX[:, :1], [{"k": "a", "v": 1}, {"k": "b", "v": 3}]),
        ("{ k: K; v: int }[]", MATRIX[:, 0].to_dataset(), [{"k": "a", "v": 1}, {"k": "b", "v": 3}]),
        ("{ v: int }[K]", MATRIX[:, 0].to_dataset(), {"a": {"v": 1}, "b": {"v": 3}}),
        ("{ v: int[] }[]", MATRIX.to_dataset(), [{"v": [1, 2]}, {"v": [3, 4]}]),
        ("{ v: int[] }[]", {"v": MATRIX}, [{"v": [1, 2]}, {"v": [3, 4]}]),
        ("int[][]", scipy.sparse.csr_matrix(SPARSE), SPARSE.tolist()),
        ("int[][]", scipy.sparse.dok_array(SPARSE), SPARSE.tolist()),
        ("{ v: int[] }[]", {"v": scipy.sparse.coo_array(SPARSE)}, [{"v": [0, 2]}, {"v": [3, 0]}]),
        ("real option[]", list(MASKED), [1.5, None]),
        ("real option", MASKED[1], None),
        ("real option[]", [Decimal("NaN"), Decimal(1)], [None, 1]),
        ("int option[]", pd.array([2**62 + 1, None], "Int64"), [2**62 + 1, None]),
        ("real[]", pd.Series([0.0, 2.0], dtype="Sparse[float]"), [0, 2]),
        ("K[]", pd.Series([1, True], dtype=object), ["1", "true"]),
        ("real[K]", pd.Series([1.0], np.array([0.1], np.float32)), {"0.1": 1}),
        ("int[][]", pd.DataFrame([[1, 2]], columns=["a", "a"]), [[1, 2]]),
        ("int[][]", pl.Series([[1, 2], [3]], dtype=pl.List(pl.Int128)), [[1, 2], [3]]),
        ("{ a: int }[]", pl.Series([{"a": 1}], dtype=pl.Struct({"a": pl.UInt128})), [{"a": 1}]),
        ("int[][]", pl.Series([[1, 2], [3, 4]], dtype=pl.Array(pl.Int8, 2))[1:], [[3, 4]]),
        ("K option[]", pc.run_end_encode(pa.array(["a", "a", None, "b", "b"]))[1:4], ["a", None, "b"]),
        ("K[]", pc.run_end_encode(pa.array([0.1, 0.1], pa.float32())), ["0.1", "0.1"]),
        ("K option[]", pa.array(["a", None, "b" * 20], pa.string_view())[1:], [None, "b" * 20]),
        ("int[][]", pa.ListViewArray.from_arrays([2, 0, 1], [1, 2, 2], [5, 6, 7])[1:], [[5, 6], [6, 7]]),
        ("int[] option[]", pa.array([[1, 2], None, [3, 4]], pa.list_(pa.int8(), 2))[1:], [None, [3, 4]]),
        ("bool[]", pa.chunked_array([[True], [], [False, True]])[1:], [False, True]),
        ("int[][][]", pa.FixedShapeTensorArray.from_numpy_ndarray(np.arange(4).reshape(2, 1, 2))[1:], [[[2, 3]]]),
        ("K[]", pa.chunked_array(map(small_dictionary, "ab")), [f"{c}{i}" for c in "ab" for i in range(100)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_values_of_other_libraries(read, type, value, expected):
    assert read(type, value) == expected


@pytest.mark.parametrize(
    ("type", "value", "says"),
    [
        ("real[]", list(MASKED), "`xs[1]` is missing"),
        ("{ a: int[]; b: int[] }[]", xr.Dataset({"a": MATRIX, "b": MATRIX.T}), "different dimensions"),
        ("{ a: int; b: int }[]", {"a": MATRIX[0], "b": MATRIX[0, ::-1]}, "in one order in `a`"),
        ("int[K][]", pa.array([[("a", 1), ("a", 2)]], pa.map_(pa.string(), pa.int8())), "the key `a` twice"),
        ("{ a: int }[]", pd.DataFrame([[1, 2]], columns=["a", "a"]), "2 columns that match"),
        ("int[]", pd.Series(pd.to_timedelta([1], "s")), "not a number"),
        ("real[][]", scipy.sparse.coo_array((10**6, 10**6)), "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_values_that_would_be_misread_are_refused(read, type, value, says):
    assert says in read.error(type, value)


@pytest.mark.parametrize(
    ("header", "is_doubted"),
    [("id,a", True), ("user_id,a", True), ("PatientID,a", True), ("paid,a", False), ("from_id,to_id", False)],
)
def test_a_matrix_that_may_start_with_a_named_index(read, save, header, is_doubted):
    assert read("int[][]", save(f"{header}\n100,1\n307,2\n")) == [[100, 1], [307, 2]]
    assert any("if it names the rows" in warning for warning in read.data.warnings) == is_doubted
