"""The examples recover what their data was simulated from, also as a generated module."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import funfer
from funfer.cli import main

EXAMPLES = Path(__file__).parents[3] / "examples"
FIRST_ANSWER = funfer.Options(effort="none")


def test_commutes_as_a_generated_module(tmp_path):
    assert main(["build", str(EXAMPLES / "commutes.fun"), "-o", str(tmp_path / "commutes.py")]) == 0
    posterior = runpy.run_path(str(tmp_path / "commutes.py"))["infer"](
        commutes=EXAMPLES / "commutes.csv", options=FIRST_ANSWER
    )
    order = np.argsort(posterior.typical.mean)
    assert posterior.engine == "vmp"
    assert np.all(np.abs(posterior.typical.mean[order] - [9, 22, 45]) < 3 * posterior.typical.sd[order])


def test_notices():
    with pytest.warns(UserWarning, match="may be much too small"):
        words = funfer.load(EXAMPLES / "notices.fun", engine="vmp").infer(tokens=EXAMPLES / "notices.csv")["words"]
    favourites = {frozenset(np.array(words.labels[1])[np.argsort(topic)[-4:]]) for topic in words.mean}
    assert favourites == set(map(frozenset, runpy.run_path(str(EXAMPLES / "simulate.py"))["TOPICS"]))


def test_photos():
    posterior = funfer.load(EXAMPLES / "photos.fun", engine="vmp").infer(labels=EXAMPLES / "photos.csv")
    assert (posterior["animal"].probs.argmax(axis=1) == np.arange(45) % 3).mean() > 0.9
    assert posterior["spots_otters"].mean.argmin() == 4
