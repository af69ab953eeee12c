"""An incoming message as a sum of quadratic terms, which is how VMP holds every Gaussian factor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from funfer.runtime.messages.message import Message
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Ints, Reals


class QuadraticTerms(NamedTuple):
    """`log_weight` − ½ Σ `precision` × (form + `offset`)², where each form has the next `widths` terms."""

    widths: Ints
    variable: Ints
    coefficient: Reals
    offset: Reals
    precision: Reals
    log_weight: float


def as_quadratic_terms(shared: SharedVariables | None) -> QuadraticTerms:
    """Let d be the distance from the anchor, scaled so that each precision is ±1. Then

    - a coupling c, which is −c dᵢ dⱼ, is −½ c ((dᵢ + dⱼ)² − dᵢ² − dⱼ²);
    - a slope s, which is s d, is ¼ s ((d + 1)² − (d − 1)²).

    So each variable has terms in d, d + 1 and d − 1, and each coupled pair has one in dᵢ + dⱼ.
    """
    message = shared.incoming if shared else Message()
    variables = shared.variables if shared else np.empty(0, np.int64)
    i, j = message.ends
    scale, size = message.scale, len(variables)
    coupling = message.couplings / (scale[i] * scale[j])
    slope, anchor = message.slope / scale, message.anchor * scale
    diagonal = np.sign(message.precision) - np.bincount(i, coupling, size) - np.bincount(j, coupling, size)
    informed = np.flatnonzero(message.precision)
    terms = np.concatenate((np.tile(informed, 3), np.column_stack((i, j)).ravel()))
    single_offsets = [step - anchor[informed] for step in (0.0, 1.0, -1.0)]
    return QuadraticTerms(
        widths=np.repeat([1, 2], [3 * len(informed), len(i)]),
        variable=variables[terms],
        coefficient=scale[terms],
        offset=np.concatenate([*single_offsets, -anchor[i] - anchor[j]]),
        precision=np.concatenate((diagonal[informed], -0.5 * slope[informed], 0.5 * slope[informed], coupling)),
        log_weight=message.log_scale,
    )
