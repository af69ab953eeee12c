"""Quantities as functions: their rules, evaluated at given values of their inputs u and v."""

from __future__ import annotations

from typing import Any

import numpy as np

from funfer.runtime.abi import Buffer, RowMoments, records
from funfer.runtime.abi.binding import Binding
from funfer.runtime.abi.nonlinear import (
    MOMENTS_ONLY,
    NODES,
    WHICH_PREDICTION,
    NonlinearSite,
    NonlinearSweep,
    parameter_request,
)
from funfer.runtime.abi.plan import NonlinearKernel
from funfer.runtime.distributions import DRAWS
from funfer.runtime.library import Library
from funfer.runtime.native.structs import Ints, Reals

_EVALUATE = "nonlinear evaluate"


class Rules:
    """Arrays of inputs have a row for each of the sites whose `numbers` are given.

    A pickled copy takes the kernels as IR, and compiles them when it is first used.
    """

    def __init__(self, kernels: Library, rules: tuple[NonlinearKernel, ...], binding: Binding) -> None:
        self._kernels, self._rules = kernels, rules
        self._site_words = binding.nonlinear_sites.items[: binding.nonlinear_sites.count]
        self._givens = binding.givens.items[: binding.givens.count]
        self._addresses: Ints | None = binding.rules
        self.sites = records(binding.nonlinear_sites, NonlinearSite)

    def __getstate__(self) -> dict[str, Any]:
        kernels = Library({_EVALUATE: self._kernels.ir(_EVALUATE)}.__getitem__)
        kept = {name: vars(self)[name] for name in ("_rules", "_site_words", "_givens", "sites")}
        return kept | {"_kernels": kernels, "_addresses": None}

    def moments(self, numbers: Ints, u: Reals, v: Reals, value: float = MOMENTS_ONLY) -> tuple[Reals, Reals]:
        """The mean and variance given the inputs, or whatever else `value` asks for, as in `QuadratureNodes`."""
        count = u.shape[1]
        mean, variance = np.zeros((2, len(numbers), count + -count % NODES))
        mean[:, :count], variance[:, :count] = u, v
        if mean.size:
            sweep = NonlinearSweep(value=value, sites=np.ascontiguousarray(numbers), rows=len(u), count=mean.shape[1])
            self._kernels[_EVALUATE](sweep, self._binding(), RowMoments(mean=mean, variance=variance))
        return mean[:, :count], variance[:, :count]

    def predicts(self, numbers: Ints) -> np.ndarray:
        """Whether each may be a draw around its inputs, rather than a function of them."""
        return np.take([bool(rule.predictions) for rule in self._rules], self.sites["rule"][numbers])

    def draws(self, numbers: Ints, u: Reals, v: Reals, rng: np.random.Generator, scores: Reals | None = None) -> Reals:
        """They are NaN where a parameter is out of range. A Gaussian prediction takes its noise from any `scores`."""
        drawn, _ = self.moments(numbers, u, v)  # a result that is no prediction is its own mean
        rule_of = self.sites["rule"][numbers]
        for rule in np.unique(rule_of[self.predicts(numbers)]):
            has_rule = rule_of == rule
            inputs, predicted = (numbers[has_rule], u[has_rule], v[has_rule]), drawn[has_rule]
            which, _ = self.moments(*inputs, WHICH_PREDICTION)
            for position, (family, *names) in enumerate(self._rules[rule].predictions):
                is_this = which == position + 1
                parameters = [self.moments(*inputs, parameter_request(k))[0][is_this] for k in range(len(names))]
                if family == "Gaussian" and scores is not None:
                    mean, variance = parameters
                    predicted[is_this] = mean + np.sqrt(variance) * np.broadcast_to(scores, is_this.shape)[is_this]
                else:
                    predicted[is_this] = DRAWS[family, names[-1]](rng, *parameters)
            drawn[has_rule] = predicted
        return drawn

    def _binding(self) -> Binding:
        if self._addresses is None:
            library = vars(self).setdefault("_compiled", Library(lambda number: self._rules[int(number)].ir))
            self._addresses = rule_addresses(self._rules, library)
        sites, givens = (Buffer(count=len(words), items=words) for words in (self._site_words, self._givens))
        return Binding(nonlinear_sites=sites, givens=givens, rules=self._addresses)


def rule_addresses(rules: tuple[NonlinearKernel, ...], library: Library) -> Ints:
    """What a binding's `rules` holds. The library, which names the rules by their numbers, must outlive it."""
    pairs = [(library[str(number)].address, rule.is_closed) for number, rule in enumerate(rules)]
    return np.array(pairs, np.int64).ravel()
