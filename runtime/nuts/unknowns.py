"""Where the density keeps the unknowns that the forward program reads."""

import numpy as np

from funfer.runtime.abi.nuts import NutsPlan
from funfer.runtime.answer import Draws, Floats
from funfer.runtime.density.layout import Layout

_TYPES = {"real": np.float64, "int": np.int64, "bool": np.int64}


class Unknowns:
    """`slots` are to be recorded with each draw."""

    def __init__(self, plan: NutsPlan, layout: Layout) -> None:
        self._bases = plan.bases
        self._slots_of = {name: layout.outputs[name].slots for name in plan.bases}
        self.slots = np.concatenate([np.empty(0, np.int32), *self._slots_of.values()])

    def by_name(self, recorded: Floats) -> Draws:
        unknowns, first = {}, 0
        for name, slots in self._slots_of.items():
            unknowns[name] = recorded[:, first : first + len(slots)].astype(_TYPES[self._bases[name]])
            first += len(slots)
        return unknowns
