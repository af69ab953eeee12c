import ast
import math

import numpy as np
import pytest

from funfer.compiler.ir.imp import ZERO
from funfer.runtime.abi.discrete import Role
from funfer.runtime.abi.plan import Origin
from funfer.runtime.errors import Source, Span
from funfer.runtime.payload import flatten, from_json, rebuild, to_json

SOURCE = Source("m.fun", "1.0")


def test_a_value_comes_back_from_its_literal():
    value = (Origin(Span(SOURCE, 0, 3)), [-math.inf, ()], {"a": Role.ATOM}, {(1,): frozenset([2])}, np.eye(2))
    assert repr(rebuild(ast.literal_eval(repr(flatten(value, SOURCE))), SOURCE)) == repr(value)
    assert repr(from_json(to_json(value, SOURCE), SOURCE)) == repr(value)


def test_a_question_keeps_its_own_source():
    spans = Span(SOURCE, 0, 3), Span(Source("--given", "x > 0.0"), 2, 3)
    assert from_json(to_json(spans, SOURCE), SOURCE) == spans


def test_a_class_outside_the_fingerprint_is_not_stored():
    with pytest.raises(TypeError, match="does not cover"):
        flatten(ZERO, SOURCE)
