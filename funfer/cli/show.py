"""Print a model as one stage of the compiler sees it. It needs no data."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from funfer.cli.arguments import UsageError, declare_questions
from funfer.cli.console import Status, emit
from funfer.cli.files import check_target
from funfer.runtime.errors import InferenceError
from funfer.runtime.files import write_whole

if TYPE_CHECKING:
    from funfer.compiler.pipeline import Stages

SUMMARY = "print a stage of the compiler, or draw the factor graph"

_COMPILER_STAGES = {
    "anf": "typed A-normal form",
    "imp": "first-order code, with every function inlined",
    "graph": "the factor graph",
}
_BACKEND_STAGES = {
    "schedule": "the sites that message passing updates, in order",
    "llvm": "the LLVM IR of the sweeps, or of the samplers",
    "asm": "their machine code for this processor",
}


def declare(parser: argparse.ArgumentParser) -> None:
    stages = _COMPILER_STAGES | _BACKEND_STAGES
    parser.epilog = "stages:\n" + "".join(f"  {name:10}{meaning}\n" for name, meaning in stages.items())
    parser.add_argument("model", metavar="MODEL", help="a .fun or .bif file")
    parser.add_argument("--stage", required=True, choices=list(stages), metavar="STAGE", help="one of those below")
    parser.add_argument("-o", "--output", metavar="FILE", help="write to this file; .svg or .dot draws the graph")
    declare_questions(parser)


def execute(arguments: argparse.Namespace) -> Status:
    target = arguments.output
    is_drawing = target is not None and target.lower().endswith((".dot", ".svg"))
    if is_drawing and arguments.stage != "graph":
        raise UsageError(f"only `--stage graph` can be drawn as `{target}`; the other stages are text")
    if target is not None:
        if target.lower().endswith((".png", ".pdf", ".jpg", ".jpeg")):
            raise UsageError(f"cannot write `{target}`: a drawing is a `.svg` or a `.dot` file")
        check_target(target, [arguments.model])

    from funfer.compiled import Compiled
    from funfer.compiler.frontend import read_source

    stages = Compiled(read_source(arguments.model), arguments.given, arguments.prob).stages
    if is_drawing:
        text = _drawing(stages, target)
    elif arguments.stage in _COMPILER_STAGES:
        text = stages.show(arguments.stage)
    else:
        text = _native(stages, arguments.stage)
    text = text.rstrip("\n") + "\n"
    if target is None:
        emit(text)
    else:
        write_whole(target, text)
    return Status.ANSWERED


def _native(stages: Stages, stage: str) -> str:
    """That of message passing, or of the samplers if that cannot run the model."""
    from funfer.backends.engines import ep
    from funfer.backends.sampling.driver import Native
    from funfer.runtime import jit

    try:
        return ep.show(stages, stage)
    except InferenceError:
        if stage == "schedule":
            raise
    _, ir = Native(stages.anf_for("samplers")).written
    return ir if stage == "llvm" else jit.assembly(ir)


def _drawing(stages: Stages, target: str) -> str:
    """It shows the graph before fusion, whose factors are still the ones that the user wrote."""
    from funfer.cli.graphviz import to_svg
    from funfer.compiler.drawing.dot import to_dot
    from funfer.compiler.drawing.figure import sketch
    from funfer.compiler.pipeline import PRUNE

    figure = sketch(stages.graph_after((PRUNE,)))
    dot = to_dot(figure)
    return dot if target.lower().endswith(".dot") else to_svg(dot, len(figure.shapes))
