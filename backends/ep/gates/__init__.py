"""EP's rule for a gate, which joins discrete variables to continuous ones.

In each case of its discrete variables, a gate applies that case's sites to the cavity of its continuous variables. The
mass that results is the message to the discrete variables. The cases' posteriors, weighed by how likely each is, are
matched by one Gaussian, Dirichlet or Gamma, and that over the cavity is the message to the continuous ones.
"""
