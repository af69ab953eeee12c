"""The names of a model's results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from funfer.compiler.frontend import syntax as s
from funfer.compiler.frontend.ground import Grounding
from funfer.compiler.frontend.scope import Typing, Variable
from funfer.compiler.frontend.type_errors import describe
from funfer.compiler.frontend.unify import Known, Term, head, resolve
from funfer.compiler.ir import anf
from funfer.runtime.errors import CompileError, Span


@dataclass(frozen=True)
class ResultRoot:
    """A part of the model's value whose name has no dot."""

    name: str
    path: tuple[int, ...]
    term: Term
    span: Span


def roots(value: s.Expression, typing: Typing) -> list[ResultRoot]:
    """In the order written. A name that is taken already gets a prime."""
    value = s.last(value)
    term = resolve(typing.terms[value])
    if head(term) == "record":
        spans = {name.text: field.span for name, field in value.fields} if isinstance(value, s.Record) else {}
        if isinstance(value, s.Network):
            spans = dict(node.name for node in value.nodes)
        found = [ResultRoot(name, (n,), part, spans.get(name, value.span)) for name, n, part in _components(term)]
    elif isinstance(value, s.Tuple):
        found = list(_written(value, "value", (), typing, set()))
    elif head(term) == "tuple" and not _variable_name(value, typing):
        found = [ResultRoot(f"value{name}", (n,), part, value.span) for name, n, part in _components(term)]
    else:
        found = [ResultRoot(_variable_name(value, typing) or "value", (), term, value.span)]
    distinct: dict[str, ResultRoot] = {}
    for root in found:
        name = root.name
        while name in distinct:
            name += "'"
        distinct[name] = replace(root, name=name)
    return list(distinct.values())


def _variable_name(node: s.Expression, typing: Typing) -> str | None:
    """A case or a built-in is no variable, unless a `let` has renamed it."""
    if not isinstance(node, s.Name):
        return None
    meaning = typing.meanings[node]
    return node.name if isinstance(meaning, Variable) or meaning.name != node.name else None


def _written(
    node: s.Tuple, prefix: str, path: tuple[int, ...], typing: Typing, taken: set[str]
) -> Iterator[ResultRoot]:
    for position, item in enumerate(map(s.last, node.items)):
        name, numbered = _variable_name(item, typing), f"{prefix}{position + 1}"
        if isinstance(item, s.Tuple) and any(_variable_name(s.last(part), typing) for part in item.items):
            yield from _written(item, f"{numbered}.", (*path, position), typing, taken)
            continue
        name = name if name and name not in taken else numbered
        taken.add(name)
        yield ResultRoot(name, (*path, position), typing.terms[item], item.span)


def _components(term: Term) -> list[tuple[str, int, Term]]:
    """Each part's name, position in the ANF's type, and term."""
    assert isinstance(term, Known)
    if term.head == "tuple":
        return [(str(n + 1), n, part) for n, part in enumerate(term.arguments)]
    positions = {name: n for n, name in enumerate(sorted(term.positions))}
    return [(name, positions[name], term.arguments[n]) for name, n in term.positions.items()]


def leaves(all_roots: Sequence[ResultRoot], ground: Grounding) -> list[anf.Result]:
    results: dict[str, anf.Result] = {}
    for root in all_roots:
        ground.type(root.term, root.span)
        for result in _leaves(root, ground):
            if results.setdefault(result.name, result) is not result:
                raise CompileError(f"two results are named `{result.name}`", result.span, "rename one of them")
    return list(results.values())


def _leaves(root: ResultRoot, ground: Grounding) -> Iterator[anf.Result]:
    term = resolve(root.term)
    while isinstance(term, Known) and term.head == "array":
        term = resolve(term.arguments[0])
    if head(term) in ("record", "tuple"):
        for name, position, part in _components(term):
            yield from _leaves(ResultRoot(f"{root.name}.{name}", (*root.path, position), part, root.span), ground)
    elif ground.holds_function(ground.type(term, root.span)):
        hint = {
            "function": "call it with all its arguments: `f x y`, or `f ()` when it has none",
            "dist": "draw from it with `sample (…)`",
        }.get(head(term) or "", "`force` it, and return the plain values that it holds")
        raise CompileError(f"the result `{root.name}` is {describe(term)}, which has no posterior", root.span, hint)
    elif head(term) != "unit" and (isinstance(term, Known) or (term.heads and not term.fields)):
        yield anf.Result(root.name, root.path, root.span)
