"""All marginals of Bayesian networks, beside pyAgrum's `LazyPropagation` if it is installed."""

import importlib.util
import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_OBSERVED, _SECONDS, _TURNS = 4, 0.1, 5
# pyAgrum reads probabilities in single precision.
_TOLERANCE = 1e-5


def simulated(folder: Path, nodes: int = 120) -> Path:
    """Each node has up to three parents among the ten before it."""
    rng = np.random.default_rng(0)
    states = [[f"s{k}" for k in range(size)] for size in rng.integers(2, 5, nodes)]
    lines = ["network simulated { }"]
    lines += [f"variable n{n} {{ type discrete [ {len(s)} ] {{ {', '.join(s)} }}; }}" for n, s in enumerate(states)]
    for n, own in enumerate(states):
        parents = rng.permutation(range(max(0, n - 10), n))[: rng.integers(1, 4)]
        lines.append(f"probability ( n{n} {'|' * (n > 0)} {', '.join(f'n{p}' for p in parents)} ) {{")
        for case in itertools.product(*(states[p] for p in parents)):
            row = ", ".join(map(str, rng.dirichlet(np.ones(len(own)))))
            lines.append(f"  {f'''({', '.join(case)})''' if case else 'table'} {row};")
        lines.append("}")
    path = folder / "simulated.bif"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _pyagrum(path: Path, names: Sequence[str], evidence: Mapping[str, str]) -> Callable[[], list[Any]]:
    gum = importlib.import_module("pyagrum")
    network = gum.loadBN(str(path))

    def marginals() -> list[Any]:
        inference = gum.LazyPropagation(network)
        inference.setEvidence(dict(evidence))
        inference.makeInference()
        return [inference.posterior(name).toarray() for name in names]

    return marginals


def _quickest(run: Callable[[], object]) -> float:
    times, stop = [], time.perf_counter() + _SECONDS
    while (start := time.perf_counter()) < stop:
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def race(path: Path) -> dict[str, Any]:
    """The evidence is the states of the last few nodes in one draw from the network."""
    import funfer

    model = funfer.load(path, engine="exact")
    prior = model.infer()
    names, draw = list(prior), prior.sample(1, seed=0)
    evidence = {name: str(draw[name][0]) for name in names[-_OBSERVED:]}
    options = funfer.Options(given=[f'``{name}`` = "{state}"' for name, state in evidence.items()])

    def marginals() -> list[Any]:
        posterior = model.infer(options=options)
        return [posterior[name].probs for name in names]

    programs = {"Funfer": marginals}
    if importlib.util.find_spec("pyagrum"):
        programs["pyAgrum"] = _pyagrum(path, names, evidence)
    ours, *theirs = (np.concatenate(run()) for run in programs.values())
    turns = [[_quickest(run) for run in programs.values()] for _ in range(_TURNS)]
    return {
        "network": path.stem,
        "nodes": len(names),
        "seconds": dict(zip(programs, np.min(turns, axis=0).tolist(), strict=True)),
        "agrees": all(np.abs(other - ours).max() < _TOLERANCE for other in theirs),
    }
