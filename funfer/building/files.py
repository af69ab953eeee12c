"""Which models a build finds, and where their modules go."""

import codecs
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from funfer.building.literals import is_name, name_like
from funfer.building.module import MARK, generate
from funfer.compiler.frontend.source import loaded_files
from funfer.runtime.errors import FunferError
from funfer.runtime.files import write_whole


def module_name(model: str | os.PathLike[str]) -> str:
    """`two_coins.py` for `two-coins.fun`, so that `import` can name it."""
    path = Path(model)
    stem = (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem
    return f"{stem if is_name(stem) else name_like(stem, ())}.py"


def refuse_handwritten(target: str | os.PathLike[str]) -> None:
    """A module that `funfer build` did not write is somebody's work. A licence may have been put above the mark."""
    try:
        if not os.path.isfile(target):
            return
        with open(target, "rb") as file:
            head = file.read(8192).removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise FunferError(f"cannot read this file: {error.strerror}", place=os.fspath(target)) from None
    if head.strip() and not any(line.startswith(MARK.partition(".")[0].encode()) for line in head.splitlines()):
        message = "this file was not written by `funfer build`, so it is not replaced"
        raise FunferError(message, hint="remove it, or give the module another name", place=os.fspath(target))


def is_current(target: str, text: str) -> bool:
    """Line ends and a byte-order mark do not count, since Git or an editor may have changed them."""
    try:
        return os.path.isfile(target) and Path(target).read_text("utf-8-sig") == text
    except (OSError, UnicodeDecodeError):
        return False


def build_into(model: Path, target: Path) -> None:
    """For a build tool, which puts the module in a folder of its own."""
    refuse_handwritten(model.with_name(module_name(model)))
    text = generate(model)
    target.parent.mkdir(parents=True, exist_ok=True)
    write_whole(str(target), text)


def loaded_by(models: Iterable[Path]) -> list[Path]:
    """A model with a fault counts as loading nothing, and is refused when it is built."""
    found = []
    for model in models:
        with suppress(FunferError):
            found += [Path(os.path.normpath(file)) for file in loaded_files(model)]
    return found


def not_loaded(models: list[Path]) -> list[Path]:
    """A file that another of them loads is no model of its own."""
    loaded = {os.path.realpath(file) for file in loaded_by(models)}
    return [model for model in models if os.path.realpath(model) not in loaded]


def modules_of(models: list[Path]) -> Iterator[tuple[Path, Path]]:
    """Each model with the module beside it."""
    owners: dict[Path, Path] = {}
    for model in sorted(not_loaded(models)):
        module = model.with_name(module_name(model))
        if owners.setdefault(module, model) != model:
            raise FunferError(f"this model and `{owners[module]}` would both be `{module.name}`", place=str(model))
        yield model, module
