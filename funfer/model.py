"""Models, as Python sees them."""

import os
from collections.abc import Mapping
from dataclasses import replace

from funfer.compiled import Compiled
from funfer.compiler import frontend
from funfer.runtime.errors import Source
from funfer.runtime.inference import answer, checked
from funfer.runtime.options import ENGINE_NAMES, Options, require_one_of
from funfer.runtime.posterior import Posterior, deliver


class Model:
    """A checked model, made by `load` or `compile`. It serves any data, and any number of threads."""

    def __init__(self, source: Source, engine: str) -> None:
        require_one_of("engine", engine, ENGINE_NAMES)
        self._source, self._engine = source, engine
        self._plain = Compiled(source)

    def infer(
        self, inputs: Mapping[str, object] | None = None, /, *, options: Options | None = None, **named: object
    ) -> Posterior:
        """The posterior for this data. The first call compiles native code, which later calls reuse.

        Each `data` declaration is a keyword. Inputs may also come in one mapping, which is the way to pass one that is
        called `options`.
        """
        return deliver(answer(self._plain, self._named(inputs, named), self._engine, options))

    def resume(
        self,
        path: str | os.PathLike[str],
        inputs: Mapping[str, object] | None = None,
        /,
        *,
        options: Options | None = None,
        **named: object,
    ) -> Posterior:
        """Continues from the posterior saved in this file, with any new rows. Inputs are passed as to `infer`."""
        options = replace(checked(options), resume=path)
        return deliver(answer(self._plain, self._named(inputs, named), self._engine, options))

    def _named(self, inputs: Mapping[str, object] | None, named: Mapping[str, object]) -> Mapping[str, object]:
        if inputs is None:
            return named
        if not isinstance(inputs, Mapping):
            example = next((declared.name for declared in self._plain.inputs), "name")
            raise TypeError(f"inputs are passed by name, as in infer({example}=...)")
        return dict(**inputs, **named)

    def __repr__(self) -> str:
        inputs = ", ".join(declared.name for declared in self._plain.inputs)
        results = ", ".join(self._plain.result_names)
        return f"<Model {self._source.name}: ({inputs}) -> {results}>"

    def __reduce__(self) -> tuple[type["Model"], tuple[Source, str]]:
        """Native code cannot travel to another process, so the source does."""
        return Model, (self._source, self._engine)


def load(path: str | os.PathLike[str], *, engine: str = "auto") -> Model:
    """Reads and checks the model in a `.fun` or `.bif` file. A fault in it raises `CompileError`."""
    return Model(frontend.read_source(os.fspath(path)), engine)


def compile(text: str, *, engine: str = "auto") -> Model:
    """Checks a model given as Fun source. A fault in it raises `CompileError`."""
    if not isinstance(text, str):
        raise TypeError(f"compile takes Fun source as text, not a {type(text).__name__}; load takes a path")
    return Model(frontend.source_from_text(text, "<model>"), engine)
