"""Print a model as one stage of the compiler sees it. It needs no data."""

import argparse

from funfer.cli.console import Status, UsageError, declare_questions, emit
from funfer.cli.files import check_target, write_whole

SUMMARY = "print a stage of the compiler as text"

_COMPILER_STAGES = {
    "anf": "typed A-normal form",
    "imp": "first-order code, with every function inlined",
    "graph": "the factor graph",
}
_BACKEND_STAGES = {
    "schedule": "the sites that message passing updates, in order",
    "llvm": "the LLVM IR of the sweeps",
    "asm": "their machine code for this processor",
}


def declare(parser: argparse.ArgumentParser) -> None:
    stages = _COMPILER_STAGES | _BACKEND_STAGES
    parser.epilog = "stages:\n" + "".join(f"  {name:10}{meaning}\n" for name, meaning in stages.items())
    parser.add_argument("model", metavar="MODEL", help="a .fun file")
    parser.add_argument("--stage", required=True, choices=list(stages), metavar="STAGE", help="one of those below")
    parser.add_argument("-o", "--output", metavar="FILE", help="write the text to this file")
    declare_questions(parser)


def execute(arguments: argparse.Namespace) -> Status:
    target = arguments.output
    if target is not None:
        if target.lower().endswith((".dot", ".svg")):
            raise UsageError(f"this version of Funfer shows stages as text only, so it cannot write `{target}`")
        check_target(target, [arguments.model])

    from funfer.compiled import Compiled
    from funfer.compiler.front import read_source

    stages = Compiled(read_source(arguments.model), arguments.given, arguments.prob).stages
    if arguments.stage in _COMPILER_STAGES:
        text = stages.show(arguments.stage)
    else:
        from funfer.backends import messages

        text = messages.show(stages, arguments.stage)
    text = text.rstrip("\n") + "\n"
    if target is None:
        emit(text)
    else:
        write_whole(target, text)
    return Status.ANSWERED
