"""Times two regressions on simulated data beside NumPyro's NUTS: python benchmarks/regressions.py

It needs the `benchmarks` extra. Both sides are compiled before they are timed. NUTS runs as four chains would by
default, in turn, with 1,000 steps of warm-up and 1,000 draws each. The errors include its own Monte Carlo error.
"""

import runpy
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import numpyro
from numpyro import distributions, infer, sample

import funfer

EXAMPLES = Path(__file__).parents[1] / "examples"
CHAINS, STEPS, ORCHARDS = 4, 1000, 85


def renewals(renewed: np.ndarray, price: np.ndarray, years: np.ndarray) -> None:
    log_odds = sample("intercept", distributions.Normal(0.0, 10.0))
    log_odds += sample("per_price", distributions.Normal()) * price + sample("per_year", distributions.Normal()) * years
    sample("renewed", distributions.Bernoulli(logits=log_odds), obs=renewed)


def orchards(orchard: np.ndarray, pruned: np.ndarray, crop: np.ndarray) -> None:
    overall = sample("overall", distributions.Normal(0.0, 100.0))
    spread, noise = (sample(name, distributions.HalfCauchy(5.0)) for name in ("spread", "noise"))
    level = sample("level", distributions.Normal(overall, spread).expand([ORCHARDS]))
    pruning = sample("pruning", distributions.Normal(0.0, 10.0))
    sample("crop", distributions.Normal(level[orchard] + pruning * pruned, noise), obs=crop)


def nuts(model: Callable[..., None], columns: dict[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
    """A whole chain is compiled as one function, since `MCMC.run` traces its loop again at every call."""

    def chain(key: jax.Array) -> dict[str, jax.Array]:
        sampler = infer.MCMC(infer.NUTS(model), num_warmup=STEPS, num_samples=STEPS, progress_bar=False)
        sampler.run(key, **columns)
        return sampler.get_samples()

    keys = jax.random.split(jax.random.PRNGKey(0), CHAINS)
    compiled = jax.jit(chain).lower(keys[0]).compile()
    start = time.perf_counter()
    chains = [jax.block_until_ready(compiled(key)) for key in keys]
    return time.perf_counter() - start, {name: np.concatenate([c[name] for c in chains]) for name in chains[0]}


def compare(twin: Callable[..., None], table: str, columns: dict[str, np.ndarray]) -> None:
    model, best = funfer.load(EXAMPLES / f"{twin.__name__}.fun", engine="ep"), float("inf")
    for _ in range(20):
        start = time.perf_counter()
        posterior = model.infer({table: columns})
        best = min(best, time.perf_counter() - start)
    seconds, draws = nuts(twin, columns)
    mean_error = max(np.max(abs(posterior[name].mean - x.mean(axis=0)) / x.std(axis=0)) for name, x in draws.items())
    sd_error = max(np.max(abs(posterior[name].sd / x.std(axis=0) - 1.0)) for name, x in draws.items())
    print(
        f"{twin.__name__}: Funfer {1e3 * best:.1f} ms in {posterior.sweeps} sweeps, NUTS {seconds:.2f} s, "
        f"{seconds / best:.0f} times as long; worst mean {mean_error:.3f} sds off, worst sd {sd_error:.1%}",
        flush=True,
    )


def main() -> None:
    numpyro.enable_x64()
    simulate = runpy.run_path(str(EXAMPLES / "simulate.py"))
    compare(renewals, "customers", simulate["customers"](3000))
    compare(orchards, "trees", simulate["trees"](900, ORCHARDS))


if __name__ == "__main__":
    main()
