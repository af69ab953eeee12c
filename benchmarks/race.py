"""Times several programs on one problem. Each has a process of its own, so that its peak memory is its own."""

import multiprocessing
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import PROBLEMS, Array, Data, Run

ONE_THREAD, ALL_CORES, PLAIN = "Funfer, one thread", "Funfer, all cores", "plain C"

# A program stops taking turns once it has run for this long in all.
TURNS, ENOUGH_SECONDS = 3, 3.0

_prepared: Run


class Timing(NamedTuple):
    problem: str
    rows: int
    program: str
    seconds: float
    peak_bytes: int | None
    agrees: bool | None


def funfer_program(name: str, threads: int | None, data: Data) -> Run:
    import funfer

    problem, inputs = PROBLEMS[name], dict[str, Any]()
    for key in data.keys() - {"truth"}:
        table, _, column = key.partition(".")
        inputs[table] = inputs.get(table, {}) | {column: data[key]} if column else data[key]
    options = funfer.Options(threads=threads)
    if problem.sweeps:
        warnings.simplefilter("ignore", funfer.ConvergenceWarning)
        # Plain C and the peers keep no covariances.
        gaussians: Any = "factorised" if problem.engine == "ep" else "auto"
        options = replace(options, gaussians=gaussians, tolerance=0, max_sweeps=problem.sweeps, restarts=1)
    model = funfer.load(problem.path, engine=problem.engine)
    # The data decide which kernels are compiled, so the first call is on all of it.
    model.infer(inputs, options=options)
    return lambda: problem.read(model.infer(inputs, options=options))


def _prepare(program: Callable[[Data], Run], folder: Path) -> None:
    global _prepared
    os.chdir(folder)
    os.environ["FUNFER_CACHE_DIR"] = tempfile.mkdtemp(dir=folder)
    with np.load("data.npz") as stored:
        _prepared = program({name: array if array.ndim else array.item() for name, array in stored.items()})


def _turn() -> tuple[float, Array]:
    start = time.perf_counter()
    answer = _prepared()
    return time.perf_counter() - start, answer


def peak_bytes() -> int | None:
    """Only Linux is asked. `getrusage` would count the peak of the process that started this one."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else None


def race(name: str, rows: int, programs: Mapping[str, Callable[[Data], Run]], folder: Path) -> list[Timing]:
    """The first program's answer is the standard. They take turns, so that a slow spell of the machine hits all."""
    problem = PROBLEMS[name]
    data = problem.simulate(np.random.default_rng(0), rows)
    np.savez(folder / "data.npz", **data)
    times: dict[str, list[float]] = {program: [] for program in programs}
    answers = {}
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        workers = {program: stack.enter_context(ProcessPoolExecutor(1, spawn)) for program in programs}
        for program, worker in workers.items():
            worker.submit(_prepare, programs[program], folder).result()
        for _ in range(TURNS):
            for program, worker in workers.items():
                if sum(times[program]) < ENOUGH_SECONDS:
                    seconds, answers[program] = worker.submit(_turn).result()
                    times[program].append(seconds)
        peaks = {program: worker.submit(peak_bytes).result() for program, worker in workers.items()}
    standard, *others = programs
    agrees = {program: problem.agree(data, answers[program], answers[standard]) for program in others}
    return [Timing(name, rows, p, min(times[p]), peaks[p], agrees.get(p)) for p in programs]
