"""Fixtures that run a formula over `Real` in each of the ways that the product does."""

import functools
import inspect

import numpy as np
import pytest

from funfer.backends.llvm.code import kernel
from funfer.runtime import jit
from funfer.runtime.native.structs import Reals, Struct


class Table(Struct):
    blocks: int
    arguments: Reals
    results: Reals


def _as_tuple(results):
    return results if isinstance(results, tuple) else (results,)


def _trace(formula, lanes):
    def body(code, table):
        arguments, results = table.arguments.lanes(lanes), table.results.lanes(lanes)
        for block in code.range(table.blocks):
            row = [arguments[block + k * table.blocks] for k in range(len(inspect.signature(formula).parameters))]
            for k, result in enumerate(_as_tuple(formula(*row))):
                results[block + k * table.blocks] = result

    return kernel(body, Table)


@functools.cache
def _compile(formula, lanes):
    return jit.Kernel(_trace(formula, lanes))


def _on_floats(formula, arguments):
    with np.errstate(all="ignore"):
        return np.array([_as_tuple(formula(*row)) for row in arguments.T], dtype=np.float64).T


def _on_lanes(formula, arguments, lanes):
    count = arguments.shape[1]
    padded = np.ascontiguousarray(np.pad(arguments, [(0, 0), (0, -count % lanes)], mode="edge"))
    results = np.empty((len(_on_floats(formula, arguments[:, :1])), padded.shape[1]))
    _compile(formula, lanes)(Table(blocks=padded.shape[1] // lanes, arguments=padded, results=results))
    return results[:, :count]


@pytest.fixture(params=[None, 1, 16], ids=["floats", "scalar", "vector"])
def tabulate(request):
    """`tabulate(formula, *columns)` gives a column of results, or one for each result if there are several."""

    def run(formula, *columns):
        arguments = np.array(np.broadcast_arrays(*columns), dtype=np.float64)
        results = _on_lanes(formula, arguments, request.param) if request.param else _on_floats(formula, arguments)
        return results[0] if len(results) == 1 else results

    return run


@pytest.fixture
def library_calls():
    """The symbols that a formula's vector code needs from elsewhere, on the plainest CPU of the host's family."""

    def find(formula):
        machine = jit.Target(jit.host().triple, "", "").machine()
        lines = machine.emit_assembly(jit.optimised(_trace(formula, 2), machine)).splitlines()
        words = [line.replace(",", " ").split() for line in lines]
        return [line[1] for line in words if line and line[0] in ("call", "callq", "bl")]

    return find
