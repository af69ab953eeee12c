# Written by `funfer build`. Change the model and build again, rather than edit this.
# ruff: noqa: A002, E501, E741, N803, N815, RUF001, RUF002, RUF100
# fmt: off
"""The Fun model `mean.fun`, compiled. `infer` runs it on any data."""

from __future__ import annotations

import funfer as _funfer
from funfer.runtime.generated import restore as _restore

__all__ = ["SOURCE", "Posterior", "infer"]

SOURCE = """\
data y : real[]
data noise : real = 1.0
let x = sample (Gaussian(0.0, 1.0))
for v in y do observe (v = sample (Gaussian(x, noise)))
x
"""


class Posterior(_funfer.Posterior):
    """The marginal of each result, and how far to trust them."""

    x: _funfer.Marginal
    """`real`"""

    __slots__ = ()


def infer(
    *,
    y: object,
    noise: float = 1.0,
    options: _funfer.Options | None = None,
) -> Posterior:
    """Infer the posterior of the model's results.

    Args:
        y: `data y : real[]`
        noise: `data noise : real = 1.0`
        options: How to infer.

    Raises:
        funfer.DataError: The data does not fit the model.
        funfer.InferenceError: There is no answer for this data.
    """
    return _MODEL(
        Posterior,
        {"y": y, "noise": noise},
        options,
    )


# The rest is for Funfer alone. One whose kernel interface differs compiles SOURCE.
_PAYLOAD: object = ("generated.Stored", ("program.Declarations", [], [], []), "ep")

_MODEL = _restore(
    1,
    name="mean.fun",
    source=SOURCE,
    engine="auto",
    interface="00000000000000000000000000000000",
    payload=_PAYLOAD,
)
