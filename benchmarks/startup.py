"""How long a whole process takes to answer, with a warm cache, against `python -c "import numpy"`.

    python benchmarks/startup.py [ROUNDS]

The processes take turns, and the quickest run of each is reported. All have their bytecode, as after `pip install`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"
MODEL, TABLE = str(EXAMPLES / "league.fun"), str(EXAMPLES / "league.csv")

_INFER = "import league, numpy as np; print(league.infer(matches={}).home_advantage.mean)"
_ROWS = "[dict(home='A', away='B', home_goals=2, away_goals=g) for g in range(4)]"
_COLUMNS = "dict(home=np.array(['A'] * 4), away=np.array(['B'] * 4), home_goals=np.full(4, 2), away_goals=np.arange(4))"
PROCESSES = {
    "import numpy": ["-c", "import numpy"],
    "module, list of rows": ["-c", _INFER.format(_ROWS)],
    "module, NumPy columns": ["-c", _INFER.format(_COLUMNS)],
    "module, CSV file": ["-c", _INFER.format(repr(TABLE))],
    "funfer run, CSV file": ["-m", "funfer", "run", MODEL, "--data", TABLE],
}


def main(rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"FUNFER_CACHE_DIR": folder, "PYTHONPYCACHEPREFIX": folder}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)

        def seconds(arguments: list[str]) -> float:
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)
            return time.perf_counter() - start

        seconds(["-m", "funfer", "build", MODEL, "-o", folder])
        turns = [[seconds(arguments) for arguments in PROCESSES.values()] for _ in range(1 + rounds)]
    best = [min(times) for times in zip(*turns[1:], strict=True)]
    for name, taken in zip(PROCESSES, best, strict=True):
        print(f"{name:24}{1000 * taken:6.0f} ms{taken / best[0]:6.2f} ×")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 15)
