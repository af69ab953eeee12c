"""From a factor graph to native code for its log density and gradient, on an unconstrained scale.

The graph is first rewritten until it only computes: each continuous draw becomes a transform of a *coordinate*, and
each prior and observation a *term* of the log density. A value that depends on the coordinates is *active*.

A *setup* kernel then runs that graph once on the data. It computes all that is known, and gives each active value a
*slot* in one array. So arrays, positions and branches on the data are all settled there. What is left is arithmetic
on slots, in *segments*: a few operations of one loop's body, with a row of inputs for each time that they were met.
The gradient kernel runs each segment over all its rows in vector code, forwards and then backwards.

| Module | Job |
|---|---|
| `emitter` | writing nodes |
| `labels`, `mapped_labels` | moving rows beside the discrete unknowns that they use |
| `plateaus`, `atoms` | observed reals that may take a value exactly |
| `solving`, `inverses` | an observed function of a draw as a density or a mass |
| `terms`, `scalars`, `vectors`, `shortcuts` | draws and observations as coordinates and terms |
| `summing`, `cases`, `lifting`, `reported` | discrete draws as sums over their cases |
| `rows` | the row of the data that each term belongs to |
| `selects`, `hoisting` | branches on active values as arithmetic; moving work out of loops |
| `segments` | which operations run together, and in what order |
| `setup`, `enumeration` | the setup kernel |
| `derivatives`, `transforms` | each operation's value and partial derivatives |
| `maps`, `reductions`, `matrices` | the code of a segment: elementwise, over a ragged array, or on a matrix |
| `program` | all these in turn, and the gradient kernel |

`runtime/density` runs the setup, and lays out the slots.
"""
