"""Threads, memory, limits and interruption."""

import signal
import subprocess
import sys
import threading
import time

import pytest

import funfer
from funfer.backends.sampling import driver, workspace
from funfer.backends.sampling.least_steps import least_steps
from funfer.compiler import frontend
from funfer.runtime.errors import InferenceError

NOISY = """let noisy k = query (
    let x = sample (Gaussian(real k, 1.0))
    observe (0.5 = sample (Gaussian(x, 1.0)))
    x)
"""
COUNT = "let rec count n = if n = 0 then 0 else 1 + count (n - 1)\n"


@pytest.mark.parametrize(
    "text",
    [
        NOISY + "sample (noisy (sample (DiscreteUniform(5))))",
        # One thread's pools overflow where each of five threads' do not.
        NOISY + "sample (noisy (if sample (Bernoulli(0.02)) then sample (DiscreteUniform(40)) else 0))",
        NOISY + "let k = sample (DiscreteUniform(2))\nexpectation (fun x -> x * real k) (noisy k)",
        "let rare = lazy (sample (Bernoulli(0.5)))\n"
        "expectation (fun x -> if x > 3.0 && force rare then 1.0 else x) (Gaussian(0.0, 1.0))",
    ],
)
@pytest.mark.slow
def test_the_seed_alone_decides_estimates(infer, monkeypatch, text):
    for module in (driver, workspace):
        monkeypatch.setattr(module, "POOL_WORDS", 30 * 5000)
    one, *others = (infer(text, samples=5000, threads=threads) for threads in (1, 2, 5))
    for other in others:
        assert (other.value.mean, other.value.sd) == (one.value.mean, one.value.sd)
        assert other.effective_samples == one.effective_samples


@pytest.mark.slow
def test_the_number_of_rounds_does_not_depend_on_the_threads(infer):
    text = """let k = sample (DiscreteUniform(400))
observe (sample (Bernoulli(0.3)))
expectation (fun x -> x + real k) (Gaussian(0.0, 1.0))"""
    one, many = (infer(text, samples=None, threads=threads) for threads in (1, 3))
    assert (one.value.mean, one.effective_samples) == (many.value.mean, many.effective_samples)


@pytest.mark.filterwarnings("ignore::funfer.runtime.errors.ConvergenceWarning")
def test_the_stack_and_the_heap_grow(infer):
    text = COUNT + "count (900000 + sample (DiscreteUniform(1))), Array.length (Array.init 5000000 (fun i -> i))"
    posterior = infer(text, samples=1)
    assert [posterior[name].mean for name in posterior] == [900_000, 5_000_000]


def test_too_many_samples_are_refused(infer, engine):
    with pytest.raises(InferenceError, match="over the limit of 10,000,000,000"):
        infer("sample (Gamma(2.0, 1.0))", engine, samples=10**11)


def test_samples_that_will_not_fit_are_refused_before_they_fill_the_memory(infer, monkeypatch):
    monkeypatch.setattr(driver.Session, "_mended", None)
    with pytest.raises(InferenceError, match="would hold more than"):
        infer("sample (Gamma(2.0, 1.0))", samples=10**9, threads=1)


def test_inlined_calls_count_as_steps(infer):
    doubling = "".join(f"let f{i + 1} x = f{i} (f{i} x)\n" for i in range(14))
    with pytest.raises(InferenceError, match="limit of 5,000 steps"):
        infer(f"let f0 x = x + sample (Gaussian(0.0, 1.0))\n{doubling}f14 0.0", samples=1, max_steps=5000)


def to_anf(text):
    return frontend.to_anf(frontend.source_from_text(text, "m.fun"))


@pytest.mark.parametrize("definition", ["let f{next} x = f{last} (f{last} x)\n", "let f{next} = twice f{last}\n"])
def test_the_calls_of_every_run_are_counted_without_running(definition):
    doubling = "".join(definition.format(next=i + 1, last=i) for i in range(40))
    start = "let twice f x = f (f x)\nlet f0 x = x + sample (Gaussian(0.0, 1.0))\n"
    assert 2**40 <= least_steps(to_anf(f"{start}{doubling}f40 0.0")) < 2**43
    assert least_steps(to_anf(f"{start}{doubling}if sample (Bernoulli(0.0)) then f40 0.0 else 0.0")) < 100


@pytest.mark.parametrize(("engine", "words"), [("importance", "every run"), ("exact", "limit of 35,000,000")])
def test_a_loop_that_is_too_long_is_refused_before_it_starts(infer, engine, words):
    with pytest.raises(InferenceError, match=words):
        infer(COUNT + "Array.sum (Array.init 100000000000 (fun i -> count (sample (DiscreteUniform(2)))))", engine)


def capped(tmp_path, text, megabytes, *options):
    """Runs the command with so much address space beyond what the imports take."""
    (tmp_path / "m.fun").write_text(text)
    script = f"""
import resource, sys
import scipy.special, funfer.engines, funfer.cli, funfer.runtime.jit
most = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + {megabytes} * 10**6
resource.setrlimit(resource.RLIMIT_AS, (most, most))
sys.exit(funfer.cli.main(["run", "m.fun", *{options!r}]))
"""
    return subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize("engine", ["importance", "mh", "reference", "exact"])
def test_a_deep_program_runs_in_little_address_space(tmp_path, engine):
    text = COUNT + "count (4000 + sample (DiscreteUniform(1)))"
    done = capped(tmp_path, text, 2000, "--engine", engine, "--threads", "64", "--samples", "64000")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_stack_that_does_not_fit_is_explained(tmp_path):
    options = "--engine", "importance", "--max-depth", "1000000000"
    done = capped(tmp_path, COUNT + "count (sample (DiscreteUniform(1)) - 1)", 800, *options)
    assert done.returncode == 3
    assert "not enough memory" in done.stderr
    assert "--max-depth" in done.stderr


class Alarm(Exception):
    pass


LONG_LOOP = "let n = 2000000000\nfor i in 1 .. n do observe (sample (Gamma(2.0, 1.0)) > 0.0)\nsample (Bernoulli(0.5))"
DEEP_AND_WIDE = """let rec spin n = if n = 0 then 0 else sample (DiscreteUniform(30)) + spin (n - 1)
let rec deep n = if n = 0 then spin 2000 else 1 + deep (n - 1)
deep 300"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
@pytest.mark.parametrize(
    ("engine", "text"),
    [("importance", LONG_LOOP), ("mh", LONG_LOOP), ("reference", DEEP_AND_WIDE), ("exact", DEEP_AND_WIDE)],
)
def test_a_signal_stops_inference_and_its_threads(engine, text):
    def ring(*_):
        raise Alarm

    model, running = funfer.compile(text, engine=engine), threading.active_count()
    usual = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, 1.0)
    start = time.monotonic()
    try:
        with pytest.raises(Alarm):
            model.infer(options=funfer.Options(max_steps=10**12))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0.0)
        signal.signal(signal.SIGALRM, usual)
    assert time.monotonic() - start < 5.0
    assert threading.active_count() == running
