import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import funfer
from funfer.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"


def infer(name, **options):
    return funfer.load(EXAMPLES / f"{name}.fun").infer(options=funfer.Options(**options))


def test_the_two_parses_weigh_as_their_rules_do():
    assert infer("telescope").she_used_them.mean == pytest.approx(0.8 * 0.3 / (0.8 * 0.3 + 0.2))


def test_each_level_of_reasoning_multiplies_the_odds():
    odds = (0.55 / 0.45) ** 6
    assert infer("meeting").place.probs[0] == pytest.approx(odds / (1 + odds))


def test_the_plan_is_that_of_backward_recursion():
    def values(miles, hours):
        after = [arrives(miles + change, hours - 1) for change in (-1, -3, 1)]
        return np.array([after[0], 0.45 * after[1] + 0.55 * after[2]])

    def policy(miles, hours):
        weights = 0.01 + 0.98 * values(miles, hours)
        return weights / weights.sum()

    def arrives(miles, hours):
        return 1.0 if miles <= 0 else policy(miles, hours) @ values(miles, hours) if hours else 0.0

    assert infer("crossing").far_from_home.probs == pytest.approx(policy(5, 2))


@pytest.mark.slow
def test_the_number_of_species_is_that_of_all_partitions():
    def partitions(items):
        for rest in partitions(items[1:]) if items else ():
            yield [[items[0]], *rest]
            yield from ([*rest[:i], [items[0], *part], *rest[i + 1 :]] for i, part in enumerate(rest))
        if not items:
            yield []

    def weight(part):
        size = len(part)
        return np.prod(np.arange(1, size)) * stats.multivariate_normal([68] * size, 144 + 9 * np.eye(size)).pdf(part)

    every = list(partitions([54.1, 58.0, 52.3, 73.8, 77.1, 71.5]))
    mean = np.average(list(map(len, every)), weights=[np.prod(list(map(weight, parts))) for parts in every])
    posterior = infer("eggs", engine="mh", samples=1_000_000)
    assert posterior["count"].mean == pytest.approx(mean, abs=5 * 0.8 / posterior.effective_samples**0.5)


@pytest.mark.parametrize("engine", ["auto", "importance", "mh"])
def test_a_general_program_is_built_and_shown(engine, tmp_path, capsys):
    model, module = str(EXAMPLES / "meeting.fun"), str(tmp_path / "meeting.py")
    assert main(["build", model, "--engine", engine, "-o", module]) == 0
    posterior = runpy.run_path(module)["infer"](depth=1)
    assert posterior.engine == engine.replace("auto", "exact")
    assert posterior.place.probs[0] == pytest.approx(0.55**2 / (0.55**2 + 0.45**2), abs=0.03)
    assert main(["show", model, "--stage", "llvm"]) == 0
    assert "define i64 @kernel" in capsys.readouterr().out
