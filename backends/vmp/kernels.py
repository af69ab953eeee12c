"""VMP's kernels, by the names that its driver calls them."""

from functools import partial

from funfer.backends.llvm.code import KernelSpec
from funfer.backends.vmp import expectations, gaussians, mixtures
from funfer.runtime.abi import LANES
from funfer.runtime.abi.conjugates import Counts
from funfer.runtime.abi.vmp import CategoricalMixturePass, LinearMixturePass, MeanFieldBlocks, Partition

KERNELS = {
    "vmp partition": KernelSpec(gaussians.find_blocks, (MeanFieldBlocks, Partition)),
    "vmp gaussians": KernelSpec(gaussians.update, (MeanFieldBlocks,)),
    "vmp moments": KernelSpec(gaussians.form_moments, (MeanFieldBlocks,)),
    "vmp digammas": KernelSpec(expectations.digammas, (Counts,)),
    "vmp log gammas": KernelSpec(expectations.log_gammas, (Counts,)),
    "vmp dirichlets": KernelSpec(expectations.dirichlets, (Counts,)),
    "vmp merge repeats": KernelSpec(mixtures.merge_repeats, (CategoricalMixturePass,)),
    "vmp linear mixture": KernelSpec(mixtures.linear_mixture, (LinearMixturePass,)),
    **{
        f"vmp categorical mixture {parts}": KernelSpec(
            partial(mixtures.categorical_mixture, parts), (CategoricalMixturePass,)
        )
        for parts in range(4, LANES + 1, 4)
    },
}
