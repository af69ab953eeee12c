"""The samplers. A whole program, first-order or not, is compiled from inlined ANF to one native module.

A *run* executes the program once: it makes a random *choice* at each draw, and is weighed by each observation.
Importance sampling averages independent runs. Metropolis-Hastings records a run's choices as a *trace*, and proposes
the next run by changing some of them. A choice is recognised from run to run by its *place*, a hash of the calls and
loop repeats that lead to it. A *fault site* is a point in the program at which a run can stop early.

| Module | Job |
|---|---|
| `machine` | a run's state, its heap, and how it stops; `m` is always the `Machine` |
| `analysis`, `writer`, `fault_sites` | what the code generator knows of a program, and what it accumulates |
| `least_steps` | a bound by which a program that is far too long is refused without running it |
| `expressions`, `randomness`, `structure` | the code for each form of ANF, and for values of each type |
| `variates`, `distributions`, `vectors`, `draws` | random numbers, and the named distributions built from them |
| `choices` | one choice: drawn afresh, or recalled from the old trace |
| `delayed`, `inversion` | draws that are put off, so that an observed function of one becomes a density |
| `memoisation`, `nested`, `query_ownership` | `lazy`, `mem` and `dpmem`; `query` and `expectation` |
| `runs`, `chains`, `entry` | one run and the loop of importance sampling; that of Metropolis-Hastings; the kernel |
| `inputs`, `rows`, `samples` | data going in, and results coming out |
| `workspace`, `driver`, `rounds` | memory; threads and errors; how many samples to take, and how to report them |
"""
