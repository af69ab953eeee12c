"""Times a warm `infer` on five simulated matches, in each form that a service might hold them."""

import timeit
from functools import partial
from pathlib import Path

import numpy as np

import funfer

COLUMNS = {
    "home": ["Otters", "Voles", "Hares", "Otters", "Voles"],
    "away": ["Voles", "Hares", "Otters", "Hares", "Otters"],
    "home_goals": [1, 0, 2, 1, 1],
    "away_goals": [0, 0, 1, 3, 0],
}
FORMS = {
    "lists": COLUMNS,
    "arrays": {name: np.array(column) for name, column in COLUMNS.items()},
    "rows": [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)],
}


def main() -> None:
    model = funfer.load(Path(__file__).parents[1] / "examples" / "league.fun")
    for name, matches in FORMS.items():
        seconds = min(timeit.repeat(partial(model.infer, matches=matches), number=100, repeat=30)) / 100
        print(f"{name:8}{1e6 * seconds:6.0f} µs")


if __name__ == "__main__":
    main()
