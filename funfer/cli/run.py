"""Infer a model's results from data, and print the posterior."""

import argparse
import os
from time import perf_counter

from funfer.cli import inference
from funfer.cli.console import Status, UsageError, complain, emit, interruptible
from funfer.cli.files import check_target, write_whole
from funfer.runtime.errors import printable

SUMMARY = "infer, and print the posterior"

_EXAMPLES = """\
examples:
  funfer run league.fun --data league.csv
  funfer run league.fun --data matches=league.csv --set draw_margin=0.3 -o skills.csv
"""


def declare(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    inference.declare(parser)
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON in place of the table")
    output.add_argument("-o", "--output", metavar="FILE", help="also write every item to a .json or .csv file")


def execute(arguments: argparse.Namespace) -> Status:
    options = inference.options(arguments)
    target = arguments.output
    if target is not None:
        if _suffix(target) not in (".json", ".csv"):
            raise UsageError(f"-o writes a .json or a .csv file, not `{target}`")
        check_target(target, [arguments.model, *arguments.data, *(text.partition("=")[2] for text in arguments.data)])

    from funfer.compiled import Compiled
    from funfer.compiler.front import read_source
    from funfer.runtime.results.as_csv import as_csv
    from funfer.runtime.results.as_json import as_json
    from funfer.runtime.results.as_table import as_table

    compiled = Compiled(read_source(arguments.model), options.given, options.prob)
    start = perf_counter()
    given = inference.inputs(compiled.inputs, arguments)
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


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()
