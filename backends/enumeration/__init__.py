"""Exact inference for programs that have no factor graph, by enumerating their runs.

A call is evaluated once, to a distribution over its *outcomes*, and cached. Within a call, runs that reach the same
state are merged. Take

    let rec count () = if sample (Bernoulli 0.5) then 0 else 1 + count ()

The inner `count ()` is the very call that is being evaluated, so it waits for that call's outcomes: 0 with weight ½,
then 1 with ¼, and so on. A *budget* ends such infinite sums, and the weight that it cuts off is accounted for.

| Module | Job |
|---|---|
| `fragment` | which programs are accepted |
| `translation`, `writer`, `code` | from ANF to segments of Python closures over a file of registers |
| `arithmetic`, `distributions`, `draws`, `memoisation` | the operations in those segments |
| `values`, `heaps` | values and states, in forms that are equal when they differ only in the names of cells |
| `usage`, `trimming` | which parts of a value may still be read; clearing a state of the others |
| `flow` | runs one state from a stop to the next |
| `evaluation` | the cache of calls, recursion, and queries |
| `weights` | sums of log weights, and the linear equations that recursion gives |
| `exchange`, `driver` | data and results; raises the budget until what is cut off is negligible |
"""
