"""Funfer: a compiler for the probabilistic language Fun.

model = funfer.load("league.fun")
posterior = model.infer(matches="league.csv")
posterior["skill"]["Otters"].mean
"""

import importlib
import os
from typing import TYPE_CHECKING

# In a checkout `compiler`, `backends` and `runtime` lie beside this folder, which Python finds first from its root.
if not os.path.isdir(os.path.join(__path__[0], "runtime")):
    __path__.append(os.path.dirname(__path__[0]))

from funfer.runtime.errors import CompileError, ConvergenceWarning, DataError, FunferError, InferenceError
from funfer.runtime.options import Options

__all__ = [
    "CompileError",
    "ConvergenceWarning",
    "DataError",
    "FunferError",
    "InferenceError",
    "Marginal",
    "Model",
    "Options",
    "Posterior",
    "accuracy",
    "accuracy_note",
    "compile",
    "install_import_hook",
    "load",
    "r_hat",
    "to_json",
]

# Importing `funfer.runtime` runs this file too, and must not pay for the compiler; nor `funfer --help` for NumPy.
_HOMES = {
    "Marginal": "funfer.runtime.marginal",
    "Model": "funfer.model",
    "Posterior": "funfer.runtime.posterior",
    "accuracy": "funfer.runtime.posterior",
    "accuracy_note": "funfer.runtime.posterior",
    "compile": "funfer.model",
    "install_import_hook": "funfer.building.importing",
    "load": "funfer.model",
    "r_hat": "funfer.runtime.posterior",
    "to_json": "funfer.runtime.posterior",
}

if TYPE_CHECKING:
    from funfer.building.importing import install_import_hook
    from funfer.model import Model, compile, load
    from funfer.runtime.marginal import Marginal
    from funfer.runtime.posterior import Posterior, accuracy, accuracy_note, r_hat, to_json

    __version__: str
else:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("funfer")
        if name not in _HOMES:
            raise AttributeError(f"module 'funfer' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
