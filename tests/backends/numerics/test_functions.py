"""The rarer functions and their derivatives, against mpmath."""

import mpmath as mp
import numpy as np
import pytest

from funfer.backends.llvm.code import kernel
from funfer.backends.numerics.functions import FUNCTIONS, SMOOTH_FUNCTIONS
from funfer.runtime import jit
from funfer.runtime.native.structs import Reals, Struct

LINE = [-30.3, -2.6, -0.4, -1e-9, 1e-12, 0.7, 1.5, 12.2]
EXACT = {
    "tan": (mp.tan, LINE),
    "tanh": (mp.tanh, LINE),
    "atan2": (mp.atan2, LINE, [1.0, -2.6, 3.0, -5.0, 2.0, -0.1, 1e-8, 12.0]),
    "log10": (mp.log10, LINE[4:]),
    "log1p": (mp.log1p, LINE[2:]),
    "expm1": (mp.expm1, LINE),
    "lgamma": (lambda x: mp.log(abs(mp.gamma(x))), LINE),
    "gaussianCdf": (mp.ncdf, LINE),
}


class Table(Struct):
    rows: int
    arguments: Reals
    results: Reals


def in_native_code(formula, *columns):
    """Some of the functions are LLVM's own, so they have no form for floats."""

    def body(code, table):
        for k in code.range(table.rows):
            table.results[k] = formula(*(table.arguments[k + n * table.rows] for n in range(len(columns))))

    results = np.empty(len(columns[0]))
    jit.Kernel(kernel(body, Table))(Table(rows=len(results), arguments=np.concatenate(columns), results=results))
    return results


@pytest.mark.parametrize("name", SMOOTH_FUNCTIONS)
def test_value_and_partials(name):
    (exact, *columns), function = EXACT[name], FUNCTIONS[name]
    points, columns = list(zip(*columns, strict=True)), list(map(np.array, columns))
    with mp.workdps(80):
        np.testing.assert_allclose(
            in_native_code(function.value, *columns), [float(exact(*x)) for x in points], rtol=1e-11
        )
        for place, orders in enumerate(np.eye(len(columns), dtype=int).tolist()):
            found = in_native_code(lambda *x, place=place: function.partials(*x)[place], *columns)
            np.testing.assert_allclose(found, [float(mp.diff(exact, x, orders)) for x in points], rtol=1e-9)


def test_a_half_is_rounded_to_the_even_neighbour():
    assert list(in_native_code(FUNCTIONS["round"].value, np.array([-2.5, -0.6, 0.5, 1.5, 2.4]))) == [-2, -1, 0, 2, 2]
