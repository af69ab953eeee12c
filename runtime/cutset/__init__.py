"""Integrating over a few coordinates u, where each value of the joint density p(u, data) is one fit of EP.

| Module | Job |
|---|---|
| `joint` | that density, and the count of its work |
| `modes`, `scans` | climbing to a peak; looking for the others |
| `profiles`, `surrogate` | the integral from some tens of points, where the density has one peak and a plain shape |
| `adaptive` | the integral by importance sampling, where it has not |
| `integral` | what those two give, and the choice between them |
| `weighted` | weighted points, and the few of them at which the results are fitted |
| `mixing` | the results, as a mixture of the fits' own |
| `mixture_quantiles` | the intervals of a mixture whose fits are all at hand |
| `judging` | how far the answer can be trusted |
| `driver` | the sum over discrete coordinates, and the answer |
"""
