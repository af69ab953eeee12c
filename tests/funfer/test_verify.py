import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from funfer.cli import main
from funfer.runtime.messages.driver import Driver

GAUSSIAN = "let xs = [| for m in [| 0.0; 1.0 |] -> sample (Gaussian(m, 1.0)) |]\nobserve (xs.[0] > 0.0)\nxs"
SKEWED = "let x = sample (Laplace(0.0, 1.0))\nlet n = sample (Binomial(3, 0.5))\nx, n"


@pytest.fixture
def command(tmp_path, capsys):
    def call(name, text, *words):
        (tmp_path / "m.fun").write_text(text)
        return main([name, str(tmp_path / "m.fun"), *words]), *capsys.readouterr()

    return call


def test_a_right_engine_agrees(command):
    status, out, err = command("verify", GAUSSIAN)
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
    status, out, _ = command("verify", GAUSSIAN, "--json")
    verdict = json.loads(out)
    assert (status, verdict["agrees"]) == (1, False)
    beyond = [row["name"] for row in verdict["differences"] if row["gap"] > verdict["limit"]]
    assert beyond == ["log evidence" if fault == "log_evidence" else "xs[1]"]
    assert command("verify", GAUSSIAN, "--within", "0.6")[0] == 0


def test_the_reference_is_compared_with_the_graph(command):
    status, out, _ = command("verify", SKEWED, "--engine", "reference")
    assert status == 0
    assert "the factor graph agrees" in out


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
