"""The quick run must notice a fault put in on purpose, and blame the right stage."""

from dataclasses import replace

import pytest

from funfer.backends.engines import catalogue, ep
from funfer.backends.numerics import tilted_moments
from funfer.backends.reference import store
from funfer.compiler import pipeline
from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import graph, imp
from funfer.compiler.lowering.builder import Builder
from funfer.compiler.passes import prune
from funfer.runtime.library import Library

from .agreement import Disagreement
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


@pytest.mark.parametrize(
    ("family", "name", "fault"),
    [("lazy", "_remember", lambda state: state), ("nested", "_ask_outside", lambda measure: measure)],
    ids=["a lazy value is drawn at each use", "a query conditions an outer value"],
)
def test_a_reference_that_shares_wrongly(monkeypatch, family, name, fault):
    monkeypatch.setattr(store, name, fault)
    assert caught(family).startswith("exact")
