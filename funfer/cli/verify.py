"""Run an engine beside the reference semantics, and compare their answers. The reference suits small data only."""

import argparse
import dataclasses
import json
import math
from typing import TYPE_CHECKING

from funfer.cli import inference
from funfer.cli.console import Status, UsageError, complain, emit
from funfer.runtime.errors import FunferError, InferenceError, display_width, printable

if TYPE_CHECKING:
    from funfer.comparison import Difference
    from funfer.runtime.results.report import Report

SUMMARY = "compare an engine with the reference semantics"

_FORMAT = 1


def declare(parser: argparse.ArgumentParser) -> None:
    inference.declare(parser)
    verdict = parser.add_argument_group("verdict")
    verdict.add_argument(
        "--within", type=float, metavar="X", help="allow X sds beyond sampling error (default 0.1, less if exact)"
    )
    verdict.add_argument("--json", action="store_true", help="print JSON in place of the table")


def execute(arguments: argparse.Namespace) -> Status:
    options = inference.options(arguments)
    if arguments.within is not None and not 0 <= arguments.within < math.inf:
        raise UsageError(f"--within must be finite and at least 0, not {arguments.within}")

    from funfer import comparison, engines
    from funfer.backends import reference
    from funfer.compiled import Compiled
    from funfer.compiler.front import read_source
    from funfer.runtime.results.report import Report

    compiled = Compiled(read_source(arguments.model), options.given, options.prob)
    data = compiled.read(inference.inputs(compiled.inputs, arguments))
    answer = engines.choose(compiled.stages, options.engine or "auto").runner.run(data, options)
    if answer.engine == "reference":
        truth, answer = answer, reference.run_graph(compiled.stages.graph, data, options)
    else:
        try:
            truth = reference.run_fun(compiled.program, data, options)
        except reference.Impossible as error:
            raise FunferError(f"{answer.engine} gave an answer, but {error.message}", error.span) from None
    if not truth.converged:
        raise InferenceError(f"the reference cannot judge this run: {truth.warnings[0]}")

    report = Report(answer, data.members, data.warnings)
    for warning in report.warnings:
        complain(printable(f"warning: {warning}"))
    differences = list(comparison.differences(report, Report(truth, data.members)))
    limit = comparison.limit(answer, truth, options, arguments.within)
    agrees = all(difference.gap <= limit for difference in differences)
    emit(_json(report, differences, limit, agrees) if arguments.json else _table(report, differences, limit, agrees))
    return Status.ANSWERED if agrees else Status.FAULT


def _table(report: "Report", differences: list["Difference"], limit: float, agrees: bool) -> str:
    engine = "the factor graph" if report.answer.engine == "reference" else report.answer.engine
    rows = [("name", "", engine, "reference", "gap", "")]
    for d in differences:
        mark = "" if d.gap <= limit else "DIFFERS"
        rows.append(
            (printable(d.name), printable(d.quantity), f"{d.engine:.6g}", f"{d.reference:.6g}", f"{d.gap:.2g}", mark)
        )
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
    lines = [
        "   ".join(cell + " " * (width - display_width(cell)) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]
    verdict = f"{engine} {'agrees' if agrees else 'DISAGREES'} with the reference; a gap may be {limit:.2g}"
    return "\n".join([*lines, "", verdict, ""])


def _json(report: "Report", differences: list["Difference"], limit: float, agrees: bool) -> str:
    rows = [
        {key: None if value in (math.inf, -math.inf) else value for key, value in dataclasses.asdict(d).items()}
        for d in differences
    ]
    document = {
        "format": _FORMAT,
        "engine": report.answer.engine,
        "agrees": agrees,
        "limit": limit,
        "differences": rows,
    }
    return json.dumps(document, allow_nan=False) + "\n"
