"""Times Funfer beside plain C and the peers that are installed, on simulated data. Fails if answers disagree."""

import argparse
import importlib.metadata
import json
import os
import platform
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import learning, networks, page, plain, samplers, startup
from benchmarks.peers import PEERS
from benchmarks.problems import Data, Run
from benchmarks.race import ALL_CORES, ONE_THREAD, PLAIN, funfer_program, race

RACES = {
    "speed": [("ratings", 1_000_000), ("clicks", 500_000), ("mixture", 500_000), ("topics", 1_000_000)],
    "growth": [
        ("ratings", 1_000_000),
        ("ratings", 10_000_000),
        ("seasons", 50_000),
        *((f"{state}_chain", steps) for state in ("gaussian", "vector", "hidden") for steps in (100_000, 1_000_000)),
    ],
    "peers": [("ratings", 2_000), ("mixture", 50_000), ("topics", 10_000), ("renewals", 3_000), ("orchards", 900)],
}
PARTS = (*RACES, "networks", "samplers", "learning", "startup")


def _versions(*packages: str) -> dict[str, str]:
    """Of those that are installed."""
    versions = {}
    for package in packages:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def _hardware() -> str:
    import llvmlite.binding as llvm

    features = llvm.get_host_cpu_features()
    vectors = next(
        (f" with {name}" for key, name in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if features.get(key)), ""
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{cores} cores of an {platform.machine()} CPU (`{llvm.get_host_cpu_name()}`){vectors}"


def _programs(
    problem: str, has_compiler: bool, can_use_cores: bool, peers: list[str]
) -> dict[str, Callable[[Data], Run]]:
    programs: dict[str, Callable[[Data], Run]] = {}
    if has_compiler and problem in plain.PROGRAMS:
        programs[PLAIN] = plain.PROGRAMS[problem]
    programs[ONE_THREAD] = partial(funfer_program, problem, 1)
    if can_use_cores:
        programs[ALL_CORES] = partial(funfer_program, problem, None)
    return programs | {peer: PEERS[peer][problem] for peer in peers if problem in PEERS[peer]}


def _measure(parts: list[str], scale: float, files: list[Path], folder: Path) -> dict[str, Any]:
    compiler, peers = plain.build(folder), _versions(*PEERS)
    versions = {"Python": platform.python_version()} | _versions("NumPy", "llvmlite") | peers
    results: dict[str, Any] = {
        "date": date.today().isoformat(),
        "hardware": _hardware(),
        "software": [platform.system(), *map(" ".join, versions.items()), compiler or "no C compiler"],
    }
    done = {}
    for part in (part for part in RACES if part in parts):
        rivals = list(peers) if part == "peers" else []
        for problem, rows in RACES[part]:
            can_use_cores = part != "peers" and not problem.endswith(("chain", "seasons"))
            key, programs = (problem, rows), _programs(problem, compiler is not None, can_use_cores, rivals)
            if key not in done:
                print(f"{part}: {problem}", file=sys.stderr, flush=True)
                done[key] = race(problem, rows if part == "peers" else round(scale * rows), programs, folder)
        results[part] = [done[key] for key in RACES[part]]
    if "networks" in parts:
        results["software"] += map(" ".join, _versions("pyAgrum").items())
        results["networks"] = [networks.race(path) for path in files or [networks.simulated(folder)]]
    if "samplers" in parts:
        results["samplers"] = samplers.races(folder)
    if "learning" in parts:
        results["software"] += map(" ".join, _versions("Dask").items())
        results["learning"] = learning.measure(folder, scale)
    if "startup" in parts:
        results["startup"] = {"processes": startup.processes(folder), "calls": startup.small_calls()}
    return results


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows of speed, growth and learning")
    parser.add_argument("--bif", nargs="+", type=Path, default=[], help="networks to time; a simulated one by default")
    parser.add_argument("--publish", action="store_true", help="rewrite docs/performance.md and the README's headline")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part called {min(unknown)}; the parts are {', '.join(PARTS)}")
    if not 1e-3 <= options.scale <= 10:
        parser.error("--scale must be from 0.001 to 10")
    if options.publish and set(options.parts) != set(PARTS):
        parser.error("--publish needs every part")
    if missing := [path for path in options.bif if not path.is_file()]:
        parser.error(f"there is no file {missing[0]}")
    with tempfile.TemporaryDirectory() as folder:
        results = _measure(options.parts, options.scale, options.bif, Path(folder))
    print(page.tables(results))
    if options.publish:
        page.RESULTS.write_text(json.dumps(results) + "\n", encoding="utf-8")
        page.publish()
    if any(race["agrees"] is False for part in ("networks", "samplers", "learning") for race in results.get(part, ())):
        return 1
    return int(any(timing.agrees is False for part in RACES for race in results.get(part, ()) for timing in race))


if __name__ == "__main__":
    sys.exit(main())
