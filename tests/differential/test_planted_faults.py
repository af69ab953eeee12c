"""The quick run must notice a fault put in on purpose, and blame the right stage."""

from dataclasses import replace

import numpy as np
import pytest

from funfer.backends.engines import catalogue, ep
from funfer.backends.numerics import tilted_moments
from funfer.backends.reference import store
from funfer.backends.sampling.rounds import Sampler
from funfer.compiler import pipeline
from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import graph, imp
from funfer.compiler.lowering.builder import Builder
from funfer.compiler.passes import prune
from funfer.runtime.ep.driver import Driver
from funfer.runtime.library import Library

from .agreement import Disagreement
from .test_families import check_family
from .trial import QUICK, try_family


def caught(family):
    with pytest.raises(Disagreement) as raised:
        try_family(family, QUICK, shrink=False)
    return str(raised.value)


def test_lowering_if_without_the_observations_of_its_else(monkeypatch):
    branch = Builder.branch

    def forgetful(self, condition, then, otherwise):
        def unobserved():
            before, value = len(self.statements), otherwise()
            self.statements[before:] = [s for s in self.statements[before:] if not isinstance(s, imp.Observe)]
            return value

        return branch(self, condition, then, unobserved)

    monkeypatch.setattr(Builder, "branch", forgetful)
    assert caught("finite").startswith("Imp")


def test_translating_if_to_a_gate_with_its_cases_swapped(monkeypatch):
    translate = graph._node

    def swapped(statement):
        node = translate(statement)
        return replace(node, then=node.otherwise, otherwise=node.then) if isinstance(node, graph.Gate) else node

    monkeypatch.setattr(graph, "_node", swapped)
    assert caught("finite").startswith("the graph")


def test_a_pass_that_drops_observations(monkeypatch):
    monkeypatch.setattr(prune, "_has_effect", lambda *_: False)
    assert caught("finite").startswith("pass 1, prune")


def test_a_pass_in_one_engines_list_that_breaks_an_invariant(monkeypatch):
    def reverse(before):
        return with_body(before, replace(before.body, nodes=before.body.nodes[::-1]))

    monkeypatch.setitem(pipeline.GRAPH_PASSES, "new", (pipeline.PRUNE, pipeline.Pass("reverse", reverse)))
    assert caught("finite").startswith("pass 2, reverse broke an invariant")


def test_a_message_rule_that_moves_the_mean_too_little(monkeypatch):
    def timid(*cavity_and_bound):
        tilt = tilted_moments.above(*cavity_and_bound)
        return tilt._replace(slope=0.9 * tilt.slope)

    monkeypatch.setitem(tilted_moments.RULES, "above", timid)
    monkeypatch.setattr(ep, "LIBRARY", Library(catalogue.write))
    assert caught("inequality").startswith("ep")


def shift_means(answer):
    for summary in answer.summaries.values():
        if summary.family == "Gaussian":
            summary.mean = summary.mean + 0.4 * np.sqrt(summary.variance)


def narrow(answer):
    for summary in answer.summaries.values():
        if summary.family == "Gaussian":
            summary.variance = 0.5 * summary.variance


def flatten_probabilities(answer):
    for summary in answer.summaries.values():
        if summary.family == "Bernoulli":
            summary.mean = 0.25 + 0.5 * summary.mean


def lose_a_constant(answer):
    answer.log_evidence -= 0.4


def spoil_approximate_answers(monkeypatch, spoil):
    """The answers keep their shapes, and those that EP calls exact keep their values too."""
    run = Driver.run

    def spoiled(*arguments):
        answer = run(*arguments)
        if not answer.exact:
            spoil(answer)
        return answer

    monkeypatch.setattr(Driver, "run", spoiled)


@pytest.mark.parametrize(
    ("family", "spoil", "blamed"),
    [
        ("log-concave", shift_means, "ep: mean"),
        ("unknown-scale", narrow, "ep: sd"),
        ("mixed", flatten_probabilities, "ep: P("),
        ("log-concave", lose_a_constant, "ep: log evidence"),
    ],
    ids=["means", "sds", "probabilities", "evidence"],
)
def test_a_fault_in_approximate_answers_alone(monkeypatch, family, spoil, blamed):
    spoil_approximate_answers(monkeypatch, spoil)
    assert caught(family).startswith(blamed)


def test_a_family_that_may_miss_cannot_miss_always(monkeypatch):
    spoil_approximate_answers(monkeypatch, lose_a_constant)
    with pytest.raises(AssertionError, match="far off too often"):
        check_family("multimodal", QUICK)


@pytest.mark.slow
def test_a_sampler_that_never_converges(monkeypatch):
    run = Sampler.run
    monkeypatch.setattr(Sampler, "run", lambda *arguments: replace(run(*arguments), converged=False))
    with pytest.raises(AssertionError, match="answers none of this family"):
        check_family("conjugate", QUICK)


@pytest.mark.parametrize(
    ("family", "name", "fault"),
    [("lazy", "_remember", lambda state: state), ("nested", "_ask_outside", lambda measure: measure)],
    ids=["a lazy value is drawn at each use", "a query conditions an outer value"],
)
def test_a_reference_that_shares_wrongly(monkeypatch, family, name, fault):
    monkeypatch.setattr(store, name, fault)
    assert caught(family).startswith("exact")
