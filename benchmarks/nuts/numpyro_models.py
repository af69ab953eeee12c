"""The five models in NumPyro."""

import jax
import jax.numpy as jnp
from numpyro import distributions, factor, sample


def _standard(name, size):
    return sample(name, distributions.Normal().expand([size]))


def logistic(x, y):
    w = sample("w", distributions.Normal(0.0, 2.0).expand([x.shape[1]]))
    sample("y", distributions.Bernoulli(logits=x @ w), obs=y)


def crossed(groups, a, b, y):
    mean = sample("mean", distributions.Normal(0.0, 2.0))
    first, second = (
        sample(f"{name}_sd", distributions.HalfNormal()) * _standard(name, groups) for name in ("first", "second")
    )
    sample("y", distributions.Poisson(jnp.exp(mean + first[a] + second[b])), obs=y)


def curve(t, y):
    limit, rate = sample("limit", distributions.LogNormal(1.0)), sample("rate", distributions.LogNormal())
    noise = sample("noise", distributions.HalfNormal())
    sample("y", distributions.StudentT(4.0, limit * (1.0 - jnp.exp(-rate * t)), noise), obs=y)


def mixture(y):
    share, noise = sample("share", distributions.Beta(2.0, 2.0)), sample("noise", distributions.HalfNormal())
    low, high = (
        distributions.Normal(sample(name, distributions.Normal(centre, 0.5)), noise).log_prob(y)
        for name, centre in (("low", -2.0), ("high", 2.0))
    )
    factor("y", jnp.logaddexp(jnp.log1p(-share) + low, jnp.log(share) + high).sum())


def volatility(y):
    carry, shock = sample("carry", distributions.Beta(20.0, 2.0)), sample("shock", distributions.HalfNormal())
    _, level = jax.lax.scan(lambda before, z: (carry * before + shock * z,) * 2, 0.0, _standard("z", len(y)))
    sample("y", distributions.Normal(0.0, jnp.exp(0.5 * level)), obs=y)
