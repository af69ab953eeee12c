"""The binder: a model's own native code, which runs the program once on the data and writes its sites into tables.

It computes what the data decides, and carries each random value symbolically. Take

    for m in matches do observe (sample (Gaussian(skill.[m.winner], 1.0)) > sample (Gaussian(skill.[m.loser], 1.0)))

Each `skill` is used many times, so it becomes a numbered *variable*. Each `sample` in the loop is used once, so it
stays *noise*. The comparison is then an interval on the *linear form* x[winner] − x[loser] + N(0, 2), and observing it
appends one row to the table `above`. Every check on the data happens here, so the sweeps can trust their tables, and
are the same for every model.

| Module | Job |
|---|---|
| `representation`, `use_counts` | decide, before any code is written, how each value is represented |
| `program` | walks the graph, and calls on all the rest |
| `writer` | what the rest is written with: values with their representations, guards and checks |
| `operations`, `draws`, `observations`, `outputs` | the code for each kind of factor, and for results |
| `linear_forms`, `events`, `vectors` | Gaussian values, and the sites on them |
| `chains` | keeps the forms in the state of a scan or a fold short |
| `case_tables`, `networks`, `gated` | values that depend on discrete variables, and sites that do |
| `conjugates` | Beta, Dirichlet and Gamma variables |
| `nonlinear_sites` | the factors that EP integrates by quadrature |
| `quadratics`, `mixtures` | Gaussian factors and mixtures, as VMP takes them |
| `batchable` | which rows can be fitted in batches |
| `meanings`, `variable_keys`, `format_1_keys` | names for the variables that the batches share |
| `whole_indexes` | the indexes that cannot gain members in an update without a warning |
| `loops`, `prefetch` | the memory of loops, and hints to the CPU's cache |

`runtime/abi/binding.py` describes what is written, and `evaluator/heap.py` how a subroutine reports a fault.
"""
