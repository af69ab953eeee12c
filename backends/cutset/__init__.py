"""Finding the few global unknowns that, once known, leave a model which EP answers well.

| Module | Job |
|---|---|
| `conditioning` | the graph with some of its draws turned into inputs |
| `selection` | which draws those are |
| `gentleness` | which of them can have only a few broad peaks |

`runtime/cutset` integrates over them.
"""
