"""Times a warm `infer` of a rating model on simulated games: python benchmarks/ratings.py"""

import time

import numpy as np

import funfer

MODEL = """
data players : int
data games : { winner: int; loser: int }[]
let skill = Array.init players (fun _ -> sample (Gaussian(0.0, 1.0)))
let performance player = sample (Gaussian(skill.[player], 1.0))
for g in games do observe (performance g.winner > performance g.loser)
skill
"""


def simulate(players: int, games: int) -> dict[str, object]:
    rng = np.random.default_rng(0)
    skill, first = rng.normal(size=players), rng.integers(players, size=games)
    second = (first + rng.integers(1, players, size=games)) % players
    won = skill[first] - skill[second] + rng.normal(scale=2**0.5, size=games) > 0
    return {
        "players": players,
        "games": {"winner": np.where(won, first, second), "loser": np.where(won, second, first)},
    }


def main() -> None:
    model = funfer.compile(MODEL, engine="ep")
    for players, games in ((5, 8), (300, 50_000), (10_000, 1_000_000)):
        data, best = simulate(players, games), float("inf")
        for _ in range(5):
            start = time.perf_counter()
            posterior = model.infer(**data)
            best = min(best, time.perf_counter() - start)
        print(f"{players:,} players, {games:,} games: {1e3 * best:.2f} ms, {posterior.sweeps} sweeps")


if __name__ == "__main__":
    main()
