"""Infer a model's results from data, and print the posterior."""

import argparse
import os
import warnings
from time import perf_counter
from typing import TYPE_CHECKING

from funfer.cli import inference
from funfer.cli.arguments import UsageError
from funfer.cli.console import Status, emit, warn
from funfer.cli.files import check_target
from funfer.runtime.errors import FunferError
from funfer.runtime.files import write_whole

if TYPE_CHECKING:
    from funfer.runtime.results.report import Report

SUMMARY = "infer, and print the posterior"

_EXAMPLES = """\
examples:
  funfer run league.fun --data league.csv
  funfer run league.fun --data matches=league.csv --set draw_margin=0.3 -o skills.csv --plot skills.png
"""


def declare(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    inference.declare(parser)
    learning = parser.add_argument_group("rows that do not come all at once, for ep and vmp")
    learning.add_argument("--save", metavar="FILE", help="store what was learned")
    learning.add_argument("--resume", metavar="FILE", help="continue from what was stored, with any new rows")
    learning.add_argument("--batch-rows", type=int, metavar="N", help="hold only N rows at a time")
    learning.add_argument("--scheduler", metavar="ADDRESS", help="spread the batches over this Dask cluster")
    output = parser.add_argument_group("output")
    output.add_argument(
        "--result", action="append", dest="results", metavar="NAME", help="work out and report only this; repeats"
    )
    output.add_argument("--json", action="store_true", help="print JSON in place of the table")
    output.add_argument("-o", "--output", metavar="FILE", help="also write every item to a .json or .csv file")
    output.add_argument("--plot", metavar="FILE", help="also draw the results in a .png, .svg or .pdf file")


def execute(arguments: argparse.Namespace) -> Status:
    options = inference.options(arguments)
    _check_targets(arguments)
    _require_libraries(arguments)

    from funfer.compiled import Compiled
    from funfer.compiler.frontend import read_source
    from funfer.runtime.inference import infer

    compiled = Compiled(read_source(arguments.model), options.given, options.prob)
    start = perf_counter()
    given = inference.inputs(compiled.inputs, arguments)
    opening = perf_counter() - start
    report = infer(compiled, given, options.engine or "auto", options)
    report.read_seconds += opening

    warn(report.warnings)
    try:
        _write_results(arguments, report)
    except (FunferError, BrokenPipeError):
        if arguments.save is not None:
            warn([f"`{arguments.save}` is left as it was, so that this run can be repeated"])
        raise
    report.commit()
    return Status.ANSWERED


def _write_results(arguments: argparse.Namespace, report: "Report") -> None:
    from funfer.runtime.results.as_csv import as_csv
    from funfer.runtime.results.as_json import as_json
    from funfer.runtime.results.as_table import as_table

    target = arguments.output
    try:
        if target is not None:
            write_whole(target, as_csv(report) if _suffix(target) == ".csv" else as_json(report))
        if arguments.plot is not None:
            _plot(arguments.plot, report)
    finally:
        # A file that cannot be written must not cost the user the answer, nor a closed pipe the file.
        emit(as_json(report) if arguments.json else as_table(report) + "\n")


def _require_libraries(arguments: argparse.Namespace) -> None:
    from funfer.runtime.results.extras import require

    try:
        if arguments.plot is not None:
            require("matplotlib", "--plot")
        if arguments.scheduler is not None:
            require("distributed", "--scheduler")
    except ModuleNotFoundError as error:
        raise FunferError(str(error)) from None


def _check_targets(arguments: argparse.Namespace) -> None:
    if arguments.output is not None and _suffix(arguments.output) not in (".json", ".csv"):
        raise UsageError(f"-o writes a .json or a .csv file, not `{arguments.output}`")
    if arguments.plot is not None and _suffix(arguments.plot) not in (".png", ".svg", ".pdf"):
        raise UsageError(f"--plot writes a .png, .svg or .pdf file, not `{arguments.plot}`")
    inputs = [arguments.model, *arguments.data, *(text.partition("=")[2] for text in arguments.data)]
    for target in filter(None, [arguments.output, arguments.plot]):
        check_target(target, [*inputs, *filter(None, [arguments.resume])])
        if arguments.save is not None and os.path.realpath(target) == os.path.realpath(arguments.save):
            raise UsageError(f"--save and another output both name `{target}`")
    if arguments.save is not None:
        check_target(arguments.save, inputs)


def _plot(path: str, report: "Report") -> None:
    from funfer.runtime.results.plots import picture

    with warnings.catch_warnings(record=True, action="always") as caught:
        content = picture(list(report.results()), _suffix(path)[1:])
    write_whole(path, content)
    # An SVG file holds text, which its viewer draws with its own fonts.
    if _suffix(path) != ".svg" and any("missing from" in str(warning.message) for warning in caught):
        warn(["no installed font has all the labels' characters; a .svg file keeps them as text"])


def _suffix(path: str) -> str:
    return os.path.splitext(path)[1].lower()
