"""Adaptive importance sampling of a log density with few coordinates: the cheapest check that `auto` has.

It runs the plan of `nuts`, and either vouches for its answer or gives none. The engine that `--engine importance`
names samples the whole program instead, and is in `backends/sampling`.

| Module | Job |
|---|---|
| `proposal` | a heavy-tailed mixture around the peaks, and fitting it to weighted points |
| `verdict` | whether the weighted points keep the promise of `checked` |
| `driver` | the search for peaks, the pilot rounds, the sample and its results |
"""
