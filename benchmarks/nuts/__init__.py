"""The No-U-Turn sampler beside CmdStan's and NumPyro's, on five kinds of model with simulated data.

    python -m benchmarks.nuts

Each model is here in Fun and in Stan, and in `numpyro_models.py`. The rivals' are vectorised and non-centred by hand.
"""
