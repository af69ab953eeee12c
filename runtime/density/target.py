"""A model's log density on some data, as a sampler uses it."""

from __future__ import annotations

import numpy as np

from funfer.runtime.abi.density import DENSITY_LANES, Density, DensityProgram
from funfer.runtime.abi.forward import Generator
from funfer.runtime.binder.bind import is_small
from funfer.runtime.density.layout import Layout
from funfer.runtime.density.tapes import recorded
from funfer.runtime.jit import Kernel
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Reals, aligned_zeros
from funfer.runtime.schema import Data

FIRST_CUT = 32


class CompiledDensity(Library):
    """A program's kernels, each compiled at first use."""

    def __init__(self, program: DensityProgram) -> None:
        super().__init__(lambda name: program.gradient if name == "gradient" else program.setup, quick=["small setup"])
        self.program = program

    def laid_out(self, data: Data, cut: int = FIRST_CUT) -> Layout:
        setup = self["small setup" if is_small(data) else "setup"]
        return Layout(self.program, *recorded(self.program, setup, data, cut))


class Target:
    """The memory for evaluating a density, of which each thread needs its own. Native code calls `kernel(density)`.

    After an evaluation, `values` has the number in each slot, and so the draws. A call from Python adds the terms.
    """

    def __init__(self, kernel: Kernel, layout: Layout) -> None:
        self.kernel, self.layout, self.size = kernel, layout, layout.size
        position, gradient, centring, targets = (aligned_zeros(layout.size + 2 * DENSITY_LANES) for _ in range(4))
        self.values = aligned_zeros(layout.slots)
        self.values[layout.first_constant :][: len(layout.constants)] = layout.constants
        self.density = Density(
            size=layout.size,
            position=position,
            gradient=gradient,
            centring=centring,
            targets=targets,
            step_count=layout.step_count,
            reporting_steps=len(layout.steps),
            probe=layout.first_constant,
            context=Generator(),
            forward_steps=layout.forward_steps,
            steps=layout.steps,
            adjoint_count=layout.adjoint_count,
            values=self.values,
            adjoints=aligned_zeros(layout.slots),
            scratch=aligned_zeros(layout.scratch_size),
        )
        self.centring = centring[: layout.size]

    def __call__(self, position: Reals) -> tuple[float, Reals]:
        """The log density, or −∞ if it is no number, and its gradient."""
        density = self.density
        density.position[: self.size] = position
        density.keeps_terms = 1
        self.kernel(density)
        density.keeps_terms = 0
        return density.log_density, density.gradient[: self.size].copy()

    def report(self, position: Reals, seed: int) -> None:
        """Evaluates it, and then draws the discrete unknowns given the others, so that every output has its value."""
        self.density.context.random, self.density.is_reporting = seed, 1
        self(position)
        self.density.is_reporting = 0

    def draws(self) -> Reals:
        """At the last position, the value of each coordinate's draw."""
        return np.concatenate([np.empty(0), *(self.values[draw.values] for draw in self.layout.draws)])

    def position_of(self, draws: Reals, otherwise: Reals) -> Reals:
        """Where the draws have these values. One that is NaN, or outside its bounds, has its coordinate `otherwise`."""
        self.density.targets[: self.size], self.density.is_inverting = draws, 1
        self(otherwise)
        self.density.is_inverting = 0
        return self.density.position[: self.size].copy()
