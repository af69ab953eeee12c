"""The libraries that only conversions, plots and clusters need, which are imported at first use."""

import importlib
from typing import Any

_EXTRAS = {"arviz": "arviz", "distributed": "dask", "matplotlib": "plot", "pandas": "pandas", "xarray": "arviz"}


def require(module: str, purpose: str) -> Any:
    library = module.partition(".")[0]
    try:
        importlib.import_module(library)
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        message = f"{purpose} needs {library}; install it with `pip install 'funfer[{_EXTRAS[library]}]'`"
        raise ModuleNotFoundError(message, name=library) from None
    return importlib.import_module(module)
