"""The libraries that only conversions, plots and clusters need, which are imported at first use."""

import importlib
from typing import Any

# What to ask pip for. Funfer's own extras are never named, since it is on no index: that name might be a stranger's.
_REQUIREMENTS = {
    "arviz": "arviz",
    "distributed": '"dask[dataframe,distributed]"',
    "matplotlib": "matplotlib",
    "pandas": "pandas",
    "xarray": "xarray",
}


def require(module: str, purpose: str) -> Any:
    library = module.partition(".")[0]
    try:
        importlib.import_module(library)
    except ModuleNotFoundError as error:
        if error.name != library:
            raise
        message = f"{purpose} needs {library}; install it with `pip install {_REQUIREMENTS[library]}`"
        raise ModuleNotFoundError(message, name=library) from None
    return importlib.import_module(module)
