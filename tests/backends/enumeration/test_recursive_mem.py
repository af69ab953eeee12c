"""`let rec f = mem (fun x -> …)`, under every engine that runs general programs."""

import pytest
from scipy import stats

import funfer

# Were the inner calls not remembered, the two ends would be independent, and their difference would vary more.
WALK = """let rec place = mem (fun t -> if t = 0 then 0 else place (t - 1) + (if sample (Bernoulli(0.3)) then 1 else 0))
observe (place 4 = 2)
place 2, place 5 - place 4"""


@pytest.mark.parametrize("engine", ["exact", "reference", "importance", "mh"])
def test_inner_calls_share_the_table(engine):
    posterior = funfer.compile(WALK, engine=engine).infer()
    early, step = (posterior[name] for name in posterior)
    error = 1e-9 if posterior.exact else 0.03
    assert dict(zip(early.values, early.probs, strict=True)) == pytest.approx({0: 1 / 6, 1: 4 / 6, 2: 1 / 6}, abs=error)
    assert (step.mean, step.variance) == pytest.approx((0.3, 0.21), abs=error)
    if posterior.log_evidence is not None:
        assert posterior.log_evidence == pytest.approx(stats.binom.logpmf(2, 4, 0.3), abs=2 * error)


@pytest.mark.parametrize("engine", ["exact", "importance"])
def test_remembering_makes_a_recursion_linear(engine):
    text = "let rec fib = mem (fun n -> if n < 2 then n else fib (n - 1) + fib (n - 2))\nfib 60"
    assert funfer.compile(text, engine=engine).infer().value.mean == 1548008755920


@pytest.mark.parametrize("engine", ["exact", "reference", "importance"])
def test_it_may_capture_a_draw_and_be_called_from_a_query(engine):
    text = """let bias = if sample (Bernoulli(0.5)) then 0.2 else 0.6
let rec count = mem (fun n -> if n = 0 then 0 else count (n - 1) + (if sample (Bernoulli(bias)) then 1 else 0))
let inner = sample (query (count 2))
inner = count 2, count 1"""
    posterior = funfer.compile(text, engine=engine).infer()
    same, first = (posterior[name] for name in posterior)
    assert (same.mean, first.mean) == pytest.approx((1.0, 0.4), abs=1e-9 if posterior.exact else 0.03)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("let rec f = mem (fun n -> g n)\nand g n = f n\nf 1", ":1:9: .*only functions"),
        ("let mem f = f\nlet rec f = mem (fun n -> n + 1)\nf 1", ":2:13: .*only functions"),
        ("let rec f = mem (fun g -> g 1 + 1)\nf (fun x -> x)", "`mem` compares its arguments"),
    ],
)
def test_refusals(text, says):
    with pytest.raises(funfer.CompileError, match=says):
        funfer.compile(text)
