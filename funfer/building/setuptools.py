"""A `build_py` command for setuptools, which also compiles each package's `.fun` files into modules beside them."""

from collections.abc import Iterator
from pathlib import Path

from setuptools.command.build_py import build_py
from setuptools.errors import CompileError

from funfer.building.files import build_into, loaded_by, modules_of
from funfer.runtime.errors import FunferError

__all__ = ["BuildPy"]


class BuildPy(build_py):  # type: ignore[misc, unused-ignore]
    def run(self) -> None:
        super().run()
        try:
            for model, module, built in self._models():
                # An editable install imports from the source tree.
                build_into(model, module if self.editable_mode else built)
        except FunferError as error:
            raise CompileError(f"a Fun model cannot be built\n{error}") from None

    def get_source_files(self) -> list[str]:
        """Puts the models and the files that they load in the sdist, from which a wheel is then built."""
        models = [model for model, _, _ in self._models()]
        return [*super().get_source_files(), *(file.as_posix() for file in (*models, *loaded_by(models)))]

    def get_outputs(self, include_bytecode: bool = True) -> list[str]:
        return list(dict.fromkeys([*super().get_outputs(include_bytecode), *(str(b) for _, _, b in self._models())]))

    def _models(self) -> Iterator[tuple[Path, Path, Path]]:
        """Each model, with its module's place in the source tree and in the build."""
        for package in self.packages or ():
            models = [path for path in Path(self.get_package_dir(package)).glob("[!.]*.fun") if path.is_file()]
            for model, module in modules_of(models):
                yield model, module, Path(self.build_lib, *package.split("."), module.name)
