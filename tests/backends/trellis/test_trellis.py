"""Hidden chains on a trellis, against a forward and backward pass in logarithms, and against the junction tree."""

import itertools
import textwrap

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import funfer
from funfer.runtime.errors import FunferError
from funfer.runtime.exact.driver import ExactDriver
from funfer.runtime.exact.trellis import HiddenChains

SWITCH = """
data readings : real[]
let advance was_on reading =
    let on = sample (Bernoulli(if was_on then STAYS else 0.1))
    observe (reading = sample (Gaussian((if on then 1.0 else -1.0), 1.0)))
    on
let state = Array.scan advance (sample (Bernoulli(0.5))) readings
state
"""
RNG = np.random.default_rng(0)
READINGS = RNG.normal(size=12)
ROWS = {"y": [None if k % 3 == 1 else y for k, y in enumerate(READINGS)], "p": RNG.uniform(0.1, 0.9, 12)}

MODELS = {
    "three states, with counts": (
        """
        data counts : int[]
        let moves = [| [| 8.0; 1.0; 1.0 |]; [| 0.0; 3.0; 1.0 |]; [| 1.0; 0.0; 5.0 |] |]
        let rates = [| 0.5; 2.0; 6.0 |]
        let step k n =
            let next = sample (Categorical(moves.[k]))
            observe (n = sample (Poisson(rates.[next])))
            next
        let state = Array.scan step 0 counts
        let rate = [| for k in state -> rates.[k] |]
        let far = [| for k in state -> 1000 * k - 7 |]
        state, rate, far
        """,
        {"counts": RNG.poisson(3.0, 15)},
    ),
    "a variant and an int, moved by the row, in several chains with gaps": (
        """
        type Sky = Sun | Rain | Fog
        data rows : { y: real option; p: real }[]
        let step (sky, n) row =
            let next = if sample (Bernoulli(row.p)) then sky elif sample (Bernoulli(0.3)) then Sun else Rain
            match row.y with
            | Some y -> observe (y = sample (Gaussian((if next = Sun then real n else 0.0), 1.0)))
            | None -> ()
            next, (n + sample (Binomial(2, 0.3))) % 3
        let paths = [| for first in 1 .. 3 -> Array.scan step (Fog, sample (DiscreteUniform(first))) rows |]
        let agree = [| for path in paths -> [| for (sky, n) in path -> sky = Sun && n > 0 |] |]
        let fourth = fst paths.[1].[3]
        agree, fourth
        """,
        {"rows": ROWS},
    ),
    "a shared unknown, a mixture, and a fold that goes on": (
        """
        data readings : real[]
        let apart = sample (Bernoulli(0.4))
        let step was y =
            let noise = if sample (Bernoulli(0.1)) then 9.0 else 1.0
            observe (y = sample (Gaussian((if was && apart then 2.0 else 0.0), noise)))
            if sample (Bernoulli(0.2)) then not was else was
        let first = Array.fold step (sample (Bernoulli(0.5))) readings
        let tomorrow = sample (Bernoulli(if first then 0.7 else 0.2))
        let second = Array.scan step tomorrow readings
        for y in readings do observe (y = sample (Gaussian((if apart then 0.1 else 0.0), 1.0)))
        let rows = Array.length readings
        apart, first, tomorrow, second, rows
        """,
        {"readings": READINGS},
    ),
    "a state that copies an earlier one, and a counter": (
        """
        data readings : real[]
        let step (last, before, t) y =
            let now = sample (Bernoulli(if last = before then 0.8 else 1.0 / real (t + 2)))
            observe (y = sample (Gaussian((if last then 1.0 else 0.0), (if now then 1.0 else 2.0))))
            observe (now || last || before)
            now, last, t + 1
        let states = Array.scan step (true, sample (Bernoulli(0.5)), 0) readings
        let same = [| for (a, b, t) in states -> if t % 2 = 0 then a = b else true |]
        same
        """,
        {"readings": READINGS},
    ),
    "members": (
        """
        index Room
        data rooms : { room: Room; noise: real }[]
        data readings : real[]
        let noise = [| for r in Room -> Array.sum [| for own in rooms -> if own.room = r then own.noise else 0.0 |] |]
        let step here y =
            let next = sample (Categorical([| for r in Room -> if r = here then 5.0 else 1.0 |]))
            observe (y = sample (Gaussian(0.0, noise.[next])))
            next
        let walk = Array.scan step (sample (Categorical(noise))) readings
        walk
        """,
        {"rooms": {"room": ["hall", "attic", "cellar"], "noise": [0.3, 1.0, 4.0]}, "readings": READINGS},
    ),
    "no rows": (SWITCH.replace("STAYS", "0.9"), {"readings": np.empty(0)}),
}


def compiled(text):
    return funfer.compile(textwrap.dedent(text), engine="exact")


@pytest.fixture
def answers(monkeypatch):
    """What the trellis has given."""
    given, answer = [], HiddenChains.answer
    monkeypatch.setattr(HiddenChains, "answer", lambda *arguments: given.append(answer(*arguments)) or given[-1])
    return given


def smoothed(readings, stays):
    with np.errstate(divide="ignore"):
        moves = np.log([[0.9, 0.1], [1 - stays, stays]])
    seen = norm.logpdf(readings[:, None], [-1.0, 1.0])
    forward, backward = [np.log([0.5, 0.5])], [np.zeros(2)]
    for early, late in zip(seen, seen[::-1], strict=True):
        forward.append(np.logaddexp.reduce(forward[-1][:, None] + moves, axis=0) + early)
        backward.append(np.logaddexp.reduce(moves + late + backward[-1], axis=1))
    evidence = logsumexp(forward[-1])
    return np.exp(np.array(forward) + backward[::-1] - evidence)[:, 1], evidence


@pytest.mark.parametrize(
    ("readings", "stays"),
    [
        (RNG.normal(size=3000), 0.9),
        (np.array([0.3, -200.0, 0.5, 900.0, -1.0]), 0.9),
        # The first half makes `off` less likely than any double, and the second half brings it back.
        (np.repeat([1.0, -1.0], 500), 1.0),
    ],
)
def test_marginals_and_evidence(readings, stays, answers):
    posterior = compiled(SWITCH.replace("STAYS", str(stays))).infer(readings=readings)
    chances, evidence = smoothed(readings, stays)
    assert answers[0]
    assert posterior["state"].mean == pytest.approx(chances, rel=1e-8, abs=1e-300)
    assert posterior.log_evidence == pytest.approx(evidence, rel=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_the_junction_tree(name, answers, monkeypatch):
    text, data = MODELS[name]
    model = compiled(text)
    model.infer(**data)
    [quick] = answers
    assert quick
    monkeypatch.setattr(HiddenChains, "answer", lambda *_: None)
    trees, of_tree = [], ExactDriver._answer_of_tree
    monkeypatch.setattr(ExactDriver, "_answer_of_tree", lambda *given: trees.append(of_tree(*given)) or trees[-1])
    model.infer(**data)
    assert quick.log_evidence == pytest.approx(trees[0].log_evidence, abs=1e-11)
    for result, expected in trees[0].summaries.items():
        found = quick.summaries[result]
        assert (found.family, found.values) == (expected.family, expected.values)
        assert list(map(list, found.offsets)) == list(map(list, expected.offsets))
        for field in ("mean", "variance", "probs"):
            own, wanted = getattr(found, field), getattr(expected, field)
            assert own is None if wanted is None else own == pytest.approx(wanted, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("last", [0.2, 500.0])
def test_draws_are_joint(last, answers):
    readings, count = np.array([0.4, -0.7, last]), 40_000
    compiled(SWITCH.replace("STAYS", "0.9")).infer(readings=readings)
    drawn = answers[0].sampler(count, np.random.default_rng(1))["state"]
    paths = np.array(list(itertools.product([0, 1], repeat=4)))
    log_weights = np.log(np.where(np.diff(paths), 0.1, 0.9)) + norm.logpdf(readings, 2.0 * paths[:, 1:] - 1.0)
    expected = np.exp(log_weights.sum(axis=1) - logsumexp(log_weights.sum(axis=1)))
    assert np.bincount(drawn @ [8, 4, 2, 1], minlength=16) / count == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("row", "words"), [("observe (next + n = 1)", "impossible|probability (0|zero)"), ("observe (on.[next + n])", "2")]
)
def test_a_fault_names_its_line(row, words):
    text = f"""\
        data counts : int[]
        let on = [| true; true |]
        let step k n =
            let next = (k + sample (DiscreteUniform(2))) % 2
            {row}
            next
        let state = Array.scan step 0 counts
        state
        """
    with pytest.raises(FunferError, match=words) as raised:
        compiled(text).infer(counts=[0, 0, 2, 0])
    assert row in str(raised.value)


def test_a_result_of_two_layers_is_left_to_the_junction_tree(answers):
    text = SWITCH.replace("STAYS", "0.9").replace("\nstate\n", "\nlet flips = state.[0] <> state.[1]\nflips\n")
    assert compiled(text).infer(readings=[0.0])["flips"].mean == pytest.approx(0.1)
    assert answers == [None]
