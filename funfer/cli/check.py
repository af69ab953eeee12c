"""Check models, and print their types and which engines can run them. It needs no data."""

import argparse
from functools import partial

from funfer.cli.arguments import declare_questions
from funfer.cli.console import Status, attempt_each, emit

SUMMARY = "print a model's types, and which engines can run it"


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a .fun or .bif file")
    declare_questions(parser)


def execute(arguments: argparse.Namespace) -> Status:
    return attempt_each(partial(_check, model, arguments) for model in arguments.models)


def _check(model: str, arguments: argparse.Namespace) -> None:
    from funfer.compiled import Compiled
    from funfer.compiler.frontend import read_source
    from funfer.outline import outline

    emit(outline(Compiled(read_source(model), arguments.given, arguments.prob)))
