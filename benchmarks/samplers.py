"""Samples per second, beside WebPPL if its command is on the PATH."""

import json
import shutil
import subprocess
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import ROOT

POINTS = 100
_TURNS, _STANDARD_ERRORS = 3, 5.0

_MODELS = {
    "geometric": """var failures = function(p) { return flip(p) ? 0 : 1 + failures(p) }
var model = function() { return failures(0.5) }""",
    "two_groups": """var model = function() {
  var low = gaussian(-2, 0.3), high = gaussian(2, 0.3)
  mapData({data: points}, function(x) { observe(Gaussian({mu: flip(0.5) ? high : low, sigma: 1}), x) })
  return high - low
}""",
}
# WebPPL's forward sampler computes each run's weight, but its answer ignores them.
_METHODS = {"importance": "method: 'forward'", "mh": "method: 'MCMC'"}
_TIMED = """var run = function() {
  var start = _.now()
  var mean = expectation(Infer({%s, samples: %d}, model))
  return [(_.now() - start) / 1000, mean]
}
console.log(JSON.stringify(repeat(%d, run)))
"""


class _Race(NamedTuple):
    """`samples` are WebPPL's, and Funfer draws ten times as many."""

    model: str
    engine: str
    samples: int


_RACES = (
    _Race("geometric", "importance", 100_000),
    _Race("geometric", "mh", 100_000),
    _Race("two_groups", "importance", 5_000),
    _Race("two_groups", "mh", 20_000),
)


def _webppl(race: _Race, points: list[float], folder: Path) -> list[list[float]]:
    """The seconds and the mean of each turn."""
    path, timed = folder / "model.wppl", _TIMED % (_METHODS[race.engine], race.samples, _TURNS)
    path.write_text(f"var points = {json.dumps(points)}\n{_MODELS[race.model]}\n{timed}", encoding="utf-8")
    done = subprocess.run(["webppl", str(path), "--random-seed", "1"], capture_output=True, text=True, check=True)
    turns: list[list[float]] = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("[[")))
    return turns


def _race(race: _Race, folder: Path) -> dict[str, Any]:
    import funfer

    rng = np.random.default_rng(0)
    points = rng.normal(rng.choice([-2.2, 2.2], POINTS))
    model = funfer.load(ROOT / "benchmarks" / "models" / f"{race.model}.fun", engine=race.engine)
    inputs, times = {"points": points} if race.model == "two_groups" else {}, []
    for _ in range(_TURNS + 1):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=funfer.ConvergenceWarning):
            posterior = model.infer(inputs, options=funfer.Options(samples=10 * race.samples, threads=1))
        times.append(time.perf_counter() - start)
    rates, agrees = {"Funfer": 10 * race.samples / min(times)}, None
    if shutil.which("webppl"):
        seconds, means = np.transpose(_webppl(race, points.tolist(), folder))
        rates["WebPPL"] = race.samples / float(seconds.min())
        if not posterior.log_evidence:
            error = posterior.value.sd * (10 / (posterior.effective_samples or 1)) ** 0.5
            agrees = bool(abs(np.median(means) - posterior.value.mean) < _STANDARD_ERRORS * error)
    return {"model": race.model, "engine": race.engine, "rates": rates, "agrees": agrees}


def races(folder: Path) -> list[dict[str, Any]]:
    return [_race(race, folder) for race in _RACES]
