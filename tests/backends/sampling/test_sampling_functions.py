"""The distributions of Figure 10 in Park, Pfenning and Thrun, each built from uniform draws and coins alone."""

import math

import pytest

import funfer

COINS = """let flip p = sample (Bernoulli(p))
let rec binomial p n = if n = 0 then 0 else binomial p (n - 1) + (if flip p then 1 else 0)
let rec geometric p = if flip p then 0 else 1 + geometric p
let rec burgled () =
    let burglary, quake = flip 0.001, flip 0.002
    let alarm = flip (if burglary then 0.95 elif quake then 0.29 else 0.001)
    if flip (if alarm then 0.9 else 0.05) then burglary else burgled ()
"""
UNIFORMS = """let unit () = sample (Uniform(0.0, 1.0))
let uniform lo hi = lo + (hi - lo) * unit ()
let rec rejection () =
    let size, room = -(log (unit ())), -(log (unit ()))
    if room < (size - 1.0) ** 2.0 / 2.0 then rejection () elif flip 0.5 then size else -size
let box_muller () = sqrt (-2.0 * log (unit ())) * cos (2.0 * pi * unit ())
let central () = 2.0 * (unit () + unit () + unit ()) - 3.0
"""
BURGLARY = 0.016444
# With the mean, the variance and the kurtosis.
DISCRETE = {
    "binomial 0.5 50": (25.0, 12.5, 3.0),
    "binomial 0.5 100": (50.0, 25.0, 3.0),
    "geometric 0.5": (1.0, 2.0, 9.5),
    "burgled ()": (BURGLARY, BURGLARY * (1 - BURGLARY), 1 / BURGLARY),
}
CONTINUOUS = {"uniform 0.0 1.0": (0.5, 1 / 12, 1.8)} | {
    f"{name} ()": (0.0, 1.0, 3.0) for name in ("rejection", "box_muller", "central")
}


def test_samplers_give_their_moments(infer, engine):
    cases = DISCRETE | CONTINUOUS
    fields = "; ".join(f"x{i} = {text}" for i, text in enumerate(cases))
    posterior = infer(f"{COINS}{UNIFORMS}{{ {fields} }}", engine, samples=100_000)
    assert posterior.converged
    error = 5 / math.sqrt(posterior.effective_samples)
    for i, (text, (mean, variance, kurtosis)) in enumerate(cases.items()):
        assert posterior[f"x{i}"].mean == pytest.approx(mean, abs=error * math.sqrt(variance)), text
        assert posterior[f"x{i}"].variance == pytest.approx(variance, rel=error * math.sqrt(kurtosis - 1)), text


@pytest.mark.parametrize("text", DISCRETE)
def test_the_discrete_ones_are_exact(text):
    posterior = funfer.compile(f"{COINS}let x = {text}\nx", engine="exact").infer()
    # The paper gives the chance of a burglary to five digits.
    assert (posterior.x.mean, posterior.x.variance) == pytest.approx(DISCRETE[text][:2], 1e-9, 5e-7 * ("burg" in text))
