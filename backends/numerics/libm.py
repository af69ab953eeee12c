"""Functions that scalar code takes from the C library. Vector code has its own, in `special`."""

from typing import TypeVar

import numpy as np

from funfer.backends.llvm.arithmetic import Real
from funfer.backends.llvm.values import Value

R = TypeVar("R", Value, Real)


def exp(x: R) -> R:
    return x.code.intrinsic("exp", x) if isinstance(x, Value) else np.exp(x)


def log(x: R) -> R:
    return x.code.intrinsic("log", x) if isinstance(x, Value) else np.log(x)


def logistic(x: R) -> R:
    return 1.0 / (1.0 + exp(-x))
