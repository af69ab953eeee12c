"""Check models, and print their types and which engines can run them. It needs no data."""

import argparse

from funfer.cli.console import Status, complain, declare_questions, emit, status_of
from funfer.runtime.errors import FunferError

SUMMARY = "print a model's types, and which engines can run it"


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a .fun or .bif file")
    declare_questions(parser)


def execute(arguments: argparse.Namespace) -> Status:
    from funfer.compiled import Compiled
    from funfer.compiler.front import read_source
    from funfer.outline import outline

    status = Status.ANSWERED
    for path in arguments.models:
        try:
            text = outline(Compiled(read_source(path), arguments.given, arguments.prob).stages)
        except FunferError as error:
            complain(str(error))
            status = max(status, status_of(error))
        else:
            emit(text)
    return status
