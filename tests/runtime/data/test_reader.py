import json
import random

import pytest

from funfer.runtime import data
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Choice, Index, Input, Record, Scalar, Tuple

KEYS = Index("Key")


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
    return rng.choice([Scalar("int"), Scalar("real"), Scalar("bool"), Index("Team"), Index("Team")])


def random_value(rng, type, seen):
    """A value of the type. Its labels are added to `seen` as they are written."""
    match type:
        case Scalar(name):
            return {"int": rng.randrange(-9, 9), "real": rng.random(), "bool": rng.random() < 0.5}[name]
        case Index():
            seen.append(f"t{rng.randrange(30)}")
            return seen[-1]
        case Array(item, None):
            return [random_value(rng, item, seen) for _ in range(rng.randrange(4))]
        case Array(item):
            return {key: random_value(rng, item, seen) for key in rng.sample("xyz", 3)}
        case Tuple(items):
            return tuple(random_value(rng, item, seen) for item in items)
        case Record(fields):
            return {name: random_value(rng, item, seen) for name, item in reversed(fields)}
        case Choice(name, cases):
            case, payload = rng.choice(cases)
            value = payload and random_value(rng, payload, seen)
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
