"""Integrating over a few coordinates u, where each value of the joint density p(u, data) is one fit of EP.

| Module | Job |
|---|---|
| `modes` | the peaks of that density, and their curvature |
| `profiles` | the integral from a few points, where the density is a product along its axes |
| `adaptive` | the integral by importance sampling, where it is not |
| `integral` | what those two give, and the choice between them |
| `mixing` | the results, as a mixture of the fits' own |
| `driver` | the fits, the sum over discrete coordinates, and the answer |
"""
