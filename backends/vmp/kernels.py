"""VMP's kernels, by the names that its driver calls them."""

from functools import partial

from funfer.backends.llvm.code import KernelSpec
from funfer.backends.vmp import expectations, gaussians, mixtures
from funfer.runtime.abi import LANES
from funfer.runtime.abi.conjugates import Counts
from funfer.runtime.abi.vmp import Blocks, MixturePass

KERNELS = {
    "vmp partition": KernelSpec(gaussians.partition, (Blocks,)),
    "vmp gaussians": KernelSpec(gaussians.update, (Blocks,)),
    "vmp moments": KernelSpec(gaussians.moments, (Blocks,)),
    "vmp digammas": KernelSpec(expectations.digammas, (Counts,)),
    "vmp log gammas": KernelSpec(expectations.log_gammas, (Counts,)),
    "vmp dirichlets": KernelSpec(expectations.dirichlets, (Counts,)),
    "vmp merge": KernelSpec(mixtures.merge, (MixturePass,)),
    "vmp features": KernelSpec(mixtures.features, (MixturePass,)),
    **{
        f"vmp positions {lanes}": KernelSpec(partial(mixtures.positions, lanes), (MixturePass,))
        for lanes in range(4, LANES + 1, 4)
    },
}
