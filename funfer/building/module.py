"""The text of a generated module."""

import math
import os
from collections.abc import Iterator, Mapping

from funfer import outline
from funfer.backends.engines.catalogue import needed_ir
from funfer.building.literals import INDENT, block, is_name, literal, name_like, quoted
from funfer.compiled import Compiled
from funfer.compiler.frontend import read_source
from funfer.runtime import fingerprint, schema
from funfer.runtime.errors import printable
from funfer.runtime.generated import FORMAT, Stored
from funfer.runtime.ladder.rungs import RUNGS
from funfer.runtime.payload import flatten
from funfer.runtime.posterior import Posterior, hides_result
from funfer.runtime.program import EP_BY_CASES

MARK = "# Written by `funfer build`. Change the model and build again, rather than edit this."

_TEMPLATE = '''\
{mark}
# ruff: noqa: A002, E501, E741, N803, N815, RUF001, RUF002, RUF100
# fmt: off
"""The Fun model `{title}`, compiled. `infer` runs it on any data."""

from __future__ import annotations

import os as _os
{typing}
import funfer as _funfer
from funfer.runtime.generated import restore as _restore

__all__ = ["SOURCE", "Posterior", "infer", "resume"]

SOURCE = {source}


{classes}


def infer(
    *,
{parameters}    options: _funfer.Options | None = None,
) -> Posterior:
    """Infer the posterior of the model's results.

    Args:
{arguments}        options: How to infer.

    Raises:
        funfer.DataError: The data does not fit the model.
        funfer.InferenceError: There is no answer for this data.
    """
    return _MODEL(
        Posterior,
        {inputs},
        options,
    )


def resume(
    _path: str | _os.PathLike[str],
    /,
    *,
{optional}    options: _funfer.Options | None = None,
) -> Posterior:
    """Continue from the posterior that was saved in a file, with any new rows.

    The other arguments are those of `infer`. An input that is left out is remembered, or has no rows.
    """
    return _MODEL(
        Posterior,
        {inputs},
        options,
        _path,
    )


# The rest is for Funfer alone. One whose kernel interface differs compiles SOURCE.
_PAYLOAD: object = {payload}

_MODEL = _restore(
    {format},
    name={name},
    source=SOURCE,
    engine={engine},
    interface={interface},
    payload=_PAYLOAD,
)
'''
_USED_BY_INFER = ("options", "Posterior", "_MODEL", "_path")
_ANNOTATIONS = {"bool": "bool", "int": "int", "real": "float"}
_FORMS = "A data frame, a dict of columns, a list of rows or a file's path."


def generate(path: str | os.PathLike[str], engine: str = "auto") -> str:
    """The module for the model in that file. It depends on the file's name and text, and not on its folder."""
    source = read_source(path)
    compiled = Compiled(source)
    stored = _stored(compiled, engine)
    name = os.path.basename(source.name)
    parameters = _parameters(compiled.inputs)
    results = dict(outline.result_types(compiled.program))
    classes = list(_classes("Posterior", "_funfer.Posterior", results, set()))
    signature = [_parameter(parameters[declared.name], declared) for declared in compiled.inputs]
    return _TEMPLATE.format(
        mark=MARK,
        title=block(printable(name)),
        typing="import typing as _typing\n" if len(classes) > 1 else "",
        source=literal(source.text),
        classes="\n\n\n".join(classes),
        parameters="".join(f"{INDENT}{parameter},\n" for parameter in signature),
        optional="".join(f"{INDENT}{parameter}: object = ...,\n" for parameter in parameters.values()),
        arguments="".join(_arguments(compiled, parameters)),
        inputs="{" + ", ".join(f"{quoted(name)}: {parameter}" for name, parameter in parameters.items()) + "}",
        payload=literal(flatten(stored, source)),
        format=FORMAT,
        name=quoted(name),
        engine=quoted(engine),
        interface=literal(fingerprint.interface()),
    )


def _stored(compiled: Compiled, engine: str) -> Stored:
    """For `auto` it holds every rung, since the data decides how far a call climbs."""
    if engine != "auto":
        compiled.runner(engine)  # raises its refusal
    engines = {name: compiled.assess(name) for name in ((*RUNGS, EP_BY_CASES) if engine == "auto" else [engine])}
    plans = [fitness.plan for fitness in engines.values() if fitness.plan]
    kernels = {name: ir for plan in plans for name, ir in needed_ir(plan).items()}
    return Stored(compiled.declarations, engines, kernels)


def _parameters(inputs: tuple[schema.Input, ...]) -> dict[str, str]:
    """Each input's keyword. Those that need no other name come first, so that none loses its own."""
    taken = {declared.name for declared in inputs if is_name(declared.name)} | set(_USED_BY_INFER)
    parameters = {}
    for name in (declared.name for declared in inputs):
        parameters[name] = name if is_name(name) and name not in _USED_BY_INFER else name_like(name, taken)
        taken.add(parameters[name])
    return parameters


def _parameter(name: str, declared: schema.Input) -> str:
    annotation, default = _annotation(declared.type), declared.default
    if not declared.has_default:
        return f"{name}: {annotation}"
    if annotation == "object" or (isinstance(default, float) and not math.isfinite(default)):
        return f"{name}: object = ..."
    return f"{name}: {annotation} = {quoted(default) if isinstance(default, str) else repr(default)}"


def _annotation(type: schema.Type) -> str:
    """Tables and arrays come in too many forms for a type to name, some from libraries that may not be installed."""
    match type:
        case schema.Scalar(name) if name in _ANNOTATIONS:
            return _ANNOTATIONS[name]
        case schema.Index(order="date"):
            return "object"
        case schema.Index(_, cases):
            return "str" if cases else "str | int"
        case schema.Choice("option", (_, (_, schema.Scalar() | schema.Index() as item))):
            return "object" if _annotation(item) == "object" else f"{_annotation(item)} | None"
    return "object"


def _arguments(compiled: Compiled, parameters: Mapping[str, str]) -> Iterator[str]:
    for declared in compiled.program.declared_inputs:
        type = declared.declaration.type
        yield f"{INDENT * 2}{parameters[declared.declaration.name]}: {_code(outline.declaration(declared))}\n"
        if isinstance(type, schema.Array) and isinstance(type.item, schema.Record):
            yield f"{INDENT * 3}{_FORMS}\n"


def _classes(name: str, base: str, results: Mapping[str, str], taken: set[str]) -> Iterator[str]:
    """A class with an attribute for each result, after one for each record among them. `results` gives their types."""
    groups: dict[str, dict[str, str]] = {}
    for result, type in results.items():
        head, _, rest = result.partition(".")
        groups.setdefault(head, {})[rest] = type
    is_root = name == "Posterior"
    attributes, others = [], []
    for head, parts in groups.items():
        if not is_name(head) or head.startswith("_") or (is_root and hides_result(head)):
            others += [f"{head}.{rest}" if rest else head for rest in parts]
            continue
        # A result such as `accuracy` takes the place of an attribute that has another type.
        override = "  # type: ignore[assignment]" if is_root and hasattr(Posterior, head) else ""
        if "" in parts:
            attributes.append(f'{INDENT}{head}: _funfer.Marginal{override}\n{INDENT}"""{_code(parts[""])}"""')
        else:
            inner = name_like(f"_{head.title().replace('_', '')}Results", taken)
            taken.add(inner)
            yield from _classes(inner, "_typing.Protocol", parts, taken)
            attributes.append(f"{INDENT}{head}: {inner}{override}")
    summary = "The marginal of each result, and how far to trust them." if is_root else "The parts of one result."
    if others:
        listed = "".join(f"{INDENT * 2}{_code(f'[{other!r}]')}\n" for other in others)
        summary += f"\n\n{INDENT}These are reached with brackets:\n{listed}{INDENT}"
    last = "__slots__ = ()" if is_root else "def __getitem__(self, name: str | int) -> _typing.Any: ..."
    yield "\n\n".join([f'class {name}({base}):\n{INDENT}"""{summary}"""', *attributes, INDENT + last])


def _code(text: str) -> str:
    return block(f"`{printable(text)}`")
