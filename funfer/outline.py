"""What `funfer check` says of a model: its inputs, its results and the engines that can run it."""

import json
import textwrap
from collections.abc import Iterator

from funfer import engines
from funfer.compiled import Compiled
from funfer.compiler.ir import anf, types
from funfer.compiler.ir.anf_text import show_index, show_type
from funfer.compiler.pipeline import Stages
from funfer.runtime.errors import printable
from funfer.runtime.ladder.rungs import FITS, MERITS, rungs


def outline(compiled: Compiled) -> str:
    stages = compiled.stages
    lines = [
        stages.anf.source.name,
        *(f"  {line}" for line in (*_types(stages.anf), *_verdicts(stages), *_ladder(compiled))),
    ]
    return "".join(f"{printable(line)}\n" for line in lines)


def _types(program: anf.Program) -> Iterator[str]:
    for index in program.indexes:
        if index.cases is None:
            yield show_index(index)
    yield from map(declaration, program.declared_inputs)
    for name, type in result_types(program):
        yield f"result {name} : {type}"


def declaration(declared: anf.Input) -> str:
    line = f"data {declared.declaration.name} : {show_type(declared.variable.type)}"
    if declared.declaration.has_default:
        default = json.dumps(declared.declaration.default, ensure_ascii=False)
        line += f" = {textwrap.shorten(default, 60, placeholder=' ...')}"
    return line


def result_types(program: anf.Program) -> Iterator[tuple[str, str]]:
    for result in program.results:
        type, axes = program.shape(result)
        for index in reversed(axes):
            type = types.Array(type, index)
        yield result.name, show_type(type)


def _verdicts(stages: Stages) -> Iterator[str]:
    for engine in engines.ENGINES:
        refusal = engine.refusal(stages)
        if refusal is None:
            yield f"engine {engine.name} can run it"
        else:
            where = f"{refusal.span}: " if refusal.span else ""
            yield f"engine {engine.name} cannot: {where}{refusal.message}"


def _ladder(compiled: Compiled) -> Iterator[str]:
    first, *later = rungs(compiled)
    yield f"auto chooses {first} because {MERITS[first]}"
    if stand_ins := [engine for engine in later if engine in FITS]:
        yield f"if the data is beyond {first}, auto tries {', then '.join(stand_ins)}"
    if checks := [engine for engine in later if engine not in FITS]:
        yield f"until an answer is exact or checked, auto goes on to {', then '.join(checks)}"
