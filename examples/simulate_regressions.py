"""Writes the simulated renewals.csv and orchards.csv beside itself: python examples/simulate_regressions.py"""

import csv
from pathlib import Path

import numpy as np


def customers(count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    price, years = rng.uniform(60, 180, count).round(), rng.exponential(3.0, count).round(1)
    return {"renewed": rng.logistic(size=count) < 2.0 - 0.02 * price + 0.3 * years, "price": price, "years": years}


def trees(count: int, orchards: int) -> dict[str, np.ndarray]:
    """Orchards differ widely in size, and first appear in the order of their numbers."""
    rng = np.random.default_rng(0)
    sizes = 1 + rng.multinomial(count - orchards, rng.dirichlet(np.ones(orchards)))
    orchard, pruned = np.repeat(np.arange(orchards), sizes), rng.integers(2, size=count)
    crop = rng.normal(rng.normal(40.0, 4.0, orchards)[orchard] + 3.0 * pruned, 8.0)
    return {"orchard": orchard, "pruned": pruned, "crop": crop.round(1)}


if __name__ == "__main__":
    for name, table in (("renewals.csv", customers(200)), ("orchards.csv", trees(150, 12))):
        with Path(__file__).with_name(name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([table, *zip(*table.values(), strict=True)])
