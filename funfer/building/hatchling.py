"""The hatchling build hook `funfer`, which compiles the `.fun` files of a wheel into modules beside them."""

import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.plugin import hookimpl


class _Hook(BuildHookInterface[Any]):
    PLUGIN_NAME = "funfer"

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if self.target_name != "wheel":
            return
        from funfer.building.files import build_into, modules_of
        from funfer.runtime.errors import FunferError

        included = self.build_config.builder.recurse_included_files()
        places = {Path(file.path): Path(file.distribution_path) for file in included if file.path.endswith(".fun")}
        try:
            for model, module in modules_of(list(places)):
                place = places[model].with_name(module.name)
                # An editable install imports from the source tree.
                target = module if version == "editable" else Path(self._scratch.name, place)
                build_into(model, target)
                if version != "editable":
                    build_data["force_include"][str(target)] = place.as_posix()
        except FunferError as error:
            self._scratch.cleanup()
            raise SystemExit(str(error)) from None

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


@hookimpl
def hatch_register_build_hook() -> type[_Hook]:
    return _Hook
