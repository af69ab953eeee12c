"""Labels such as `1` and `1.0`, which are one member unless the data tells them apart."""

import pandas as pd
import pytest

import funfer
from funfer.runtime import data
from funfer.runtime.data.streams import pieces

MODEL = """index G
data rows : { g: G; y: real }[]
let m = [| for g in G -> sample (Gaussian(0.0, 1e8)) |]
for r in rows do observe (r.y = sample (Gaussian(m.[r.g], 1.0)))
"""


@pytest.mark.parametrize(
    ("known", "labels", "expected"),
    [
        ((), "1.0 2.5 -3.0", "1.0 2.5 -3.0"),
        ((), "1 1.0", "1 1.0"),
        ((), "01 1", "01 1"),
        ((), "01.0 1.0", "01.0 1.0"),
        ((), "1.0 beta", "1.0 beta"),
        ((), "1e5 3e2", "1e5 3e2"),
        ((), "9007199254740993.0 9007199254740992.0", "9007199254740993.0 9007199254740992.0"),
        ((), "2024-05-06T07:08:09", "2024-05-06T07:08:09"),
        (("1.0", "2.0"), "2 1 3", "2.0 1.0 3"),
        (("1.0", "2.0"), "2.0 3.0", "2.0 3.0"),
        (("1", "2"), "2.0 beta", "2 beta"),
        (("1", "1.0"), "1.0", "1.0"),
        (("1",), "1.0 1", "1.0 1"),
        (("1.0",), "1.0 1", "1.0 1"),
        (("True", "False"), "false", "False"),
    ],
)
def test_the_member_that_a_label_stands_for(read, known, labels, expected):
    found = data.read(read.declare(xs="K[]"), [], {"xs": labels.split()}, {"K": known})
    assert [found.members["K"][position] for position in found.columns["xs"][0].values] == expected.split()
    assert found.members["K"][: len(known)] == known


def test_a_column_with_a_gap_names_the_same_members_as_one_without(read, save):
    pd.DataFrame({"a": [1, 2], "b": [2, None]}).to_csv("t.csv")
    assert read("{ a: K; b: K option }[]", "t.csv") == [{"a": "1", "b": "2"}, {"a": "2", "b": None}]
    assert not read.data.warnings


def test_pieces_never_merge_labels_that_the_whole_file_tells_apart(read, save):
    [input] = read.declare(xs="{ k: K }[]")

    def members(content, saved=()):
        known = {"K": saved}
        for piece in pieces(input, save(content), 1):
            known = data.read([input], [], {"xs": piece}, known).members
        return known["K"]

    assert members("k\n1\n1.0\n1\n") == ("1", "1.0")
    assert len(members("k\n1.0\nbeta\n1.0\n")) == 2
    assert members("k\n1.0\n1\n") == ("1.0", "1")
    with pytest.raises(funfer.DataError, match=r"t.csv:3: .* holds `1`, but the `1.0` in earlier rows"):
        members("k\n1.0\n1\n", saved=("1",))


def test_a_fit_of_a_frame_is_updated_from_its_file(save):
    frame = pd.DataFrame({"g": [1.0, 2.0], "y": [10.0, 20.0]})
    frame.assign(y=[20.0, 40.0]).to_csv("t.csv")
    found = funfer.compile(MODEL + "m").infer(rows=frame).update("t.csv").m
    assert found.labels == (("1", "2"),)
    assert found.mean == pytest.approx([15, 30])


@pytest.mark.parametrize("engine", ["ep", "exact", "importance", "reference"])
def test_a_model_may_name_a_member_as_its_file_spells_it(save, engine):
    text = 'index G\ndata rows : { g: G }[]\nrows.[1].g = "2.0" && sample (Bernoulli(1.0))'
    assert funfer.compile(text).infer(rows=save("g\n1.0\n2.0\n"), options=funfer.Options(engine=engine)).value.mean == 1


def test_a_file_alone_keeps_its_spelling_and_either_finds_the_item(save):
    posterior = funfer.compile(MODEL + "m").infer(rows=save("g,y\n1.0,10\n2.0,20\n"))
    assert posterior.m.labels == (("1.0", "2.0"),)
    assert posterior.m["2"].mean == posterior.m["2.0"].mean == pytest.approx(20)
    updated = posterior.update(pd.DataFrame({"g": [2.0], "y": [40.0]})).m
    assert updated.labels == (("1.0", "2.0"),)
    assert updated.mean == pytest.approx([10, 30])
