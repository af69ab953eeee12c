"""The kernels of the sparse store. `runtime/abi/sparse.py` defines the factor and its pattern.

| Module | Job |
|---|---|
| `symbolic` | the pattern of the factor, and a forecast of whether it fills in |
| `entries` | finding entries |
| `cholesky` | the factor from the precision matrix, and the covariances on its pattern |
| `rotations` | the factor from the rows themselves, where the precision matrix would lose digits |
| `solves` | the moments of any form, and triangular solves |
"""
