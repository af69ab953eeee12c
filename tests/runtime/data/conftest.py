import re

import numpy as np
import pytest

from funfer.runtime import data
from funfer.runtime.data.csv import cells
from funfer.runtime.errors import DataError
from funfer.runtime.schema import Array, Choice, Index, Input, Record, Scalar, Tuple, leaves

NAMED = {name: Scalar(name) for name in ("unit", "bool", "int", "real")} | {
    "Sky": Index("Sky", ("Clear", "Cloudy", "NA")),
    "Shape": Choice("Shape", (("Dot", None), ("Circle", Scalar("real")), ("Path", Array(Scalar("int"))))),
}


def parse_type(tokens):
    """Fun's notation for types, with every tuple in brackets."""
    match tokens.pop(0):
        case "{":
            fields = [(tokens.pop(0), parse_type(tokens))]
            while tokens.pop(0) == ";":
                fields.append((tokens.pop(0), parse_type(tokens)))
            type = Record(tuple(sorted(fields, key=lambda field: field[0])))
        case "(":
            items = [parse_type(tokens)]
            while tokens.pop(0) == "*":
                items.append(parse_type(tokens))
            type = Tuple(tuple(items))
        case name:
            type = NAMED.get(name, Index(name))
    while tokens and (tokens[0] == "option" or tokens[0].startswith("[")):
        suffix = tokens.pop(0)
        if suffix == "option":
            type = Choice("option", (("None", None), ("Some", type)))
        else:
            type = Array(type, NAMED.get(suffix[1:-1], Index(suffix[1:-1])) if suffix != "[]" else None)
    return type


def decode(type, columns, members, depth=0, row=0):
    """One value, read back from its columns as schema.py describes them."""

    def parts(types, start=0):
        for part in types:
            count = len(list(leaves(part)))
            yield decode(part, columns[start : start + count], members, depth, row)
            start += count

    match type:
        case Scalar(name):
            return {"unit": lambda _: (), "bool": bool, "int": int, "real": float}[name](columns[0].values[row])
        case Index(name):
            assert columns[0].values[row] >= 0
            return members[name][columns[0].values[row]]
        case Tuple(items):
            return tuple(parts(items))
        case Record(fields):
            return dict(zip(dict(fields), parts(dict(fields).values()), strict=True))
        case Array(item, index):
            rows = range(*columns[0].offsets[depth][row : row + 2])
            items = [decode(item, columns, members, depth + 1, inner) for inner in rows]
            return dict(zip(members[index.name], items, strict=True)) if index else items
        case Choice(name, cases):
            tag = columns[0].values[row]
            case, payload = cases[tag]
            start = 1 + sum(len(list(leaves(earlier))) for _, earlier in cases[:tag] if earlier)
            value = next(parts([payload], start)) if payload else None
            return value if name == "option" else {case: value} if payload else case


def check_layout(type, columns):
    for leaf, column in zip(leaves(type), columns, strict=True):
        assert column.values.dtype == (np.float64 if leaf.type == Scalar("real") else np.int64)
        assert len(column.offsets) == leaf.rank
        count = 1
        for offsets in column.offsets:
            assert offsets.dtype == np.int64 and offsets.shape == (count + 1,) and offsets.flags.c_contiguous
            assert offsets[0] == 0 and (np.diff(offsets) >= 0).all()
            count = offsets[-1]
        assert column.values.shape == (count,) and column.values.flags.c_contiguous and column.values.flags.aligned
        assert np.isfinite(column.values).all()


class Reading:
    """Reads inputs whose types are written as in Fun, and checks the layout of every result."""

    def declare(self, **types):
        return [Input(name, parse_type(re.findall(r"\[\w*\]|\w+|[{}();*]", text))) for name, text in types.items()]

    def several(self, inputs, given):
        self.data = data.read(inputs, [], given)
        for input in inputs:
            check_layout(input.type, self.data.columns[input.name])
        return {input.name: decode(input.type, self.data.columns[input.name], self.data.members) for input in inputs}

    def __call__(self, type, value):
        return self.several(self.declare(xs=type), {"xs": value})["xs"]

    def error(self, type, value):
        with pytest.raises(DataError) as caught:
            self(type, value)
        return str(caught.value)


@pytest.fixture
def read():
    return Reading()


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(content, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return save


@pytest.fixture(params=["small", "large"])
def route(request, monkeypatch):
    monkeypatch.setattr(cells, "LARGE_CELLS", 0 if request.param == "large" else 10**12)
