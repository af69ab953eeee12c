"""The import hook, with which `import football` finds `football.fun`."""

import os
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import spec_from_file_location
from types import ModuleType


class _Importer(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        for folder in sys.path if path is None else path:
            if not isinstance(folder, str):
                continue
            model = os.path.abspath(os.path.join(folder, f"{name.rpartition('.')[2]}.fun"))
            if os.path.isfile(model) and not self._is_python(name, path):
                return spec_from_file_location(name, model, loader=self)
        return None

    def _is_python(self, name: str, path: Sequence[str] | None) -> bool:
        """A module wins over a model. A mere folder does not, such as one of the model's data."""
        others = (finder for finder in sys.meta_path if finder is not self and hasattr(finder, "find_spec"))
        return any(spec and spec.origin for spec in (finder.find_spec(name, path) for finder in others))

    def exec_module(self, module: ModuleType) -> None:
        from funfer.building.module import generate

        assert module.__file__
        # This runs just what `funfer build` would have written, in which the model's text is only data.
        exec(compile(generate(module.__file__), f"<module built from {module.__file__}>", "exec"), vars(module))


_IMPORTER = _Importer()


def install_import_hook() -> None:
    """From now on `import football` compiles `football.fun`, found on the import path, if there is no such module."""
    if _IMPORTER not in sys.meta_path:
        sys.meta_path.insert(next((n for n, finder in enumerate(sys.meta_path) if finder is PathFinder), 0), _IMPORTER)
