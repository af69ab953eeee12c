"""Compile models into Python modules, which run without the compiler."""

import argparse
import os
from functools import partial
from pathlib import Path

from funfer.cli.arguments import UsageError
from funfer.cli.console import Status, attempt_each
from funfer.cli.files import check_target
from funfer.runtime.errors import FunferError
from funfer.runtime.files import write_whole
from funfer.runtime.options import ENGINE_NAMES

SUMMARY = "write importable modules"

_EXAMPLES = """\
examples:
  funfer build league.fun -o app/league.py
  funfer build models/*.fun -o app --check
"""


def declare(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a .fun or .bif file")
    parser.add_argument(
        "-o", "--output", metavar="PATH", help="a .py file for one model, or a folder (default: beside each model)"
    )
    parser.add_argument("--check", action="store_true", help="write nothing; fail if a module is missing or stale")
    parser.add_argument(
        "--engine", choices=ENGINE_NAMES, default="auto", metavar="NAME", help="the modules' engine (default: auto)"
    )


def execute(arguments: argparse.Namespace) -> Status:
    from funfer.building.files import not_loaded

    own = not_loaded(list(map(Path, arguments.models)))
    targets = _targets([model for model in arguments.models if Path(model) in own], arguments.output)
    return attempt_each(partial(_build, model, target, arguments) for target, model in targets.items())


def _targets(models: list[str], output: str | None) -> dict[str, str]:
    """The model of each module."""
    from funfer.building.files import module_name

    if output is not None and output.endswith(".py") and not os.path.isdir(output):
        if len(models) > 1:
            raise UsageError(f"-o names one file, `{output}`, for {len(models)} models; name a folder")
        return {output: models[0]}
    if output is not None and not _is_folder(output):
        raise UsageError(f"-o takes a .py file or a folder, not `{output}`")
    targets: dict[str, str] = {}
    for model in models:
        target = os.path.normpath(os.path.join(output or os.path.dirname(model), module_name(model)))
        if os.path.realpath(targets.setdefault(target, model)) != os.path.realpath(model):
            raise UsageError(f"`{targets[target]}` and `{model}` would both be built as `{target}`")
    return targets


def _is_folder(path: str) -> bool:
    return os.path.isdir(path) if os.path.exists(path) else bool(path) and not os.path.splitext(path)[1]


def _build(model: str, target: str, arguments: argparse.Namespace) -> None:
    from funfer.building.files import is_current, refuse_handwritten
    from funfer.building.module import generate

    text = generate(model, arguments.engine)
    if arguments.check:
        if not is_current(target, text):
            state = "stale" if os.path.exists(target) else "missing"
            hint = "run the same command without --check"
            raise FunferError(f"the module of `{model}` is {state}", hint=hint, place=target)
        return
    try:
        os.makedirs(os.path.dirname(target) or os.curdir, exist_ok=True)
    except OSError as error:
        raise FunferError(f"cannot make this file's folder: {error.strerror}", place=target) from None
    check_target(target, arguments.models)
    refuse_handwritten(target)
    write_whole(target, text)
