"""Prints the table of docs/engines.md. It fails if an answer that is vouched for breaks the promise."""

import argparse
import itertools
import sys

from benchmarks.calibration.classes import CLASSES, SIZES, generate, trial
from benchmarks.calibration.ranks import uniformity
from benchmarks.calibration.truth import NoTruth


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("classes", nargs="*", default=list(CLASSES), help="by default, all of them")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--seeds", type=int, default=14, help="the number of problems of each class and size")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="describe every trial, and not only the false claims")
    arguments = parser.parse_args()
    if unknown := set(arguments.classes) - set(CLASSES):
        parser.error(f"there is no class {unknown.pop()!r}; choose from {list(CLASSES)}")
    return arguments


def _trials(name, arguments):
    """The trials of one class, by size."""
    trials = {rows: [] for rows in SIZES}
    for rows, seed in itertools.product(SIZES, range(arguments.first_seed, arguments.first_seed + arguments.seeds)):
        label = f"{name}, {rows} rows, seed {seed}"
        try:
            outcome = trial(generate(name, rows, seed), arguments.engine)
        except NoTruth:
            print(f"{label}: left out, since its truth has too few effective draws", file=sys.stderr)
            continue
        trials[rows].append(outcome)
        if arguments.verbose or (outcome.is_vouched_for and outcome.breaches):
            print(f"{label}: {outcome.accuracy} ({outcome.note})", *outcome.breaches, sep="; ", file=sys.stderr)
    return trials


def _kept(trials):
    return f"{sum(outcome.keeps_promise for outcome in trials)} of {len(trials)}"


def main():
    arguments, has_false_claim = _arguments(), False
    sizes = ", ".join(map(str, SIZES))
    print(f"| Class | `checked` with {sizes} rows | Promise kept when `checked` | Kept otherwise | Ranks |")
    print("|---" * 5 + "|")
    for name in arguments.classes:
        by_size = _trials(name, arguments).values()
        counts = ", ".join(str(sum(outcome.is_vouched_for for outcome in trials)) for trials in by_size)
        vouched = [outcome for trials in by_size for outcome in trials if outcome.is_vouched_for]
        others = [outcome for trials in by_size for outcome in trials if not outcome.is_vouched_for]
        p_value = uniformity(vouched + others)
        of_ranks = "" if p_value is None else f"{p_value:.2g}"
        print(f"| {name} | {counts} | {_kept(vouched)} | {_kept(others)} | {of_ranks} |", flush=True)
        has_false_claim |= any(outcome.breaches for outcome in vouched)
    return int(has_false_claim)


if __name__ == "__main__":
    sys.exit(main())
