"""How long a whole process takes to answer, and how long a warm call takes on very little data."""

import csv
import os
import subprocess
import sys
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.problems import EXAMPLES, MODELS

TEAMS, MATCHES, TURNS = 330, 50_000, 3

_FIVE_MATCHES: dict[str, list[str] | list[int]] = {
    "home": ["Otters", "Voles", "Hares", "Otters", "Voles"],
    "away": ["Voles", "Hares", "Otters", "Hares", "Otters"],
    "home_goals": [1, 0, 2, 1, 1],
    "away_goals": [0, 0, 1, 3, 0],
}


def _simulate_football(path: Path) -> None:
    rng = np.random.default_rng(0)
    skill, home, neutral = rng.normal(size=TEAMS), rng.integers(TEAMS, size=MATCHES), rng.random(MATCHES) < 0.25
    away = (home + rng.integers(1, TEAMS, size=MATCHES)) % TEAMS
    lead = rng.normal(skill[home] + 0.5 * ~neutral - skill[away], 2**0.5)
    names = np.array([f"Team {team}" for team in range(TEAMS)])
    with path.open("w", newline="", encoding="utf-8") as file:
        header = "home_team", "away_team", "home_score", "away_score", "neutral"
        rows = zip(names[home], names[away], 1 * (lead > 0.5), 1 * (lead < -0.5), neutral, strict=True)
        csv.writer(file).writerows([header, *rows])


def processes(folder: Path) -> dict[str, float]:
    """Seconds for each, the first being the yardstick. All have their bytecode, as after `pip install`."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def seconds(cache: str, *arguments: str) -> float:
        settings, start = environment | {"FUNFER_CACHE_DIR": str(folder / cache)}, time.perf_counter()
        subprocess.run([sys.executable, *arguments], cwd=folder, env=settings, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start

    _simulate_football(folder / "football.csv")
    model = str(MODELS / "football.fun")
    run = "-m", "funfer", "run", model, "--data", "football.csv"
    seconds("full", "-m", "funfer", "build", model, "-o", ".")
    turns = [
        {
            '`python -c "import numpy"`': seconds("full", "-c", "import numpy"),
            "`funfer run`, empty cache": seconds(f"empty {turn}", *run),
            "`funfer run`, full cache": seconds("full", *run),
            "generated module, full cache": seconds(
                "full", "-c", "import football; football.infer(matches='football.csv')"
            ),
        }
        for turn in range(1 + TURNS)
    ]
    return {name: min(turn[name] for turn in turns[1:]) for name in turns[0]}


def small_calls() -> dict[str, float]:
    """Seconds for five matches, in each form that a service might hold them."""
    import funfer

    forms = {
        "lists": _FIVE_MATCHES,
        "NumPy columns": {name: np.array(column) for name, column in _FIVE_MATCHES.items()},
        "a list of rows": [
            dict(zip(_FIVE_MATCHES, row, strict=True)) for row in zip(*_FIVE_MATCHES.values(), strict=True)
        ],
    }
    model = funfer.load(EXAMPLES / "league.fun")
    return {
        name: min(timeit.repeat(partial(model.infer, matches=matches), number=50, repeat=10)) / 50
        for name, matches in forms.items()
    }
