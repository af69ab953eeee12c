"""Run an engine beside the reference semantics, and compare their answers. Where that has none, a sampler judges."""

import argparse
import dataclasses
import json
import math
from typing import TYPE_CHECKING

from funfer.cli import inference
from funfer.cli.arguments import UsageError
from funfer.cli.console import Status, emit, warn
from funfer.runtime.errors import display_width, printable

if TYPE_CHECKING:
    from funfer.comparison import Verdict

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

    from funfer import comparison
    from funfer.compiled import Compiled
    from funfer.compiler.frontend import read_source

    compiled = Compiled(read_source(arguments.model), options.given, options.prob)
    data = compiled.read(inference.inputs(compiled.inputs, arguments))
    verdict = comparison.verify(compiled, data, options, arguments.within)
    warn(verdict.warnings)
    emit(_json(verdict) if arguments.json else _table(verdict))
    return Status.ANSWERED if verdict.agrees else Status.FAULT


def _table(verdict: "Verdict") -> str:
    engine = "the factor graph" if verdict.engine == verdict.judge == "reference" else verdict.engine
    rows = [("name", "", engine, verdict.judge, "gap", "")]
    for d in verdict.differences:
        mark = "" if d.gap <= verdict.limit else "DIFFERS"
        rows.append(
            (printable(d.name), printable(d.quantity), f"{d.engine:.6g}", f"{d.reference:.6g}", f"{d.gap:.2g}", mark)
        )
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
    lines = [
        "   ".join(cell + " " * (width - display_width(cell)) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]
    judge = {verdict.engine: "itself under another seed", "reference": "the reference"}.get(
        verdict.judge, verdict.judge
    )
    last = f"{engine} {'agrees' if verdict.agrees else 'DISAGREES'} with {judge}; a gap may be {verdict.limit:.2g}"
    claim = f"{engine} calls its own answer {verdict.accuracy}"
    return "\n".join([*lines, "", claim, *map(printable, verdict.passed_over), last, ""])


def _json(verdict: "Verdict") -> str:
    rows = [
        {key: None if value in (math.inf, -math.inf) else value for key, value in dataclasses.asdict(d).items()}
        for d in verdict.differences
    ]
    document = {
        "format": _FORMAT,
        "engine": verdict.engine,
        "judge": verdict.judge,
        "accuracy": verdict.accuracy,
        "accuracy_note": verdict.accuracy_note,
        "agrees": verdict.agrees,
        "limit": verdict.limit,
        "differences": rows,
    }
    return json.dumps(document, allow_nan=False) + "\n"
