"""Variational message passing: coordinate ascent on the lower bound L(q) = E log p(x, data) − E log q(x).

The approximation q is a product of independent groups:

| Module | Group |
|---|---|
| `gaussians` | blocks of Gaussian variables, each with its full covariance |
| `conjugates` | each Dirichlet, Gamma and Wishart variable |
| `mixtures` | each row's choice of a mixture's part, which is summed out, and found by `labels` if it is a result |
| `choices` | all the other discrete variables, jointly |

Given the others, a group's best distribution is proportional to exp(E log p), so no update lowers the bound.
`log_joint` computes those expectations, `state` has the sweep and the bound, and `driver` runs it to its fixed point.
"""
