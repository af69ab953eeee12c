"""EP's kernels, by the names that its driver calls them."""

from functools import partial

from funfer.backends.ep import departure, event_probabilities, marginals, quantities, unread
from funfer.backends.ep.gates import conjugates, sweep
from funfer.backends.ep.stores import kernels as stores
from funfer.backends.llvm.code import KernelSpec
from funfer.runtime.abi import MonitoredMarginals, RowMoments, Total
from funfer.runtime.abi.binding import Binding, FormTable
from funfer.runtime.abi.departure import Departures, Product
from funfer.runtime.abi.discrete import FactorNetwork
from funfer.runtime.abi.gates import Gates
from funfer.runtime.abi.nonlinear import DensityRequest, NonlinearSweep
from funfer.runtime.abi.unread import Unread

_GATES = Gates, FactorNetwork, Binding
_QUANTITIES = NonlinearSweep, Binding, RowMoments
_INTERVALS = FormTable, RowMoments, Departures

KERNELS = {
    "unread": KernelSpec(unread.integrate_out, (FormTable, Unread)),
    "priors": KernelSpec(marginals.log_prior_at_mean, (Binding, MonitoredMarginals, Total)),
    "are proper": KernelSpec(marginals.are_proper, (MonitoredMarginals,)),
    "event probabilities": KernelSpec(event_probabilities.probabilities, (FormTable, FormTable, RowMoments)),
    "conjugates": KernelSpec(conjugates.weigh, (Binding, Total), ("components",)),
    "gates": KernelSpec(partial(sweep.sweep, False), _GATES, ("factor_tables",)),
    "gates nonlinear": KernelSpec(partial(sweep.sweep, True), _GATES, ("factor_tables", "nonlinear_sites")),
    "nonlinear ask": KernelSpec(quantities.ask, (*_QUANTITIES, RowMoments), ("nonlinear_sites",)),
    "nonlinear rebalance": KernelSpec(quantities.rebalance_inputs, (Binding, RowMoments), ("nonlinear_sites",)),
    "nonlinear evaluate": KernelSpec(quantities.evaluate, _QUANTITIES, ("nonlinear_sites",)),
    "nonlinear densities": KernelSpec(quantities.densities, (DensityRequest, Binding), ("nonlinear_sites",)),
    "departure above": KernelSpec(partial(departure.of_truncations, "above"), _INTERVALS, ("above",)),
    "departure between": KernelSpec(partial(departure.of_truncations, "between"), _INTERVALS, ("between",)),
    "departure nonlinear": KernelSpec(
        departure.of_nonlinear_sites, (Binding, RowMoments, Departures), ("nonlinear_sites",)
    ),
    "departure multiply": KernelSpec(departure.multiply, (FormTable, Departures, Product)),
    "nonlinear moments": KernelSpec(
        quantities.corrected_moments, (DensityRequest, Binding, RowMoments), ("nonlinear_sites",)
    ),
    **stores.KERNELS,
}

# VMP's driver judges its convergence with these too.
MONITORING = {
    "monitor": KernelSpec(marginals.measure_step, (MonitoredMarginals,)),
    "monitor components": KernelSpec(marginals.component_moments, (Binding, RowMoments)),
}
