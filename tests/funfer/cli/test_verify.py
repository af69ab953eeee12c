import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from funfer.backends.sampling.rounds import Sampler
from funfer.cli import main
from funfer.runtime.ep.driver import Driver

GAUSSIAN = "let xs = [| for m in [| 0.0; 1.0 |] -> sample (Gaussian(m, 1.0)) |]\nobserve (xs.[0] > 0.0)\nxs"
SKEWED = "let x = sample (Laplace(0.0, 1.0))\nlet n = sample (Binomial(3, 0.5))\nx, n"

GEOMETRIC = "let rec f () = if sample (Bernoulli(0.4)) then [] else 1 :: f ()\nlet xs = f ()\nxs, List.length xs"
# The reference refuses both: the first for its steps, and the second for its integral.
LONG = "Array.length (Array.create 310000 0) + List.sum [sample (Binomial(3, 0.2))]"
INNER = "sample (query (let x = sample (Gaussian(0.0, 1.0)) in observe (x > 0.0); x))"


@pytest.fixture
def command(tmp_path, capsys):
    def call(name, text, *words):
        (tmp_path / "m.fun").write_text(text)
        return main([name, str(tmp_path / "m.fun"), *words]), *capsys.readouterr()

    return call


def test_a_right_engine_agrees(command):
    status, out, err = command("verify", GAUSSIAN, "--engine", "ep")
    assert (status, err) == (0, "")
    assert out.splitlines()[-1].startswith("ep agrees with the reference")


@pytest.mark.parametrize("fault", ["mean", "variance", "log_evidence"])
def test_a_wrong_engine_disagrees(command, monkeypatch, fault):
    right = Driver.run

    def wrong(*arguments):
        answer = right(*arguments)
        if fault == "log_evidence":
            return replace(answer, log_evidence=answer.log_evidence + 0.5)
        summary = answer.summaries["xs"]
        return replace(
            answer, summaries={"xs": replace(summary, **{fault: getattr(summary, fault) + np.array([0, 0.5])})}
        )

    monkeypatch.setattr(Driver, "run", wrong)
    status, out, _ = command("verify", GAUSSIAN, "--engine", "ep", "--json")
    verdict = json.loads(out)
    assert (status, verdict["agrees"]) == (1, False)
    beyond = [row["name"] for row in verdict["differences"] if row["gap"] > verdict["limit"]]
    assert beyond == ["log evidence" if fault == "log_evidence" else "xs[1]"]
    assert command("verify", GAUSSIAN, "--engine", "ep", "--within", "0.6")[0] == 0


def test_the_reference_is_compared_with_the_graph(command):
    status, out, _ = command("verify", SKEWED, "--engine", "reference")
    assert status == 0
    assert "the factor graph agrees" in out


@pytest.mark.parametrize(
    ("text", "engine", "judge"),
    [
        (GEOMETRIC, "exact", "reference"),
        pytest.param(GEOMETRIC, "importance", "reference", marks=pytest.mark.slow),
        pytest.param(GEOMETRIC, "mh", "reference", marks=pytest.mark.slow),
        (GEOMETRIC, "reference", "importance"),
        pytest.param(LONG, "exact", "importance", marks=pytest.mark.slow),
        (INNER, "mh", "importance"),
        (INNER, "importance", "mh"),
    ],
)
def test_the_best_judge_that_can_serve(command, text, engine, judge):
    status, out, err = command("verify", text, "--engine", engine, "--json")
    verdict = json.loads(out)
    assert (status, err, verdict["engine"], verdict["judge"]) == (0, "", engine, judge)


def test_a_sampler_judges_itself_last_and_with_another_seed(command, monkeypatch):
    right = Sampler.run

    def doubtful(self, data, options):
        answer = right(self, data, options)
        return replace(answer, converged=False, warnings=("it is lost",)) if self.name == "mh" else answer

    monkeypatch.setattr(Sampler, "run", doubtful)
    status, out, _ = command("verify", INNER, "--engine", "importance")
    header, mean, *_, first, second, last = out.splitlines()
    assert status == 0
    assert header.split()[1:3] == ["importance", "importance"] and float(mean.split()[-1]) > 0
    assert first.startswith("reference cannot judge") and "m.fun:1" in first
    assert second == "mh cannot judge this run: it is lost"
    assert last.startswith("importance agrees with itself under another seed")


@pytest.mark.parametrize(("text", "judge"), [(GEOMETRIC, "the reference"), (INNER, "importance")])
@pytest.mark.parametrize("fault", ["mean", "variance"])
def test_a_wrong_sampler_disagrees(command, monkeypatch, text, judge, fault):
    right = Sampler.run

    def wrong(self, data, options):
        answer = right(self, data, options)
        name, summary = list(answer.summaries.items())[-1]
        changed = replace(summary, **{fault: 2 * getattr(summary, fault)})
        return replace(answer, summaries={**answer.summaries, name: changed}) if self.name == "mh" else answer

    monkeypatch.setattr(Sampler, "run", wrong)
    status, out, _ = command("verify", text, "--engine", "mh", "--samples", "100000")
    assert status == 1
    assert out.splitlines()[-1].startswith(f"mh DISAGREES with {judge}")


def test_a_samplers_gaps_do_not_depend_on_the_scale(command):
    def gaps(scale):
        text = f"{scale} * sample (LogNormal(0.0, 1.0))"
        status, out, _ = command("verify", text, "--engine", "importance", "--json")
        assert status == 0
        return [row["gap"] for row in json.loads(out)["differences"]]

    assert gaps("1e100") == pytest.approx(gaps("1.0"), abs=1e-9)


def test_no_verdict_from_too_few_samples(command):
    status, out, err = command("verify", GAUSSIAN, "--samples", "50")
    assert (status, out) == (3, "")
    assert "cannot judge" in err


def test_given_and_prob_reach_the_reference(command):
    questions = "--given", "x > 0.0", "--given", "n <> 0", "--prob", "x > 1.0", "--prob", "n = 3"
    result = json.loads(command("run", SKEWED, "--json", "--engine", "reference", *questions)[1])
    found = [result["marginals"][name]["mean"] for name in ("x", "x > 1.0", "n = 3")]
    assert result["engine"] == "reference"
    assert found == pytest.approx([1.0, stats.expon.sf(1.0), 1 / 7], abs=1e-3)
    status, _, err = command("run", SKEWED, "--given", "n = 4")
    assert status == 3
    assert "probability zero" in err and "n = 4" in err
