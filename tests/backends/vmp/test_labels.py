"""A mixture's labels as a result, against the mean-field formula: q(k) ∝ exp(E log weight + E log density)."""

import numpy as np
import pytest
from scipy import special

import funfer
from funfer.backends.vmp.representation import represent
from funfer.compiler import frontend
from funfer.compiler.pipeline import Stages

pytestmark = pytest.mark.filterwarnings("ignore:.*may be much too small")  # the parts overlap on purpose

WEIGHTS = "let weights = sample (Dirichlet(Array.create 3 1.0))\n"
GAUSSIAN = f"""
data points : real[]
let means = [| for centre in [| 0.0; 3.0; 6.0 |] -> sample (Gaussian(centre, 1.0)) |]
{WEIGHTS}
let label x =
    let k = sample (Categorical(weights))
    observe (x = sample (Gaussian(means.[k], 1.0)))
    k
let labels = Array.map label points
means, weights, labels
"""
POINTS = np.random.default_rng(0).normal(np.arange(300) % 3 * 3.0)


def expected_log_weights(posterior, rows):
    concentration = posterior["weights"].mean * (rows + 3)
    return special.digamma(concentration) - special.digamma(concentration.sum())


def gaussian_responsibilities(posterior, points):
    means = posterior["means"]
    logs = -((points[:, None] - means.mean) ** 2 + means.variance) / 2
    return special.softmax(logs + expected_log_weights(posterior, len(points)), axis=1)


@pytest.fixture(scope="module")
def gaussian():
    return funfer.compile(GAUSSIAN, engine="vmp")


def test_gaussian_parts(gaussian):
    posterior = gaussian.infer(points=POINTS)
    expected = gaussian_responsibilities(posterior, POINTS)
    assert posterior["labels"].probs == pytest.approx(expected, abs=1e-9)
    assert posterior["labels"].mean == pytest.approx(expected @ [0, 1, 2], abs=1e-9)


def test_returning_the_labels_does_not_change_the_fit(gaussian):
    without = funfer.compile(GAUSSIAN.replace("means, weights, labels", "means, weights"), engine="vmp")
    ours, theirs = gaussian.infer(points=POINTS), without.infer(points=POINTS)
    assert ours.log_evidence == pytest.approx(theirs.log_evidence, rel=1e-12)


def test_draws_follow_the_probabilities(gaussian):
    posterior = gaussian.infer(points=POINTS[:30])
    draws = posterior.sample(4000, seed=1)["labels"]
    shares = np.stack([(draws == k).mean(axis=0) for k in range(3)], axis=1)
    assert shares == pytest.approx(posterior["labels"].probs, abs=0.035)


def test_no_rows(gaussian):
    posterior = gaussian.infer(points=[])
    assert len(posterior["labels"].mean) == 0
    assert posterior.sample(5, seed=1)["labels"].shape == (5, 0)


def test_poisson_parts():
    text = f"""
data counts : int[]
let rates = [| for shape in [| 2.0; 10.0; 30.0 |] -> sample (Gamma(shape, 1.0)) |]
{WEIGHTS}
let labels =
    [| for n in counts ->
        let k = sample (Categorical(weights))
        observe (n = sample (Poisson(rates.[k])))
        k |]
rates, weights, labels
"""
    counts = np.random.default_rng(0).poisson(np.tile([2, 10, 30], 50))
    posterior = funfer.compile(text, engine="vmp").infer(counts=counts)
    mean, variance = posterior["rates"].mean, posterior["rates"].variance
    expected_log_rate = special.digamma(mean**2 / variance) + np.log(variance / mean)
    logs = counts[:, None] * expected_log_rate - mean + expected_log_weights(posterior, len(counts))
    assert posterior["labels"].probs == pytest.approx(special.softmax(logs, axis=1), abs=1e-9)


def test_the_topic_of_each_word_of_each_document():
    text = """
data documents : int[][]
let topics = [| sample (Dirichlet([| 9.0; 1.0; 1.0 |])); sample (Dirichlet([| 1.0; 1.0; 9.0 |])) |]
let themes = [| for _ in documents -> sample (Dirichlet([| 1.0; 1.0 |])) |]
let labels =
    Array.init (Array.length documents) (fun d ->
        [| for word in documents.[d] ->
            let k = sample (Categorical(themes.[d]))
            observe (word = sample (Categorical(topics.[k])))
            k |])
topics, themes, labels
"""
    documents = [[0, 0, 1, 0, 2], [2, 2, 1, 2, 1], [1, 0, 2, 0, 0]]
    posterior = funfer.compile(text, engine="vmp").infer(documents=documents)

    def expected_logs(dirichlets):
        mean, variance = dirichlets.mean, dirichlets.variance
        total = mean[:, :1] * (1 - mean[:, :1]) / variance[:, :1] - 1
        return special.digamma(mean * total) - special.digamma(total)

    of_word, of_document = expected_logs(posterior["topics"]), expected_logs(posterior["themes"])
    expected = special.softmax(of_word.T[np.array(documents)] + of_document[:, None, :], axis=2)
    assert posterior["labels"].probs == pytest.approx(expected, abs=1e-9)


def test_labels_of_an_index():
    text = """
index Kind
data centre : real[Kind]
data points : real[]
let means = [| for kind in Kind -> sample (Gaussian(centre.[kind], 1.0)) |]
let weights = sample (Dirichlet([| for _ in Kind -> 1.0 |]))
let labels =
    [| for x in points ->
        let k = sample (Categorical(weights))
        observe (x = sample (Gaussian(means.[k], 1.0)))
        k |]
means, weights, labels
"""
    posterior = funfer.compile(text, engine="vmp").infer(centre={"a": 0.0, "b": 3.0, "c": 6.0}, points=POINTS)
    assert posterior["labels"].values == ("a", "b", "c")
    assert posterior["labels"].probs == pytest.approx(gaussian_responsibilities(posterior, POINTS), abs=1e-9)


def test_in_batches(gaussian):
    whole = gaussian.infer(points=POINTS)
    batched = gaussian.infer(points=POINTS, options=funfer.Options(batch_rows=100))
    assert batched["labels"].probs == pytest.approx(whole["labels"].probs, abs=1e-4)


APART = f"""
data points : real[]
data others : real[]
let means = [| for centre in [| 0.0; 3.0; 6.0 |] -> sample (Gaussian(centre, 1.0)) |]
{WEIGHTS}
let labels = [| for _ in points -> sample (Categorical(weights)) |]
let see x k = observe (x = sample (Gaussian(means.[k], 1.0)))
LOOP
means, weights, labels
"""


def has_mixture_kernel(text):
    graph = Stages(frontend.to_anf(frontend.source_from_text(text, "m.fun"))).graph_for("vmp")
    return bool(represent(graph)[0].labels)


@pytest.mark.parametrize(
    "loop",
    [
        "for i in 0 .. Array.length points - 1 do see points.[i] labels.[i]",
        "for i in 0 .. Array.length labels - 1 do see points.[i] labels.[i]",
        "for (x, k) in Array.zip points labels do see x k",
    ],
)
def test_labels_drawn_in_a_loop_of_their_own(loop):
    text = APART.replace("LOOP", loop)
    assert has_mixture_kernel(text)
    posterior = funfer.compile(text, engine="vmp").infer(points=POINTS, others=[])
    assert posterior["labels"].probs == pytest.approx(gaussian_responsibilities(posterior, POINTS), abs=1e-9)


@pytest.mark.parametrize(
    "loop",
    [
        "for i in 0 .. Array.length others - 1 do see others.[i] labels.[i]",
        "for i in 0 .. Array.length points - 2 do see points.[i] labels.[i]",
        "for i in 0 .. Array.length points - 1 do see points.[i] labels.[i / 2]",
        "for i in 0 .. Array.length points - 1 do see points.[i] labels.[0]",
        "for k in labels do see 1.0 k\nfor k in labels do see 2.0 k",
        "for k in labels do\n    for x in others do see x k",
    ],
)
def test_labels_that_are_not_one_to_a_row_are_no_mixture(loop):
    assert not has_mixture_kernel(APART.replace("LOOP", loop))
