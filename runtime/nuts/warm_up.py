"""Warm-up: windows of draws that grow longer, after each of which the centring and the metric are fitted anew.

The chains pool their draws, so each needs few. The step size is tuned all along, and once more under the last metric.
"""

import numpy as np

from funfer.runtime.abi.nuts import MOST_DEPTH
from funfer.runtime.nuts import metric
from funfer.runtime.nuts.centring import Centring
from funfer.runtime.nuts.chains import Chains, Stretch

# Each window's transitions over all the chains, and its greatest depth. Long trajectories are wasted on a poor metric.
_WINDOWS = (40, 6), (60, 7), (100, 8), (200, MOST_DEPTH), (400, MOST_DEPTH)
_POOLED = 4  # more chains than this make as many transitions each as these would
_TUNING = 50  # transitions of each chain
_MOST_NUMBERS = 2**24  # in the positions of one window
_LEAST_DRAWS = 8  # of each chain, to fit anything to


def warm_up(chains: Chains, acceptance: float) -> None:
    for transitions, most_depth in _WINDOWS:
        _adapt(chains, transitions, acceptance, most_depth)
    tune_step_size(chains, acceptance)


def adapt_again(chains: Chains, transitions: int, acceptance: float) -> None:
    _adapt(chains, transitions, acceptance, MOST_DEPTH)
    tune_step_size(chains, acceptance)


def tune_step_size(chains: Chains, acceptance: float) -> None:
    chains.advance(_TUNING, np.empty(0, np.int32), acceptance=acceptance)


def _adapt(chains: Chains, transitions: int, acceptance: float, most_depth: int) -> None:
    centring = Centring(chains.targets[0].layout)
    each = transitions // min(chains.count, _POOLED)
    draws = min(each, max(_LEAST_DRAWS, _MOST_NUMBERS // (chains.count * chains.size)))
    window = chains.advance(
        draws, centring.slots, every=each // draws, acceptance=acceptance, most_depth=most_depth, keeps_points=True
    )
    if window.positions.shape[1] < draws:
        return  # the budget has ended
    if len(centring.coordinates):
        _recentre(chains, centring, window)
    settled = slice(draws // 5, None)  # the first draws may still be on their way
    chains.use(metric.fitted(window.positions[:, settled], window.slopes[:, settled], chains.whitening.scales))


def _recentre(chains: Chains, centring: Centring, window: Stretch) -> None:
    """Chooses the centring, and carries the chains and the window's points over to it."""
    later = slice(window.values.shape[1] // 3, None)
    slopes, recorded = (np.concatenate(list(each[:, later])) for each in (window.slopes, window.values))
    chosen = centring.chosen(chains.targets[0].centring, slopes, recorded)
    for k, target in enumerate(chains.targets):
        target.centring[:] = chosen
        for position, slope, values in zip(window.positions[k], window.slopes[k], window.values[k], strict=True):
            position[:] = centring.carried_over(target, position, values)
            slope[:] = target(position)[1]
        chains.positions[k][:] = window.positions[k, -1]
