"""Warm-up: windows of draws, after each of which the metric is fitted anew. The step size is tuned all along.

In the *opening* each chain fits scales of its own, since some may have started in poor places. Those are then moved to
the best one. From there on the chains pool their draws, so each needs few, and they share a metric and a centring.
Such windows are repeated until the chains have *settled*, and a last one is longer.
"""

import math
from collections.abc import Sequence

import numpy as np

from funfer.runtime.abi.nuts import MOST_DEPTH
from funfer.runtime.diagnostics.mixing import r_hat
from funfer.runtime.nuts import metric
from funfer.runtime.nuts.centring import Centring
from funfer.runtime.nuts.chains import Chains, Stretch
from funfer.runtime.nuts.peaks import NEGLIGIBLE, Peak

_OPENING, _TUNING = (10, 15, 25), 50  # transitions of each chain
_SETTLING, _LAST = 200, 400  # transitions over all the chains
_PER_DENSE_COORDINATE = 5  # and so many at least, where a full covariance is to be fitted
_POOLED = 4  # more chains than this make as many transitions each as these would
_OPENING_DEPTH, _SETTLING_DEPTH = 6, 8  # long trajectories are wasted on a poor metric
_MOST_SETTLING = 10  # windows
_SETTLED_R_HAT, _SETTLED_CHANGE = 1.4, 2.5  # of the log density; the factor by which any scale has changed
_MOST_NUMBERS, _LEAST_DRAWS = 2**24, 8  # kept of a window's positions, and of each chain's
_FEW_COORDINATES = 30
_MARGIN = 4.0  # in log mass, times the root of the number of coordinates


class Homes:
    """The peak on which each chain began. It is made before any centring is chosen.

    The long steps that tuning tries may carry every chain over a valley that the tuned steps cannot cross. They would
    then agree on one peak. So the chains are sent back before they draw, if they can soon settle there again.
    """

    def __init__(self, chains: Chains, peaks: Sequence[Peak]) -> None:
        self._chains, self._centring = chains, Centring(chains.targets[0].layout)
        self._homes = {}
        if any(peak is not peaks[0] for peak in peaks):
            for k, (peak, target) in enumerate(zip(peaks, chains.targets, strict=True)):
                if peak.log_mass is not None or chains.size <= _FEW_COORDINATES:
                    target(peak.start.position)
                    self._homes[k] = peak.start.position, target.values[self._centring.slots]

    def send_back(self) -> None:
        chains = self._chains
        for k, (position, values) in self._homes.items():
            if not chains.has_straggled[k]:
                chains.positions[k][:] = self._centring.carried_over(chains.targets[k], position, values)
        if self._homes:
            chains.advance(_TUNING, np.empty(0, np.int32))


def warm_up(chains: Chains, acceptance: float, has_metrics: bool) -> None:
    """Chains that start with good metrics need no opening."""
    for transitions in () if has_metrics else _OPENING:
        if window := _window(chains, transitions, acceptance, _OPENING_DEPTH):
            _fit_own_scales(chains, window)
            if transitions == _OPENING[-1]:
                _move_stragglers(chains, window)
    for _ in range(_MOST_SETTLING):
        window = _window(chains, _share(chains, _SETTLING), acceptance, _SETTLING_DEPTH)
        if not window:
            return
        change = _fit_together(chains, window, is_settled=False)
        if change < _SETTLED_CHANGE and r_hat(window.records["log_density"]) < _SETTLED_R_HAT:
            break
    adapt_once(chains, _LAST, acceptance)


def adapt_once(chains: Chains, transitions: int, acceptance: float) -> None:
    """For chains that have settled."""
    if window := _window(chains, _share(chains, transitions), acceptance, MOST_DEPTH):
        chains.most_log_mass = _most_log_mass(window)
        _fit_together(chains, window, is_settled=True)
    chains.advance(_TUNING, np.empty(0, np.int32), acceptance=acceptance)
    chains.share_step_size()


def _most_log_mass(window: Stretch) -> float:
    """log Z = E[log density] + entropy, and the entropy is at most that of independent Gaussians with the same sds."""
    sds = window.positions.reshape(-1, window.positions.shape[2]).std(axis=0)
    return float(window.records["log_density"].mean() + np.log(math.sqrt(2 * math.pi * math.e) * sds).sum())


def _share(chains: Chains, transitions: int) -> int:
    """Each chain's part of a pooled window."""
    if chains.size <= metric.MOST_DENSE:
        transitions = max(transitions, _PER_DENSE_COORDINATE * chains.size)
    return math.ceil(transitions / min(chains.count, _POOLED))


def _window(chains: Chains, transitions: int, acceptance: float, most_depth: int) -> Stretch | None:
    """`None` if the budget ends in it."""
    draws = min(transitions, max(_LEAST_DRAWS, _MOST_NUMBERS // (chains.count * chains.size)))
    slots = Centring(chains.targets[0].layout).slots
    window = chains.advance(
        draws, slots, every=transitions // draws, acceptance=acceptance, most_depth=most_depth, keeps_points=True
    )
    return window if window.positions.shape[1] == draws else None


def _later(window: Stretch, skipped: float) -> slice:
    """A share of the first draws is skipped, since they may still be on their way."""
    return slice(int(skipped * window.positions.shape[1]), None)


def _fit_own_scales(chains: Chains, window: Stretch) -> None:
    later = _later(window, 1 / 3)
    for k, before in enumerate(chains.whitenings):
        scales = metric.fitted_scales(window.positions[k, None, later], window.slopes[k, None, later], before.scales)
        chains.use(metric.Whitening.diagonal(scales), only=k)


def _fit_together(chains: Chains, window: Stretch, is_settled: bool) -> float:
    """It gives the greatest factor by which a scale has changed."""
    _move_stragglers(chains, window)
    _recentre(chains, window)
    later = _later(window, 1 / 5 if is_settled else 1 / 3)
    before = np.median([whitening.scales for whitening in chains.whitenings], axis=0)
    fitted = metric.fitted(window.positions[:, later], window.slopes[:, later], before, is_settled)
    chains.use(fitted)
    chains.share_step_size()
    return float(np.exp(np.abs(np.log(fitted.scales / before)).max()))


def _move_stragglers(chains: Chains, window: Stretch) -> None:
    """Moves each chain whose surroundings have a negligible mass to the best one, whose window it takes too.

    The log mass around a chain is its mean log density plus its entropy. That is estimated from its coordinates one by
    one, which the margin allows for.
    """
    later = _later(window, 1 / 2)
    spreads, steepnesses = window.positions[:, later].std(axis=1), window.slopes[:, later].std(axis=1)
    entropies = np.log(np.fmin(np.sqrt(spreads / steepnesses), 2.0 * spreads)).sum(axis=1)
    masses = np.nan_to_num(window.records["log_density"][:, later].mean(axis=1) + entropies, nan=-np.inf)
    best = int(masses.argmax())
    for k in np.flatnonzero(masses < masses[best] - NEGLIGIBLE - _MARGIN * np.sqrt(chains.size)).tolist():
        chains.positions[k][:], chains.step_sizes[k] = chains.positions[best], chains.step_sizes[best]
        chains.use(chains.whitenings[best], only=k)
        chains.has_straggled[k] = True
        for recorded in (window.positions, window.slopes, window.values, window.records):
            recorded[k] = recorded[best]


def _recentre(chains: Chains, window: Stretch) -> None:
    """Chooses the centring, and carries the chains and the window's points over to it."""
    centring, later = Centring(chains.targets[0].layout), _later(window, 1 / 3)
    if not len(centring.coordinates):
        return
    slopes, recorded = (np.concatenate(list(each[:, later])) for each in (window.slopes, window.values))
    chosen = centring.chosen(chains.targets[0].centring, slopes, recorded)
    for k, target in enumerate(chains.targets):
        target.centring[:] = chosen
        for position, slope, values in zip(window.positions[k], window.slopes[k], window.values[k], strict=True):
            position[:] = centring.carried_over(target, position, values)
            slope[:] = target(position)[1]
        chains.positions[k][:] = window.positions[k, -1]
