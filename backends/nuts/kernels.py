"""The sampler's kernels by name."""

from funfer.backends.llvm.code import KernelSpec
from funfer.backends.nuts.batch import evaluate_batch
from funfer.backends.nuts.climb import climb
from funfer.backends.nuts.trajectory import run_chain
from funfer.runtime.abi.nuts import Batch, Chain, Climb

KERNELS = {
    "nuts chain": KernelSpec(run_chain, (Chain,)),
    "nuts climb": KernelSpec(climb, (Climb,)),
    "nuts batch": KernelSpec(evaluate_batch, (Batch,)),
}
