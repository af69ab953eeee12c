"""The memory of one run. For small data it is kept for the next, since laying it out takes longer than the run."""

from functools import partial

from funfer.runtime.abi import Groups
from funfer.runtime.abi.binding import SITES, Binding
from funfer.runtime.abi.plan import Plan
from funfer.runtime.binder.bind import bind
from funfer.runtime.discrete.stopped import blame_first_fault
from funfer.runtime.ep.stores.choice import Precedent, choose_store
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.jit import Kernel
from funfer.runtime.library import Library
from funfer.runtime.messages.shared_variables import SharedVariables
from funfer.runtime.native.structs import Ints
from funfer.runtime.options import Options
from funfer.runtime.schema import Data

# At most this many stores are kept, each of at most this many variables.
_MOST_STORES, _MOST_VARIABLES = 32, 100


class Workspace:
    """`rules` has the address of each nonlinear site's rule, and whether it is closed."""

    def __init__(self, plan: Plan, kernels: Library, rules: Ints) -> None:
        self._plan, self._kernels, self._rules = plan, kernels, rules
        self._site_tables = [name for name in SITES if name in plan.tables]
        self._binding: Binding | None = None
        # Of the fit at hand, if it is one of a series.
        self.precedent: Precedent | None = None
        self.wants_variances = True
        # Stores on that binding, by the option that chose them and their counts of variables and rows.
        self._stores: dict[tuple[object, ...], Store] = {}

    def bind(self, binder: Kernel, data: Data, reach: float, records_keys: bool) -> Binding:
        blame = partial(blame_first_fault, self._kernels)
        binding = bind(binder, self._plan, data, reach, blame, self._binding, records_keys)
        if binding is not self._binding:
            binding.rules = self._rules
            self._binding = binding
            self._stores = {}
        return binding

    def store(self, binding: Binding, options: Options, shared: SharedVariables | None, groups: Groups | None) -> Store:
        """A store for the latest binding, which holds the prior times any incoming message. `groups` are the gates'."""
        binding.tasks.count = 0  # an earlier run's buffer has room only for its own sites
        shape = (options.gaussians, binding.variables, *[getattr(binding, name).count for name in self._site_tables])
        store = self._stores.get(shape)
        if store is None:
            if self.precedent:
                new_store = self.precedent.choose(self._kernels, binding, options, groups, self.wants_variances)
            else:
                new_store = choose_store(self._kernels, binding, options, groups, shared)
            store = new_store(self._kernels, binding, options)
            if not store.is_reusable:
                # It serves every attempt on this data. The next data get a new binding, which drops it.
                self._stores[shape] = store
                self._binding = None
            elif len(self._stores) < _MOST_STORES and binding.variables <= _MOST_VARIABLES:
                self._stores[shape] = store
        store.begin(shared)
        return store
