"""R-hat and the effective sample size, against ArviZ and a closed form."""

import warnings

import numpy as np
import pytest
from scipy import signal

from funfer.runtime.diagnostics.mixing import effective_size, r_hat

NOISE = np.random.default_rng(0).normal(size=(4, 1000))
LAST_CHAIN = np.array([[0.0], [0.0], [0.0], [1.0]])
# Each set of chains, and whether they agree.
CHAINS = {
    "alike": (NOISE, True),
    "ties": (np.round(NOISE), True),
    "truths": ((NOISE > 1.0).astype(float), True),
    "one is shifted": (NOISE + 3 * LAST_CHAIN, False),
    "one is wider": (NOISE * (1 + 3 * LAST_CHAIN), False),
    "one is shifted, with heavy tails": (NOISE / NOISE[:, ::-1] + 3 * LAST_CHAIN, False),
    "all drift": (NOISE + np.linspace(0, 3, 1000), False),
}


@pytest.mark.parametrize("name", CHAINS)
def test_r_hat(name):
    chains, agree = CHAINS[name]
    with warnings.catch_warnings(action="ignore"):
        import arviz

        expected = arviz.rhat(chains, method="rank")
    assert r_hat(chains) == pytest.approx(float(expected), rel=1e-9)
    assert (r_hat(chains) < 1.05) == agree


def test_chains_that_never_move():
    assert r_hat(np.full((4, 10), 0.1)) == 1
    assert r_hat(np.full((4, 10), 0.1) + LAST_CHAIN) == np.inf


def test_the_effective_size_of_an_autoregression():
    chains = signal.lfilter([1.0], [1.0, -0.9], np.random.default_rng(0).normal(size=(4, 50_000)))
    assert effective_size(chains) == pytest.approx(chains.size * 0.1 / 1.9, rel=0.1)
