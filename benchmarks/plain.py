"""Builds plain.c and calls it. Each function prepares the data as C wants it, and returns the part to be timed."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.problems import SWEEPS, Array, Data, Run

FLAGS = ("-O3", "-march=native")


def build(folder: Path) -> str | None:
    """The compiler's name and version, or `None` if there is no compiler."""
    if not shutil.which("cc"):
        return None
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["cc", *FLAGS, "-shared", "-fPIC", source, "-o", folder / "plain.so", "-lm"], check=True)
    return subprocess.run(["cc", "--version"], check=True, capture_output=True, text=True).stdout.splitlines()[0]


def _call(name: str, *arguments: int | Array) -> None:
    function = ctypes.CDLL("./plain.so")[name]
    function(*(a if isinstance(a, int) else ctypes.c_void_p(a.ctypes.data) for a in arguments))


def _probit(name: str, variables: int, at: Array, sign: Array) -> Run:
    def run() -> Array:
        marginal = np.tile([1.0, 0.0], (variables, 1))
        _call(name, len(at), at, sign, marginal, SWEEPS)
        precision, shift = marginal.T
        return np.array([shift / precision, precision**-0.5])

    return run


def ratings(data: Data) -> Run:
    at = np.stack([data["games.winner"], data["games.loser"]], axis=1, dtype=np.int32)
    return _probit("ratings", data["players"], at, np.tile(np.array([1, -1], np.int8), len(at)))


def clicks(data: Data) -> Run:
    sign = np.repeat(np.where(data["views.clicked"], 1, -1).astype(np.int8), 8)
    return _probit("clicks", data["features"], data["views.active"], sign)


def starting_means(data: Data) -> Array:
    return np.asarray(np.quantile(data["points"], (np.arange(data["components"]) + 0.5) / data["components"]))


def mixture(data: Data) -> Run:
    start = starting_means(data)

    def run() -> Array:
        means = start.copy()
        _call("mixture", len(data["points"]), data["points"], len(means), means, SWEEPS)
        return means

    return run


def starting_counts(data: Data) -> Array:
    return np.random.default_rng(0).gamma(1.0, size=(data["vocabulary"], data["topics"]))


def topics(data: Data) -> Run:
    start = starting_counts(data)

    def run() -> Array:
        counts = start.copy()
        _call("topics", *data["documents"].shape, data["documents"], *counts.shape, counts, SWEEPS)
        return np.asarray(counts / counts.sum(axis=0)).T

    return run


def gaussian_chain(data: Data) -> Run:
    def run() -> Array:
        mean, variance = np.empty((2, len(data["readings"]) + 1))
        _call("gaussian_chain", len(data["readings"]), data["readings"], mean, variance)
        return np.array([mean, np.sqrt(variance)])

    return run


def hidden_chain(data: Data) -> Run:
    def run() -> Array:
        on = np.empty(len(data["readings"]) + 1)
        _call("hidden_chain", len(data["readings"]), data["readings"], on)
        return on

    return run


PROGRAMS = {program.__name__: program for program in (ratings, clicks, mixture, topics, gaussian_chain, hidden_chain)}
