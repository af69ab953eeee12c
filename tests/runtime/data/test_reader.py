import enum
import io
import json
import random

import numpy as np
import pytest

from funfer.runtime import data
from funfer.runtime.data import rows
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Choice, Index, Input, Record, Scalar, Tuple

KEYS = Index("Key")
SKY = Index("Sky", ("Clear", "NA", "None"))
AWKWARD = ["NA", "nan", "None", "007", "7", "1.0", "t.csv", "-", "[1]", '{"a": 1}', "é"]


def random_type(rng, depth, optional=True):
    match rng.randrange(7) if depth else 0:
        case 1:
            return Array(random_type(rng, depth - 1))
        case 2:
            return Array(random_type(rng, depth - 1), KEYS)
        case 3:
            return Tuple((random_type(rng, depth - 1), random_type(rng, depth - 1)))
        case 4:
            return Record((("p", random_type(rng, depth - 1)), ("q", random_type(rng, depth - 1))))
        case 5 if optional:
            return Choice("option", (("None", None), ("Some", random_type(rng, depth - 1, False))))
        case 6:
            return Choice("V", (("A", random_type(rng, depth - 1)), ("B", None), ("C", random_type(rng, depth - 1))))
    return rng.choice([*map(Scalar, ("int", "real", "bool", "unit")), Index("Team"), Index("Team"), SKY])


def random_value(rng, type, seen, labels=tuple(f"t{i}" for i in range(30))):
    """A value of the type. Its labels are added to `seen` as they are written."""
    match type:
        case Scalar(name):
            whole, real = (
                rng.choice([rng.randrange(-9, 9), 2**63 - 1]),
                rng.choice([rng.random(), -0.0, 1.7e308, 5e-324]),
            )
            return {"int": whole, "real": real, "bool": rng.random() < 0.5, "unit": ()}[name]
        case Index(_, cases) if cases:
            return rng.choice(cases)
        case Index():
            seen.append(rng.choice(labels))
            return seen[-1]
        case Array(item, None):
            return [random_value(rng, item, seen, labels) for _ in range(rng.randrange(4))]
        case Array(item):
            return {key: random_value(rng, item, seen, labels) for key in rng.sample("xyz", 3)}
        case Tuple(items):
            return tuple(random_value(rng, item, seen, labels) for item in items)
        case Record(fields):
            return {name: random_value(rng, item, seen, labels) for name, item in reversed(fields)}
        case Choice(name, cases):
            case, payload = rng.choice(cases)
            value = payload and random_value(rng, payload, seen, labels)
            return value if name == "option" else {case: value} if payload else case


def test_any_value_survives_flattening_and_its_labels_keep_their_order(read, save):
    rng = random.Random(1)
    for _ in range(300):
        inputs, seen = [Input(name, Array(random_type(rng, 3))) for name in "ba"], []
        values = {input.name: random_value(rng, input.type, seen) for input in inputs}
        assert read.several(inputs, values | {"a": save(json.dumps(values["a"]), "a.json")}) == values
        assert read.data.members.get("Team", ()) == tuple(dict.fromkeys(seen))


def test_items_follow_the_members_whichever_input_brought_them(read):
    inputs = read.declare(games="Team[]", seeds="real[Team]")
    read.several(inputs, {"seeds": {"c": 3, "a": 1, "b": 2}, "games": ["b", "a"]})
    assert read.data.members == {"Team": ("b", "a", "c")}
    assert read.data.columns["seeds"][0].values.tolist() == [2, 1, 3]
    assert read.data.place("seeds", 0) == "seeds.b"
    with pytest.raises(DataError, match="`seeds` has no item for `b`"):
        read.several(inputs, {"seeds": {"a": 1}, "games": ["b"]})


def test_an_absent_payload_is_zeros_and_empty_arrays(read):
    read("Shape[]", ["Dot", {"Path": [7, 8]}, {"Circle": 2.5}])
    tags, radii, paths = read.data.columns["xs"]
    assert (tags.values.tolist(), radii.values.tolist()) == ([0, 2, 1], [0, 0, 2.5])
    assert paths.offsets[1].tolist() == [0, 0, 2, 2]


def test_every_index_has_members():
    assert data.read([], [KEYS, Index("Side", ("L", "R"))], {}).members == {"Key": (), "Side": ("L", "R")}


def test_a_default_is_read_unless_the_input_is_given(read):
    inputs = [Input("n", Scalar("int"), True, 4), Input("u", Scalar("unit"), True, None)]
    assert read.several(inputs, {}) == {"n": 4, "u": ()}
    assert read.several(inputs, {"n": 5})["n"] == 5


def test_missing_and_unknown_inputs(read):
    inputs = read.declare(litters="int[]")
    with pytest.raises(data.MissingInputError, match="--data litters=FILE") as caught:
        data.read(inputs, [], {})
    assert caught.value.input == "litters"
    with pytest.raises(DataError, match="did you mean `litters`"):
        data.read(inputs, [], {"liters": []})


def bits(columns):
    return [[(part.dtype, part.tobytes()) for part in (column.values, *column.offsets)] for column in columns]


def flat(type, value, known):
    return data.read([Input("xs", type)], [], {"xs": value}, known).columns["xs"]


def test_known_members_keep_their_positions(read):
    inputs, known = read.declare(games="Team[]", seeds="real[Team]"), {"Team": ("z", "b"), "Key": ["k"]}
    found = data.read(inputs, [KEYS], {"games": ["c", "b", "a"], "seeds": {"a": 1, "b": 2, "c": 3, "z": 4}}, known)
    assert found.members == {"Team": ("z", "b", "c", "a"), "Key": ("k",)}
    assert [found.columns[name][0].values.tolist() for name in ("games", "seeds")] == [[2, 1, 3], [4, 2, 3, 1]]
    with pytest.raises(DataError, match="`seeds` has no item for `z`"):
        data.read(inputs, [], {"games": [], "seeds": {"b": 1}}, known)


def test_only_a_new_label_is_said_to_look_like_another(read):
    inputs, known = read.declare(xs="Team[]"), {"Team": ("ab", "AB")}
    assert data.read(inputs, [], {"xs": ["AB", "ab", "c"]}, known).warnings == ()
    (warning,) = data.read(inputs, [], {"xs": ["AB", "Ab"]}, known).warnings
    assert warning.startswith("xs[1]: `Ab` and `ab`") and "pairs" not in warning


@pytest.mark.parametrize("source", [lambda: io.StringIO("xs\n1\n2"), lambda: iter([1, 2])])
def test_what_is_opened_can_be_read_again(read, source):
    value = data.opened(*read.declare(xs="int[]"), source())
    assert read("int[]", value) == read("int[]", value) == [1, 2]


def test_a_document_reads_back_bit_for_bit():
    rng = random.Random(2)
    labels = list(enum.Enum("Labels", AWKWARD))  # The only way to put the label `NA` in a `Team option`.
    for _ in range(600):
        type = random_type(rng, rng.randrange(4))
        first = data.read([Input("xs", type)], [], {"xs": random_value(rng, type, [], labels)})
        text = json.dumps(data.as_document(type, first.columns["xs"], first.members), allow_nan=False)
        assert bits(flat(type, data.from_document(json.loads(text), "state"), first.members)) == bits(
            first.columns["xs"]
        )


def test_a_document_is_never_a_path_and_its_errors_name_its_place(read, save):
    assert read.error("int[]", data.from_document(save("1"), "state")).startswith("state: error: `xs` holds `t.csv`")


def test_rows_are_taken_joined_and_renumbered_as_the_values_would_be():
    rng = random.Random(3)
    for _ in range(300):
        type, seen = Array(random_type(rng, 3)), []
        values = [random_value(rng, type.item, seen) for _ in range(rng.randrange(6))]
        teams = list(dict.fromkeys(seen))
        known = {"Team": teams, "Key": "xyz"}
        whole = flat(type, values, known)
        assert rows.count(whole) == len(values)
        for run in (slice(1, 3), slice(4, 2), slice(9, None), slice(None, None, -2)):
            assert bits(rows.take(whole, run)) == bits(flat(type, values[run], known))
        picked = rng.choices(range(len(values)), k=len(values))
        taken = rows.take(whole, np.array(picked, np.intp))
        both = values + [values[row] for row in picked]
        assert bits(rows.joined([whole, flat(type, [], known), taken])) == bits(flat(type, both, known))
        moved = ["new", *rng.sample(teams, len(teams))]
        positions = {"Team": np.array(list(map(moved.index, teams)), np.int64)}
        assert bits(rows.renumbered(type, whole, positions)) == bits(flat(type, values, known | {"Team": moved}))


def test_a_located_value_names_its_own_places(read):
    assert read.error("int[]", data.located([1, "x"], "part 3, row {}".format)).startswith("part 3, row 1: error")
