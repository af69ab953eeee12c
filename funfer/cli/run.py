"""Infer a model's results from data, and print the posterior."""

import argparse
import dataclasses
import os
import sys
from time import perf_counter

from funfer.cli.console import Status, UsageError, complain, declare_questions, emit, interruptible
from funfer.cli.files import check_target, write_whole
from funfer.runtime.errors import printable
from funfer.runtime.options import ENGINE_NAMES, GAUSSIANS, Options

SUMMARY = "infer, and print the posterior"

_EXAMPLES = """\
examples:
  funfer run league.fun --data league.csv
  funfer run league.fun --data matches=league.csv --set draw_margin=0.3 -o skills.csv
"""

_NUMBERS = (
    ("--tolerance", float, "X", "stop within about X sds of the fixed point (default 1e-4); 0 runs every sweep"),
    ("--max-sweeps", int, "N", "stop after N sweeps, converged or not"),
    ("--restarts", int, "N", "how many starting points to try, for an engine that restarts"),
    ("--samples", int, "N", "how many samples to draw, for an engine that samples"),
    ("--seed", int, "N", "the seed of all random choices (default 0)"),
    ("--threads", int, "N", "use at most N threads (default: the cores that the process may use)"),
)


def declare(parser: argparse.ArgumentParser) -> None:
    parser.usage, parser.epilog = "%(prog)s MODEL [inputs] [options]", _EXAMPLES
    parser.add_argument("model", metavar="MODEL", help="a .fun file")

    inputs = parser.add_argument_group("inputs; both repeat")
    inputs.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="[NAME=]FILE",
        help="one input from .csv, .tsv, .json, .jsonl, .npy or .parquet, also gzipped; - is standard input. "
        "Without NAME: the model's one table, or a .json object or .npz with one entry per input",
    )
    inputs.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="one input as JSON text")
    declare_questions(parser)

    inference = parser.add_argument_group("inference")
    inference.add_argument(
        "--engine", choices=ENGINE_NAMES, metavar="NAME", help="default: auto; `funfer check MODEL` lists the engines"
    )
    inference.add_argument("--gaussians", choices=GAUSSIANS, help="whether to keep covariances (default: auto)")
    for flag, kind, metavar, meaning in _NUMBERS:
        inference.add_argument(flag, type=kind, metavar=metavar, help=meaning)

    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON in place of the table")
    output.add_argument("-o", "--output", metavar="FILE", help="also write every item to a .json or .csv file")


def execute(arguments: argparse.Namespace) -> Status:
    options = _options(arguments)
    target = arguments.output
    if target is not None:
        if _suffix(target) not in (".json", ".csv"):
            raise UsageError(f"-o writes a .json or a .csv file, not `{target}`")
        check_target(target, [arguments.model, *arguments.data, *(text.partition("=")[2] for text in arguments.data)])

    from funfer.compiled import Compiled
    from funfer.compiler.front import read_source
    from funfer.runtime import data
    from funfer.runtime.results.as_csv import as_csv
    from funfer.runtime.results.as_json import as_json
    from funfer.runtime.results.as_table import as_table

    compiled = Compiled(read_source(arguments.model), options.given, options.prob)
    start = perf_counter()
    try:
        given = data.from_arguments(compiled.inputs, arguments.data, arguments.set)
    except data.UsageError as error:
        raise UsageError("; ".join(filter(None, [error.message, error.hint]))) from None
    opening = perf_counter() - start
    with interruptible():
        report = compiled.infer(given, options.engine or "auto", options)
    report.read_seconds += opening

    for warning in report.warnings:
        complain(printable(f"warning: {warning}"))
    try:
        if target is not None:
            write_whole(target, as_csv(report) if _suffix(target) == ".csv" else as_json(report))
    finally:
        # A file that cannot be written must not cost the user the answer, nor a closed pipe the file.
        emit(as_json(report) if arguments.json else as_table(report) + "\n")
    return Status.ANSWERED


def _options(arguments: argparse.Namespace) -> Options:
    chosen = {field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Options)}
    chosen["progress"] = sys.stderr is not None and sys.stderr.isatty()
    try:
        return Options(**{name: value for name, value in chosen.items() if value is not None})
    except ValueError as error:
        field, _, fault = str(error).partition(" ")
        raise UsageError(f"--{field.replace('_', '-')} {fault}") from None


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()
