"""Hidden Markov chains, answered exactly by one forward and one backward pass. `runtime/abi/trellis.py` has the terms.

| Module | Job |
|---|---|
| `schedule` | cuts a graph into steps, between which only a few discrete scalars pass, or finds that it cannot |
| `tabulation` | the model's own kernel, which lists the layers and refers each result to one of them |
| `paths` | runs a step once for each outcome of its draws |
| `transitions` | turns those paths into a transition |
| `passes`, `marginals` | the kernels that are the same for every model |

Whatever goes wrong, from a failed check to too many states, the trellis gives way to the binder and the junction tree.
They put every error into words.
"""
