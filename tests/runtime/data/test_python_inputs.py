import io
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize("stream", [io.StringIO("team\nPerú\nNA\n"), io.BytesIO("team\r\nPerú\r\nNA".encode("utf-16"))])
def test_an_open_file_is_read_as_a_file(read, stream):
    assert read("Team[]", stream) == ["Perú", "NA"]
    stream.close()
    assert "cannot read the file" in read.error("Team[]", stream)


def test_an_empty_file_of_json_lines_draws_a_warning(read, save):
    assert read("{ x: real }[]", save("", "t.jsonl")) == []
    assert "empty" in read.data.warnings[0]


def test_a_number_among_texts_keeps_its_value(read):
    assert read("real[]", ["1.234,5", 2.125, Decimal("-3.500")]) == [1234.5, 2.125, -3.5]
    assert read("int[]", ["1.234.567", Decimal("2.000")]) == [1234567, 2]
    assert "not a whole number" in read.error("int[]", ["1.234.567", 2.125])


def test_series_in_different_orders_are_not_paired_by_position(read):
    x = pd.Series([1, 2], ["a", "b"])
    assert "one order in `x`" in read.error("{ x: int; y: int }[]", {"x": x, "y": x[::-1]})
    assert read("{ x: int; y: int }[]", {"x": x, "y": pd.Series([3, 4])}) == [{"x": 1, "y": 3}, {"x": 2, "y": 4}]


@pytest.mark.parametrize("rows", [5, 500])
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, lambda ids: ids.astype(str), pd.Categorical])
def test_members_stand_in_order_of_first_appearance(read, rows, form):
    ids = np.random.default_rng(0).integers(-20, 40, (rows, 2))
    found = read("{ away: Team; home: Team }[]", {"home": form(ids[:, 0]), "away": form(ids[:, 1])})
    assert found == [{"home": str(home), "away": str(away)} for home, away in ids]
    assert read.data.members["Team"] == tuple(dict.fromkeys(map(str, ids.ravel())))


def test_a_small_table_needs_no_other_library(save):
    script = (
        "import sys; from funfer.runtime import data, schema as s\n"
        "data.read([s.Input('xs', s.Array(s.Scalar('real'), s.Index('Team')))], [], {'xs': sys.argv[1]})\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, save("team,x\na,1\n")], text=True).split()
    assert not {"pyarrow", "pandas", "polars"} & set(loaded)
