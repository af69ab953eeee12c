"""Simulates league.csv from the model in league.fun: python examples/simulate_league.py > examples/league.csv"""

import itertools
import random
from collections.abc import Iterator
from statistics import NormalDist

SKILL = {
    "Otters": 1.5,
    "Herons": 1.0,
    "Foxes": 0.6,
    "Badgers": 0.2,
    "Kestrels": -0.2,
    "Stoats": -0.6,
    "Newts": -1.0,
    "Voles": -1.5,
}
HOME_ADVANTAGE = 0.4
DRAW_MARGIN = 0.5
SEASONS = 4
SEED = 1


def matches() -> Iterator[tuple[int, str, str, int, int]]:
    # Of `random`'s methods, only `random` gives the same numbers in every version of Python.
    uniform = random.Random(SEED).random
    for season in range(1, SEASONS + 1):
        for home, away in itertools.permutations(sorted(SKILL), 2):
            lead = NormalDist(SKILL[home] + HOME_ADVANTAGE - SKILL[away], 2**0.5).inv_cdf(uniform())
            # The model reads only who won, so any score with the right outcome will do.
            fewer = int(3 * uniform())
            more = fewer if abs(lead) <= DRAW_MARGIN else fewer + 1 + int(abs(lead) / 2)
            yield (season, home, away, more, fewer) if lead > 0 else (season, home, away, fewer, more)


if __name__ == "__main__":
    print("season,home,away,home_goals,away_goals")
    for match in matches():
        print(*match, sep=",")
