"""Results as tables and a chart. `python -m benchmarks.page` writes the published ones into the docs again."""

import json
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.problems import PROBLEMS, ROOT, SWEEPS
from benchmarks.race import ALL_CORES, ONE_THREAD, PLAIN, Timing
from benchmarks.samplers import POINTS
from benchmarks.startup import MATCHES, TEAMS

RESULTS = ROOT / "benchmarks" / "published.json"

Race = dict[str, Timing]


def _races(results: dict[str, Any], part: str) -> list[Race]:
    return [{timing.program: timing for timing in map(Timing._make, race)} for race in results[part]]


def _figure(value: float, digits: int = 2) -> str:
    places = digits - 1 - math.floor(math.log10(value))
    return f"{round(value, places):,.{max(places, 0)}f}"


def _time(seconds: float) -> str:
    return f"{_figure(seconds, 3)} s" if seconds >= 1 else f"{_figure(1e3 * seconds, 3)} ms"


def _memory(timing: Timing) -> str:
    return f"{timing.peak_bytes / 1e6:,.0f} MB" if timing.peak_bytes else "unknown"


def _title(race: Race) -> str:
    timing = race[ONE_THREAD]
    return f"{timing.problem.replace('_', ' ')}, {timing.rows:,} {PROBLEMS[timing.problem].unit}"


def _speed(race: Race, program: str) -> float:
    return race[PLAIN].seconds / race[program].seconds


def _rows(races: list[Race]) -> Iterator[tuple[Race, Timing, list[str]]]:
    """Each timing with the cells that every table has."""
    for race in races:
        for place, timing in enumerate(race.values()):
            answer = {None: "the standard", True: "agrees", False: "**differs**"}[timing.agrees]
            yield (
                race,
                timing,
                ["" if place else _title(race), timing.program, answer, _time(timing.seconds), _memory(timing)],
            )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], texts: int) -> str:
    rule = ["---"] * texts + ["--:"] * (len(header) - texts)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _race_table(more: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return _table(["Problem", "Program", "Answer", "Time", "Peak memory", *more], rows, texts=3)


def _against_c(race: Race, timing: Timing) -> str:
    return f"{_figure(_speed(race, timing.program))}×" if PLAIN in race else ""


def _network_row(race: dict[str, Any]) -> list[str]:
    title, ours, theirs = f"{race['network']}, {race['nodes']} nodes", *map(race["seconds"].get, ("Funfer", "pyAgrum"))
    if theirs is None:
        return [title, "", _time(ours), "not installed", ""]
    answers = "agree" if race["agrees"] else "**differ**"
    return [title, answers, _time(ours), _time(theirs), f"{_figure(theirs / ours)}×"]


def _sampler_row(race: dict[str, Any]) -> list[str]:
    title = {"geometric": "recursive geometric", "two_groups": f"mixture, {POINTS} points"}[race["model"]]
    ours, theirs = map(race["rates"].get, ("Funfer", "WebPPL"))
    answers = {None: "not compared", True: "agree", False: "**differ**"}[race["agrees"]]
    against = ["not installed", ""] if theirs is None else [_figure(theirs), f"{_figure(ours / theirs)}×"]
    return [title, f"`{race['engine']}`", answers, _figure(ours), *against]


def _learning_row(row: dict[str, Any]) -> list[str]:
    answer = {None: "", True: "agrees", False: "**differs**"}[row["agrees"]]
    memory = f"{row['peak_bytes'] / 1e6:,.0f} MB" if row["peak_bytes"] else ""
    return [row["job"], answer, _time(row["seconds"]), str(row["passes"] or ""), memory]


def tables(results: dict[str, Any]) -> str:
    parts = [f"Measured on {results['date']}, on {results['hardware']}.", "; ".join(results["software"]) + "."]
    if "speed" in results:
        rows = (
            [*cells, _figure(1e9 * timing.seconds / (timing.rows * SWEEPS), 3), _against_c(race, timing)]
            for race, timing, cells in _rows(_races(results, "speed"))
        )
        parts += ["## Beside plain C", _race_table(["ns per row and sweep", "Speed against C"], rows)]
    if "growth" in results:
        rows = (
            [*cells, f"{timing.peak_bytes / timing.rows:,.0f}" if timing.peak_bytes else "", _against_c(race, timing)]
            for race, timing, cells in _rows(_races(results, "growth"))
        )
        parts += ["## Growth", _race_table(["Peak bytes per row", "Speed against C"], rows)]
    if "peers" in results:
        rows = (
            [*cells, f"{_figure(timing.seconds / race[ONE_THREAD].seconds)}×"]
            for race, timing, cells in _rows(_races(results, "peers"))
        )
        parts += ["## Beside other packages", _race_table(["Time against Funfer's one thread"], rows)]
    if "networks" in results:
        header = ["Network", "Answers", "Funfer", "pyAgrum", "Speed against pyAgrum"]
        parts += ["## Bayesian networks", _table(header, map(_network_row, results["networks"]), texts=2)]
    if "samplers" in results:
        header = ["Model", "Engine", "Answers", "Funfer, samples per second", "WebPPL", "Speed against WebPPL"]
        parts += ["## Samplers", _table(header, map(_sampler_row, results["samplers"]), texts=3)]
    if "learning" in results:
        header = ["Job", "Answer", "Time", "Passes", "Peak memory"]
        parts += ["## Batches and updates", _table(header, map(_learning_row, results["learning"]), texts=2)]
    if "startup" in results:
        processes, calls = results["startup"]["processes"], results["startup"]["calls"]
        yardstick = next(iter(processes.values()))
        rows = ([name, _time(seconds), f"{seconds / yardstick:.1f}×"] for name, seconds in processes.items())
        parts += [
            "## Start-up",
            f"A whole process that rates {TEAMS} teams from a CSV file of {MATCHES:,} matches:",
            _table(["Process", "Time", "Against importing NumPy"], rows, texts=1),
            "One warm `infer` on five matches:",
            _table(["Data given as", "Time"], ([name, _time(seconds)] for name, seconds in calls.items()), texts=1),
        ]
    return "\n\n".join(parts)


def _headline(results: dict[str, Any]) -> str:
    def span(program: str) -> str:
        speeds = [_speed(race, program) for race in _races(results, "speed")]
        return f"{_figure(min(speeds))} to {_figure(max(speeds))}"

    return textwrap.fill(
        f"On four models with large simulated data, Funfer runs at {span(ONE_THREAD)} times the speed of hand-written "
        f"C on one thread, and at {span(ALL_CORES)} times on {results['hardware']}.",
        width=120,
    )


def _draw(races: list[Race], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for offset, (program, colour) in enumerate({PLAIN: "#a0a0a0", ONE_THREAD: "#6baed6", ALL_CORES: "#08519c"}.items()):
        speeds = [_speed(race, program) for race in races]
        bars = axes.barh([4 * place + offset for place in range(len(races))], speeds, 0.9, color=colour, label=program)
        axes.bar_label(bars, [f"{_figure(speed)}×" for speed in speeds], padding=3)
    axes.set_yticks(range(1, 4 * len(races), 4), [_title(race).replace(", ", "\n") for race in races])
    axes.set_xlabel("Speed as a multiple of plain C's (longer is faster)")
    axes.invert_yaxis()
    axes.margins(x=0.08)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def _fill(path: Path, name: str, text: str) -> None:
    between = rf"(?s)(?<=<!-- benchmarks: {name} -->\n).*?(?=<!-- end -->)"
    filled = re.sub(between, lambda _: text + "\n", path.read_text(encoding="utf-8"), count=1)
    path.write_text(filled, encoding="utf-8")


def publish() -> None:
    results, page = json.loads(RESULTS.read_text(encoding="utf-8")), ROOT / "docs" / "performance.md"
    races = _races(results, "speed")
    if not all(PLAIN in race and race[ONE_THREAD].agrees and race[ALL_CORES].agrees for race in races):
        raise SystemExit("nothing is published: the headline needs answers that agree with plain C's")
    _draw(races, ROOT / "docs" / "pictures" / "speed.png")
    _fill(page, "tables", tables(results))
    for path in (page, ROOT / "README.md"):
        _fill(path, "headline", _headline(results))


if __name__ == "__main__":
    publish()
