"""The arguments of the commands that infer: a model, its inputs and the options."""

import argparse
import dataclasses
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from funfer.cli.arguments import UsageError, declare_questions
from funfer.runtime.options import EFFORTS, ENGINE_NAMES, GAUSSIANS, Options

if TYPE_CHECKING:
    from funfer.runtime import schema

_NUMBERS = (
    ("--tolerance", float, "X", "stop within about X sds of the fixed point (default 1e-4); 0 runs every sweep"),
    ("--max-sweeps", int, "N", "stop after N sweeps, converged or not"),
    ("--restarts", int, "N", "how many starting points to try, for an engine that restarts"),
    ("--samples", int, "N", "how many samples to draw, for an engine that samples"),
    ("--chains", int, "N", "how many chains `nuts` runs (default 4)"),
    ("--max-steps", int, "N", "give up on a general program after N calls and repeats"),
    ("--max-depth", int, "N", "give up on a general program whose calls nest N deep (default 1,000,000)"),
    ("--seed", int, "N", "the seed of all random choices (default 0)"),
    ("--threads", int, "N", "use at most N threads (default: the cores that the process may use)"),
)


def declare(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL [inputs] [options]"
    parser.add_argument("model", metavar="MODEL", help="a .fun or .bif file")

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
    inference.add_argument(
        "--effort",
        choices=EFFORTS,
        help="the work that auto may spend on checking or bettering its first answer: "
        "none, about ten seconds (normal, the default) or about ten minutes",
    )
    inference.add_argument("--gaussians", choices=GAUSSIANS, help="whether to keep covariances (default: auto)")
    for flag, kind, metavar, meaning in _NUMBERS:
        inference.add_argument(flag, type=kind, metavar=metavar, help=meaning)


def options(arguments: argparse.Namespace) -> Options:
    chosen = {field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Options)}
    chosen["progress"] = sys.stderr is not None and sys.stderr.isatty()
    try:
        return Options(**{name: value for name, value in chosen.items() if value is not None})
    except ValueError as error:
        field, _, fault = str(error).partition(" ")
        raise UsageError(f"--{field.replace('_', '-')} {fault}") from None


def inputs(declared: Sequence["schema.Input"], arguments: argparse.Namespace) -> Mapping[str, object]:
    from funfer.runtime.data import arguments as given

    try:
        return given.from_arguments(declared, arguments.data, arguments.set)
    except given.ArgumentError as error:
        raise UsageError("; ".join(filter(None, [error.message, error.hint]))) from None
