"""The covariance of a factorised fit, recovered from its converged sites. `correction.py` has the steps."""
