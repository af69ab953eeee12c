"""EP's rule for a gate, which joins discrete variables to continuous ones.

In each case c of its discrete variables, a gate applies that case's sites to the cavity of its continuous variables,
which gives a mass Z(c) and a posterior p(x | c). Z is the message to the discrete variables. The mixture

    Σ cavity(c) Z(c) p(x | c)

is matched in its moments by one Gaussian, Dirichlet or Gamma, and that over the cavity is the message to the others.
"""
