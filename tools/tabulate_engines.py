"""Rewrites the tables in docs/engines.md by asking each engine's rules: python tools/tabulate_engines.py

Each row is a small model, and each engine but the samplers is a column.
"""

from collections.abc import Iterator
from pathlib import Path

from funfer.compiler import frontend
from funfer.compiler.ir.families import WRITTEN, Family
from funfer.compiler.pipeline import Stages
from funfer.engines import ENGINES, SAMPLERS
from funfer.runtime.errors import Source

DESTINATION = Path(__file__).parents[1] / "docs" / "engines.md"
MARK = "<!-- The rest is written by tools/tabulate_engines.py. -->\n"

_ENGINES = [engine for engine in ENGINES if engine.name not in SAMPLERS]
_TYPES = {"vector": "real[]", "weights": "real[]", "matrix": "real[][]", "position": "int", "counts": "int[]"}
_UNKNOWNS = "let x = sample (Gaussian(0.0, 1.0))\nlet z = sample (Gaussian(0.0, 1.0))\n"
_RANDOM = {
    ("real", "finite"): "x",
    ("real", "positive"): "exp z",
    ("real", "non-negative"): "exp z",
    ("real", "probability"): "logistic x",
    ("int", "positive"): "1 + sample (DiscreteUniform(3))",
    ("int", "non-negative"): "sample (DiscreteUniform(3))",
    ("vector", "finite"): "[| x; z |]",
    ("weights", "positive"): "[| exp x; exp z |]",
    ("weights", "non-negative"): "sample (Dirichlet([| 1.0; 1.0 |]))",
    ("matrix", "finite"): "sample (Wishart(3.0, [| [| 1.0; 0.0 |]; [| 0.0; 1.0 |] |]))",
}
_BETA, _GAMMA = "Beta(1.0, 1.0)", "Gamma(3.0, 1.0)"
_CONJUGATE = {
    **dict.fromkeys(("Bernoulli", "Binomial", "Geometric"), ("p", _BETA, "")),
    **dict.fromkeys(("Poisson", "Exponential"), ("rate", _GAMMA, "")),
    "Gamma": ("scale", _GAMMA, "rate = "),
    "Gaussian": ("variance", _GAMMA, "precision = "),
    "MultivariateGaussian": ("covariance", "Wishart(3.0, [| [| 1.0; 0.0 |]; [| 0.0; 1.0 |] |])", "precision = "),
}
_MEANS = ("x * z", "exp x + z", "sin x", "abs x", "max x z", "floor x", "exp x + exp z + exp (x - z)")


def _engines(source: str) -> list[bool]:
    stages = Stages(frontend.to_anf(Source("model.fun", source)))
    return [engine.refusal(stages) is None for engine in _ENGINES]


def _model(family: Family, unknown: str | None, value: str = "", keyword: str = "") -> str:
    """With no `unknown` parameter, the draw is the result. Otherwise it is observed."""
    lines = [f"data {p.name} : {_TYPES.get(p.sort, p.sort)}" for p in family.parameters]
    arguments = (
        keyword + (value or _RANDOM[p.sort, p.range]) if p.name == unknown else p.name for p in family.parameters
    )
    draw = f"sample ({family.name}({', '.join(arguments)}))"
    if unknown is None:
        return "\n".join([*lines, draw])
    return "\n".join(
        [*lines, f"data y : {_TYPES.get(family.yields, family.yields)}", f"{_UNKNOWNS}observe (y = {draw})\nx"]
    )


def _distributions() -> Iterator[list[str]]:
    for family in WRITTEN.values():
        uses = {"drawn": _engines(_model(family, None))}
        uses |= {f"`{p.name}`": _engines(_model(family, p.name)) for p in family.parameters}
        if family.name in _CONJUGATE:
            name, prior, keyword = _CONJUGATE[family.name]
            able = _engines(_model(family, name, f"sample ({prior})", keyword))
            words = f"`{keyword.partition(' ')[0] or name}` from a `{prior.partition('(')[0]}`"
            uses[words] = [only and not wider for only, wider in zip(able, uses[f"`{name}`"], strict=True)]
        cells = (", ".join(use for use, able in uses.items() if able[k]) or "no" for k in range(len(_ENGINES)))
        yield [f"`{family.name}`", *cells]


def _operations() -> Iterator[list[str]]:
    for mean in _MEANS:
        able = _engines(f"{_UNKNOWNS}observe (1.0 = sample (Gaussian({mean}, 1.0)))\nx")
        yield [f"`{mean}`", *("yes" if is_able else "no" for is_able in able)]


def _table(heading: str, rows: Iterator[list[str]]) -> str:
    lines = ["| " + " | ".join(row) + " |\n" for row in ([heading, *(f"`{e.name}`" for e in _ENGINES)], *rows)]
    return "".join(["\n", lines[0], "|---" * (1 + len(_ENGINES)) + "|\n", *lines[1:]])


def page() -> str:
    prose = DESTINATION.read_text(encoding="utf-8").partition(MARK)[0]
    return prose + MARK + _table("Distribution", _distributions()) + _table("Mean of an observation", _operations())


if __name__ == "__main__":
    DESTINATION.write_text(page(), encoding="utf-8")
