"""The memory of one run. For small data it is kept for the next, since laying it out takes longer than the run."""

from funfer.runtime.abi.binding import SITES, Binding
from funfer.runtime.abi.plan import Plan
from funfer.runtime.binder.bind import bind
from funfer.runtime.ep.stores.dense import Joint
from funfer.runtime.ep.stores.factorised import Factorised
from funfer.runtime.jit import Kernel
from funfer.runtime.library import Library
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native import threads
from funfer.runtime.native.structs import Ints
from funfer.runtime.options import Options
from funfer.runtime.schema import Data

_MOST_STORES, _MOST_VARIABLES = 32, 100


class Workspace:
    def __init__(self, plan: Plan, kernels: Library, rules: Ints) -> None:
        self._plan, self._kernels, self._rules = plan, kernels, rules
        self._sites = [name for name in SITES if name in plan.tables]
        self._binding: Binding | None = None
        self._factorised: Factorised | None = None
        self._stores: dict[tuple[int, ...], Joint] = {}

    def bind(self, binder: Kernel, data: Data, reach: float, records_keys: bool) -> Binding:
        binding = bind(binder, self._plan, data, reach, self._binding, records_keys)
        self._factorised = None
        if binding is not self._binding:
            self._binding, self._stores, binding.rules = binding, {}, self._rules
        return binding

    def store(
        self, binding: Binding, is_joint: bool, options: Options, shared: SharedVariables | None
    ) -> Joint | Factorised:
        """Holding the prior, and any message that was heard."""
        binding.tasks.count = 0  # an earlier run's has room only for its own sites
        if not is_joint:
            self._factorised = self._factorised or Factorised(self._kernels, binding, threads.allowed(options))
            self._factorised.begin(shared)
            # It may have let go of the tables that it packed, so the binding cannot be used again.
            self._binding = None
            return self._factorised
        shape = (binding.variables, *[getattr(binding, name).count for name in self._sites])
        if not (store := self._stores.get(shape)):
            store = Joint(self._kernels, binding)
            if len(self._stores) < _MOST_STORES and binding.variables <= _MOST_VARIABLES:
                self._stores[shape] = store
        store.begin(shared)
        return store
