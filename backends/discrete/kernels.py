"""The kernels on discrete variables, by the names that the drivers call them."""

from funfer.backends.discrete import junction_tree, min_fill, union_find
from funfer.backends.llvm.code import KernelSpec
from funfer.runtime.abi import Groups
from funfer.runtime.abi.discrete import FactorNetwork, Ordering

_NEEDS = ("factor_tables",)

KERNELS = {
    "discrete plan": KernelSpec(junction_tree.plan, (FactorNetwork,), _NEEDS),
    "discrete order": KernelSpec(min_fill.min_fill, (FactorNetwork, Ordering), _NEEDS),
    "discrete collect": KernelSpec(junction_tree.collect, (FactorNetwork,), _NEEDS),
    "discrete circulate": KernelSpec(junction_tree.circulate, (FactorNetwork,), _NEEDS),
    "discrete distribute": KernelSpec(junction_tree.distribute, (FactorNetwork,), _NEEDS),
    "discrete connect": KernelSpec(union_find.connect, (Groups,), _NEEDS),
}
