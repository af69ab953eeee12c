"""A figure in Graphviz's DOT language."""

import textwrap
from collections.abc import Iterator
from itertools import count

from funfer.compiler.drawing.figure import Box, Figure, Role
from funfer.compiler.drawing.formula import MAX_LENGTH
from funfer.runtime.errors import printable

_LINE = 48
_FACTOR = 'shape=box, fontsize=10, height=0.25, width=0.25, margin="0.08,0.04"'
_SHAPES: dict[Role, str] = {
    "variable": "fillcolor=white",
    "result": "fillcolor=white, peripheries=2",
    "observed": 'fillcolor="#c8c8c8"',
    "draw": f'{_FACTOR}, fillcolor="#303030", fontcolor=white',
    "equation": f"{_FACTOR}, fillcolor=white",
    "observation": f'{_FACTOR}, fillcolor="#c8c8c8"',
}
_GATE = "#b04a00"
_BOXES = {
    "plate": 'style=rounded, color="#20508c", fontcolor="#20508c", labelloc=b, labeljust=r, margin=10',
    "gate": f'style="dashed", color="{_GATE}", fontcolor="{_GATE}", margin=5',
    "rows": 'style=invis, color="#707070", fontcolor="#505050", margin=0',
    "case": "style=dotted, labelloc=b, labeljust=l, margin=8",
}


def to_dot(figure: Figure) -> str:
    numbers, selections = count(), []

    def contents(box: Box) -> Iterator[str]:
        for n in box.shapes:
            yield f"n{n} [label={_quoted(figure.shapes[n].label)}, {_SHAPES[figure.shapes[n].role]}]"
        # Graphviz lays clusters out from right to left.
        for below in reversed(box.boxes):
            name = f"cluster{next(numbers)}"
            yield f"subgraph {name} {{"
            yield f"  graph [label={_quoted(below.label)}, {_BOXES[below.kind]}]"
            yield from (f"  {line}" for line in contents(below))
            yield "}"
            for n in sorted(below.selectors):
                first, *others = (_first(figure, case) for case in below.boxes)
                selections.append(f'n{n} -> n{first} [lhead={name}, style=dashed, color="{_GATE}", minlen=2]')
                # These keep the cases side by side, below their selector.
                selections.extend(f"n{n} -> n{other} [style=invis, minlen=2]" for other in others)

    lines = [
        "graph [compound=true, newrank=true, fontname=Helvetica, fontsize=11, nodesep=0.3, ranksep=0.35]",
        'node [style=filled, fontname=Helvetica, fontsize=12, height=0.4, width=0.4, margin="0.05,0.03"]',
        "edge [arrowsize=0.6, fontname=Helvetica, fontsize=10]",
        *contents(figure.root),
        *(f"n{source} -> n{target}" for source, target in figure.edges),
        *(
            f'n{source} -> n{target} [label=" {step}", style=dashed, constraint={str(step == "first").lower()}]'
            for source, target, step in figure.steps
        ),
        *selections,
    ]
    return "digraph model {\n" + "".join(f"  {line}\n" for line in lines) + "}\n"


def _first(figure: Figure, box: Box) -> int:
    """An edge to a box has to aim at a shape inside it."""
    factors = (n for n in box.shapes if figure.shapes[n].role in ("draw", "equation", "observation"))
    return next(factors, None) or (box.shapes[0] if box.shapes else _first(figure, box.boxes[0]))


def _quoted(text: str) -> str:
    """Graphviz gives a meaning to `\\` and to entities such as `&lt;`, also between quotes."""
    text = printable(text[: 2 * MAX_LENGTH])
    even_width = len(text) // (len(text) // _LINE + 1) + _LINE // 5
    lines = textwrap.wrap(text, even_width, break_on_hyphens=False)
    return (
        '"' + "\\n".join(line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines) + '"'
    )
