"""How far the posterior is from EP's Gaussian fit, in the worst of all directions.

The posterior is the fit q times Πᵢ tiltedᵢ / q. To first order in those ratios, a linear form f of the variables has
the standardised cumulants Σᵢ ρᵢⁿ cᵢₙ, where cᵢₙ is the nth one of site i's form under its tilted distribution, and ρᵢ
is the correlation of the two forms under q. Let the site's *departure* be dᵢ = |cᵢ₃| + 0.6 |cᵢ₄|. Since |ρᵢ| ≤ 1, the
departure of f is at most

    Σᵢ ρᵢ² dᵢ = fᵀ Σ B Σ f / fᵀ Σ f,    with B = Σᵢ (dᵢ / vᵢ) aᵢ aᵢᵀ.

Here Σ is the covariance, and site i's form has the coefficients aᵢ and the variance vᵢ. The greatest value over all f
is the largest eigenvalue of B Σ. It does not depend on the units or the centring of any column, nor on the results.
"""

import math

import numpy as np

from funfer.runtime.abi import LANES
from funfer.runtime.abi.binding import Binding, FormTable
from funfer.runtime.abi.departure import Departures, Product
from funfer.runtime.ep.stores.store import Gaussian, SiteEvidence, Store
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals

INTERVALS = ("above", "between")  # the truncations that are log-concave

# Each step favours an eigenvalue that is twice the others by a further factor of about 6.
_LANCZOS_STEPS = 6
_EXHAUSTED = 1e-7  # a shorter new direction is only rounding


def worst_departure(kernels: Library, binding: Binding, store: Store, sites: SiteEvidence) -> float:
    """Of the intervals and the nonlinear sites of one input. It is infinite if some site's is not a number."""
    weighted: list[tuple[FormTable, Departures]] = []
    for name in (*INTERVALS, "nonlinear"):
        table = getattr(binding, name)
        if not (table and table.count):
            continue
        departures = Departures(weight=np.zeros(table.count + LANES))
        if name == "nonlinear":
            kernels["departure nonlinear"](binding, sites.by_row()[name], departures)
        else:
            kernels[f"departure {name}"](table, sites.by_row()[name], departures)
        weighted.append((table, departures))
    return _largest_eigenvalue(kernels, weighted, store.gaussian(), binding.variables)


def _largest_eigenvalue(
    kernels: Library, weighted: list[tuple[FormTable, Departures]], fit: Gaussian, size: int
) -> float:
    """By Lanczos's method, since B Σ is self-adjoint under the inner product xᵀ Σ y."""
    product = Product(is_start=1, vector=np.zeros(size), result=np.zeros(size))
    vector, result = product.vector, product.result
    multiplications = [kernels["departure multiply"].on(table, departures, product) for table, departures in weighted]

    def multiply() -> Reals:
        result.fill(0.0)
        for add_table in multiplications:
            add_table()
        result[0] = 0.0  # which is no variable
        return result.copy()

    residual, direction = multiply(), np.zeros(size)
    product.is_start = 0
    steps = min(_LANCZOS_STEPS, size - 1)
    tridiagonal = np.zeros((steps, steps))
    for step in range(steps):
        covariances = fit.covariance_times(residual[:, None])[:, 0]
        length = math.sqrt(abs(residual @ covariances))
        if not math.isfinite(length):
            return math.inf
        if length <= (_EXHAUSTED if step else 0.0):
            break
        previous, direction = direction, residual / length
        vector[1:] = covariances[1:] / length
        image = multiply()
        tridiagonal[step, step] = along = vector @ image
        if step:
            tridiagonal[step, step - 1] = length
        residual = image - along * direction - length * previous
    return float(np.linalg.eigvalsh(tridiagonal).max(initial=0.0)) if np.isfinite(tridiagonal).all() else math.inf
