"""One number of threads always gives the same bits, and any number the same answer."""

import numpy as np
import pytest

import funfer

RNG = np.random.default_rng(0)
FIRST, SECOND = RNG.integers(300, size=(2, 90_000))
WON = (FIRST - SECOND) / 150 + RNG.normal(size=len(FIRST)) > 0
LOWS = RNG.choice([0, 10], 700)
MODELS = {
    "ratings": (
        """data games : { a: int; b: int; won: bool }[]
let x = Array.init 300 (fun _ -> sample (Gaussian(0.0, 1.0)))
for g in games do observe (g.won = (sample (Gaussian(x.[g.a] - x.[g.b], 1.0)) > 0.0))
x""",
        {"games": {"a": FIRST, "b": SECOND, "won": WON}},
    ),
    "mixture": (
        """data ys : real[]
let w, x = sample (Dirichlet([| 1.0; 1.0 |])), Array.init 2 (fun _ -> sample (Gaussian(0.0, 100.0)))
for y in ys do observe (y = sample (Gaussian(x.[sample (Categorical(w))], 1.0)))
x""",
        {"ys": RNG.normal(4.0 * WON)},
    ),
    "topics": (
        """data documents : int[][]
let x = Array.init 2 (fun _ -> sample (Dirichlet(Array.create 20 1.0)))
for words in documents do
    let mix = sample (Dirichlet([| 0.5; 0.5 |]))
    for word in words do observe (word = sample (Categorical(x.[sample (Categorical(mix))])))
x""",
        {"documents": LOWS[:, None] + RNG.integers(10, size=(700, 131))},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_threads_change_nothing(name):
    text, data = MODELS[name]
    model = funfer.compile(text)
    one, three, again = (
        model.infer(data, options=funfer.Options(threads=threads, restarts=1, gaussians="factorised"))
        for threads in (1, 3, 3)
    )
    assert (three["x"].mean.tolist(), three.log_evidence) == (again["x"].mean.tolist(), again.log_evidence)
    assert np.all(np.abs(one["x"].mean - three["x"].mean) < 3e-4 * one["x"].sd)
    assert one.log_evidence == pytest.approx(three.log_evidence, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*may be much too small")
def test_more_topics_than_one_pass_holds_agree_with_stored_choices():
    text = """data words : int[]
let topics = Array.init 37 (fun k -> sample (Dirichlet([| 1.0 + real k; 2.0; 1.0 |])))
let mix = sample (Dirichlet(Array.create 37 5.0))
let ks = [| for w in words ->
    let k = sample (Categorical(mix))
    observe (w = sample (Categorical(topics.[k])))
    k |]
"""
    options = funfer.Options(restarts=1, tolerance=1e-9)
    summed, kept = (
        funfer.compile(text + result).infer(words=[0, 2, 1, 1] * 9, options=options) for result in ("mix", "mix, ks")
    )
    assert summed.log_evidence == pytest.approx(kept.log_evidence, abs=1e-8)
