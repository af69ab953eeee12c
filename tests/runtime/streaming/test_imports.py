"""What a fit has no use for stays unloaded, so that a generated module starts quickly."""

import subprocess
import sys

from funfer.cli import main

MIXTURE = """data points : real[]
let weights = sample (Dirichlet([| 1.0; 1.0 |]))
let means = Array.init 2 (fun _ -> sample (Gaussian(0.0, 100.0)))
for x in points do observe (x = sample (Gaussian(means.[sample (Categorical(weights))], 1.0)))
means"""

SCRIPT = """import sys, mixture
posterior = mixture.infer(points=[-5.1, -4.9, 5.0, 5.2])
assert "funfer.runtime.vmp.seeding" in sys.modules and "scipy" not in sys.modules
assert "funfer.runtime.streaming" not in sys.modules
posterior.update([5.1])
assert "funfer.runtime.streaming" in sys.modules and "funfer.runtime.streaming.batched" not in sys.modules"""


def test_a_generated_mixture_loads_no_scipy_and_streaming_only_for_an_update(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mixture.fun").write_text(MIXTURE)
    assert main(["build", "mixture.fun", "--engine", "vmp", "-o", "mixture.py"]) == 0
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
