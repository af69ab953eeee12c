"""The kernels on discrete variables, by the names that the drivers call them."""

from funfer.backends.discrete import elimination, junction_tree, loopy, min_fill, union_find
from funfer.backends.llvm.code import KernelSpec
from funfer.runtime.abi import Groups
from funfer.runtime.abi.discrete import Elimination, FactorNetwork, MinFill

_NEEDS = ("factor_tables",)

KERNELS = {
    "discrete eliminate": KernelSpec(elimination.build_tree, (FactorNetwork, Elimination), _NEEDS),
    "discrete min-fill": KernelSpec(min_fill.find_order, (FactorNetwork, MinFill), _NEEDS),
    "discrete collect": KernelSpec(junction_tree.collect, (FactorNetwork,), _NEEDS),
    "discrete loopy": KernelSpec(loopy.propagate, (FactorNetwork,), _NEEDS),
    "discrete distribute": KernelSpec(junction_tree.distribute, (FactorNetwork,), _NEEDS),
    "discrete connect": KernelSpec(union_find.connect, (Groups,), _NEEDS),
}
