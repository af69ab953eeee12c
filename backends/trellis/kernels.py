"""The kernels on a trellis, by the names that the driver calls them."""

from functools import partial

from funfer.backends.llvm.code import KernelSpec
from funfer.backends.trellis import marginals, passes
from funfer.runtime.abi.trellis import Marginals, PathDraws, Trellis

_NEEDS = ("trellis",)

KERNELS = {
    "trellis forward, scaled": KernelSpec(partial(passes.forward, passes.Scaled), (Trellis,), _NEEDS),
    "trellis backward, scaled": KernelSpec(partial(passes.backward, passes.Scaled), (Trellis,), _NEEDS),
    "trellis draw, scaled": KernelSpec(partial(passes.draw, passes.Scaled), (Trellis, PathDraws), _NEEDS),
    "trellis forward, in logs": KernelSpec(partial(passes.forward, passes.Logarithmic), (Trellis,), _NEEDS),
    "trellis backward, in logs": KernelSpec(partial(passes.backward, passes.Logarithmic), (Trellis,), _NEEDS),
    "trellis draw, in logs": KernelSpec(partial(passes.draw, passes.Logarithmic), (Trellis, PathDraws), _NEEDS),
    "trellis moments": KernelSpec(marginals.moments, (Trellis, Marginals), _NEEDS),
    "trellis probabilities": KernelSpec(marginals.probabilities, (Trellis, Marginals), _NEEDS),
}
