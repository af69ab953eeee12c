import math

import numpy as np
import pytest

from funfer.backends.llvm.code import kernel, subroutine
from funfer.backends.llvm.values import INT, REAL
from funfer.runtime.jit import Kernel
from funfer.runtime.native.structs import Ids, Reals, Struct


class Pair(Struct):
    a: int
    b: int
    x: float


class Rows(Struct):
    count: int
    ids: Ids
    values: Reals
    pair: Pair


def compiled(body, struct=Pair):
    return Kernel(kernel(body, struct))


def test_a_loop_scatters_through_ids_and_writes_to_a_nested_struct():
    def body(code, rows):
        for i in code.range(rows.count - 1, -1, -1):
            with code.when(rows.ids[i] >= 0):
                rows.values[rows.ids[i]] += i.to(REAL)
                rows.pair.a += 1

    rows = Rows(count=4, ids=np.array([2, 0, -1, 0], dtype=np.int32), values=np.zeros(3), pair=Pair())
    compiled(body, Rows)(rows)
    assert (rows.values.tolist(), rows.pair.a) == ([4, 0, 0], 3)


def test_cells_cross_loops_and_branches():
    def collatz(code, pair):
        n, steps = code.cell(pair.a), code.cell(0)
        with code.repeat(lambda: n.value != 1):
            for even in code.either(n.value % 2 == 0):
                n.value = n.value // 2 if even else 3 * n.value + 1
            steps.value += 1
        return steps.value

    run = compiled(collatz)
    assert [run(Pair(a=n)) for n in (1, 6, 27)] == [0, 8, 111]


@subroutine
def gcd(code, a, b):
    code.leave_if(b == 0, a)
    return gcd(code, b, a % b)


def test_a_subroutine_may_call_itself():
    assert compiled(lambda code, pair: gcd(code, pair.a, pair.b))(Pair(a=1071, b=462)) == 21


def constant_subroutine(module, number):
    def value(code):
        return number

    value.__module__, value.__qualname__ = module, "value"
    return subroutine(value)


def test_subroutines_in_files_of_one_name_stay_apart():
    one, twenty = constant_subroutine("ep.sites", 1), constant_subroutine("vmp.sites", 20)
    assert compiled(lambda code, pair: one(code) + twenty(code))(Pair()) == 21


def test_a_subroutine_inside_a_function_is_refused_since_its_closures_would_share_a_name():
    def inner(code):
        return 1

    with pytest.raises(TypeError, match="not at the top of its module"):
        subroutine(inner)


def test_integer_division_truncates():
    def body(code, pair):
        pair.a, pair.b = pair.a // pair.b, pair.a % pair.b

    compiled(body)(pair := Pair(a=-7, b=2))
    assert (pair.a, pair.b) == (-3, -1)


def test_a_real_is_truncated_and_clipped_to_an_integer():
    run = compiled(lambda code, pair: pair.x.to(INT))
    assert [run(Pair(x=x)) for x in (-2.9, 1e30, -math.inf)] == [-2, 2**63 - 1, -(2**63)]


def test_a_scalar_spreads_over_the_lanes_of_a_vector():
    def body(code, rows):
        vector = rows.values.lanes(8)[1] * rows.pair.x
        rows.pair.x = vector.total()
        return (vector > 29.0).any().to(INT) + 2 * (vector > 30.0).any().to(INT)

    rows = Rows(values=np.arange(16.0), pair=Pair(x=2.0))
    assert compiled(body, Rows)(rows) == 1
    assert rows.pair.x == 2 * sum(range(8, 16))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda code, pair: 1 if pair.a > 0 else 0, "not known until the code runs"),
        (lambda code, pair: pair.a + pair.x, "double where i64 is needed"),
        (lambda code, pair: gcd(code, pair.a, pair.b) + gcd(code, pair.x, pair.x), "arguments of other types"),
        (lambda code, pair: pair.a + 0.5, "0.5 where i64 is needed"),
    ],
)
def test_mistakes_are_refused_while_tracing(body, message):
    with pytest.raises(TypeError, match=message):
        kernel(body, Pair)
