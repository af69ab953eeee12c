import io

import numpy as np
import pytest

from funfer.runtime.data.arguments import ArgumentError, from_arguments
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Input, Scalar

EXPECTED = {"games": [{"x": 1}], "ys": [2.0], "margin": 0.5}


@pytest.fixture
def run(read, save):
    inputs = [*read.declare(games="{ x: int }[]", ys="real[]"), Input("margin", Scalar("real"), True, 0.5)]
    save("x\n1", "games.csv")
    save("x\n1", "a=b.csv")
    save('{"x": [1]}', "columns.json")
    save('{"games": [{"x": 1}],\n"ys": [2]}', "all.json")
    np.savez("rest.npz", ys=[2], margin=0.5)
    return lambda data, sets=(): read.several(inputs, from_arguments(inputs, data, sets))


@pytest.mark.parametrize(
    ("data", "sets"),
    [
        (["games=games.csv"], ["ys=[2]"]),
        (["a=b.csv"], ["ys=[2]", "margin=.5"]),
        (["columns.json"], ["ys=[2]"]),
        (["all.json"], []),
        (["games.csv", "rest.npz"], []),
        (["games=all.json", "ys=rest.npz"], []),
    ],
)
def test_ways_to_give_inputs(run, data, sets):
    assert run(data, sets) == EXPECTED


def test_a_named_input_overrides_an_entry(run):
    assert run(["all.json"], ["ys=[3]"])["ys"] == [3]


@pytest.mark.parametrize(("content", "argument"), [(b"x\n1", "-"), (b'[{"x": 1}]', "games=-"), (b'{"x": [1]}', "-")])
def test_standard_input(run, monkeypatch, content, argument):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert run([argument], ["ys=[2]"]) == EXPECTED


def test_a_single_value_needs_no_quotes(read):
    inputs = read.declare(a="K", b="K", c="bool", d="real option")
    given = from_arguments(inputs, [], ["a=1.50", 'b="x y"', "c=yes", "d=null"])
    assert read.several(inputs, given) == {"a": "1.50", "b": "x y", "c": True, "d": None}


def test_an_unused_entry_is_a_warning_unless_it_looks_like_a_slip(run, read, save):
    assert run([save('{"games": [{"x": 1}], "ys": [2], "N": 1}', "t.json")]) == EXPECTED
    assert read.data.warnings == ("t.json: the model has no input for `N`",)
    with pytest.raises(DataError, match="did you mean `margin`"):
        run([save('{"games": [], "ys": [], "margn": 1}', "t.json")])


@pytest.mark.parametrize(
    ("data", "sets"),
    [
        ([], ["margin"]),
        ([], ["margin=1", "margin=2"]),
        (["games="], []),
        (["games=-", "ys=-"], []),
        (["all.json", "rest.npz"], []),
        (["all.json", "games.csv"], []),
    ],
)
def test_a_wrong_command_line(run, data, sets):
    with pytest.raises(ArgumentError):
        run(data, sets)


@pytest.mark.parametrize(
    ("sets", "says"),
    [
        (["ys=[1,"], "--set ys: error: this is not JSON"),
        (['ys="games.csv"'], "where a list is needed"),
        (["ys=[]", "margin=wide"], "--set margin: error: `margin` holds `wide`"),
        (["yss=[]"], "did you mean `ys`"),
    ],
)
def test_wrong_values_are_data_errors(run, sets, says):
    with pytest.raises(DataError, match=says):
        run(["games=games.csv"], sets)
