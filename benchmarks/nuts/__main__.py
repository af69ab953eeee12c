"""Prints the table of docs/performance.md. It skips a rival that is not installed, and fails if answers disagree."""

import importlib.util
import logging
import re
import shutil
import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import NamedTuple

import numpy as np

import funfer
from benchmarks.nuts.simulated import MODELS
from funfer.runtime.density.target import Target

HERE = Path(__file__).parent
WARM_UP, DRAWS = 1000, 2000  # of a rival's one chain
_MOST_STANDARD_ERRORS = 5.0


class Run(NamedTuple):
    """`draws` are by chain, draw and unknown."""

    seconds: float
    draws: np.ndarray

    @property
    def effective(self):
        import arviz

        return np.array([arviz.ess(one) for one in np.moveaxis(self.draws, 2, 0)])

    def agrees_with(self, other):
        gap = self.draws.mean(axis=(0, 1)) - other.draws.mean(axis=(0, 1))
        error = self.draws.std(axis=(0, 1)) * np.sqrt(1.0 / self.effective + 1.0 / other.effective)
        return bool((np.abs(gap) < _MOST_STANDARD_ERRORS * error).all())


def _funfer(model, data, names):
    options = funfer.Options(threads=1)
    model.infer(data, options=options)
    start = time.perf_counter()
    posterior = model.infer(data, options=options)
    seconds, draws = time.perf_counter() - start, posterior.to_arviz().posterior
    return Run(seconds, np.dstack([draws[name].values for name in names]))


def _gradient_seconds(model, data):
    program = model._plain
    density = program.runner("nuts").density
    target = Target(density["gradient"], density.laid_out(program.read(data)))
    return min(timeit.repeat(target.kernel.on(target.density), number=100, repeat=10)) / 100


def _cmdstan(name, data, names):
    from cmdstanpy import CmdStanModel

    logging.getLogger("cmdstanpy").disabled = True
    sizes = {"n": len(data["y"]), "columns": np.shape(data.get("x", [0]))[-1]}
    with tempfile.TemporaryDirectory() as folder:
        model = CmdStanModel(stan_file=shutil.copy(HERE / f"{name}.stan", folder), stanc_options={"O1": True})
        lengths = {"chains": 1, "iter_warmup": WARM_UP, "iter_sampling": DRAWS}
        fit = model.sample(data | sizes, seed=1, inits=0.5, show_progress=False, output_dir=folder, **lengths)
        [seconds] = re.findall(r"([\d.]+) seconds \(Total\)", next(Path(folder).glob("*.csv")).read_text())
        return Run(float(seconds), np.column_stack([fit.stan_variable(one) for one in names])[None])


def _numpyro(name, data, names):
    """The whole chain is compiled first, as one function."""
    import jax
    import numpyro

    from benchmarks.nuts import numpyro_models

    def chain(key):
        kernel = numpyro.infer.NUTS(getattr(numpyro_models, name), init_strategy=numpyro.infer.init_to_median)
        sampler = numpyro.infer.MCMC(kernel, num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)
        sampler.run(key, **data)
        return sampler.get_samples()

    numpyro.enable_x64()
    key = jax.random.PRNGKey(0)
    compiled = jax.jit(chain).lower(key).compile()
    start = time.perf_counter()
    draws = jax.block_until_ready(compiled(key))
    return Run(time.perf_counter() - start, np.column_stack([draws[one] for one in names])[None])


def main():
    known = {"CmdStan": ("cmdstanpy", _cmdstan), "NumPyro": ("numpyro", _numpyro)}
    rivals = {rival: run for rival, (package, run) in known.items() if importlib.util.find_spec(package)}
    print("| Model | One gradient |", " | ".join(["Funfer", *rivals]), "|\n|---" + "|--:" * (2 + len(rivals)) + "|")
    all_agree = True
    for name in sys.argv[1:] or MODELS:
        simulate, names = MODELS[name]
        data, model = simulate(np.random.default_rng(0)), funfer.load(HERE / f"{name}.fun", engine="nuts")
        runs = [_funfer(model, data, names), *(run(name, data, names) for run in rivals.values())]
        cells = [f"{1000 * run.seconds / run.effective.min():.2g} s" for run in runs]
        print(f"| {name} | {1e6 * _gradient_seconds(model, data):.1f} µs |", " | ".join(cells), "|", flush=True)
        all_agree &= all(run.agrees_with(runs[0]) for run in runs[1:])
    return int(not all_agree)


if __name__ == "__main__":
    sys.exit(main())
