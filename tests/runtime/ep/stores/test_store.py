"""The contract of `Store`, on every store, against the closed form of a linear Gaussian model."""

import inspect
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from funfer.backends.engines.catalogue import LIBRARY
from funfer.runtime.abi import LANES, Groups
from funfer.runtime.abi.binding import PARAMETERS, SITES, Binding, FormTable
from funfer.runtime.ep.stores import choice  # noqa: F401  (imports every store)
from funfer.runtime.ep.stores.store import Store
from funfer.runtime.messages.message import Message
from funfer.runtime.options import Options


def concrete_subclasses(base):
    for subclass in base.__subclasses__():
        if not inspect.isabstract(subclass):
            yield subclass
        yield from concrete_subclasses(subclass)


STORES = list(concrete_subclasses(Store))
every_store = pytest.mark.parametrize("store_class", STORES, ids=lambda store_class: store_class.label)

PRIOR = np.array([2.0, 0.5, 3.0, 1.5])
# Each row observes form + noise = target. They join the variables in a chain, on which every store is exact.
FORMS = np.array([[1.0, -1.0, 0.0, 0.0], [0.0, 2.0, 0.5, 0.0], [0.0, 0.0, 1.0, 1.0], [1.0, 0.0, 0.0, 0.0]])
NOISE, TARGET = np.array([0.3, 0.7, 0.2, 1.1]), np.array([0.4, -1.0, 2.0, 0.6])
ROWS_PRECISION, ROWS_SHIFT = FORMS.T / NOISE @ FORMS, FORMS.T @ (TARGET / NOISE)


def table_of(forms, *parameters):
    rows, columns = np.nonzero(forms)
    return FormTable(
        count=len(forms),
        start=np.searchsorted(rows, np.arange(len(forms) + 1)),
        variable=(columns + 1).astype(np.int32),
        coefficient=forms[rows, columns],
        parameter=np.append(np.transpose(parameters).ravel(), np.zeros(LANES * len(parameters))),
        origin=np.arange(len(forms), dtype=np.int32),
    )


def new_store(store_class, **more_tables):
    tables = {
        name: table_of(np.empty((0, 4)), *[[]] * len(PARAMETERS[name]))
        for name in (*SITES, "constraint", "query", "event")
    }
    tables |= {"equal": table_of(FORMS, NOISE, TARGET), **more_tables}
    return store_class(LIBRARY, Binding(variables=5, prior=np.append(1.0, PRIOR), **tables), Options())


def converge(store):
    for _ in range(30):
        assert store.sweep(1.0) == 1.0
    return store


def fitted(store_class, shared=None, **more_tables):
    store = new_store(store_class, **more_tables)
    store.begin(shared)
    return converge(store)


def closed_form(precision=0.0, shift=0.0):
    """The posterior's mean and covariance, with one more Gaussian factor."""
    covariance = np.linalg.inv(np.diag(1.0 / PRIOR) + ROWS_PRECISION + precision)
    return covariance @ (ROWS_SHIFT + shift), covariance


def assert_marginals(store, mean, covariance):
    np.testing.assert_allclose(store.moments(), (mean, np.diag(covariance)), rtol=1e-9)


def log_evidence(store):
    return store.log_prior_at_mean() + store.weigh().total


def sharing(variables, base_rows=(), **message):
    count = len(variables)
    flat = {name: np.zeros(count) for name in ("anchor", "slope", "precision")}
    return SimpleNamespace(
        variables=np.array(variables),
        incoming=Message(keys=np.arange(count), **(flat | message)),
        is_base=lambda origins: np.isin(origins, base_rows),
    )


@every_store
def test_marginals_and_evidence(store_class):
    store = fitted(store_class)
    assert_marginals(store, *closed_form())
    np.testing.assert_array_equal((store.monitored[0].mean, store.monitored[0].variance), store.moments())
    evidence = stats.multivariate_normal(cov=FORMS * PRIOR @ FORMS.T + np.diag(NOISE)).logpdf(TARGET)
    assert log_evidence(store) == pytest.approx(evidence, rel=1e-9)


@every_store
def test_one_bound_truncates_its_variable(store_class):
    store = fitted(store_class, above=table_of(np.eye(4)[[2]], [0.0], [1.5]))
    mean, covariance = closed_form()
    sd = np.sqrt(covariance[2, 2])
    truncated = stats.truncnorm((1.5 - mean[2]) / sd, np.inf, mean[2], sd)
    assert not store.is_direct
    np.testing.assert_allclose(np.array(store.moments())[:, 2], truncated.stats(), rtol=1e-9)
    evidence = store.weigh()
    cavity = evidence.by_row()["above"]
    np.testing.assert_allclose((cavity.mean[0], cavity.variance[0]), (mean[2], covariance[2, 2]), rtol=1e-9)
    assert not evidence.has_improper_cavity


@every_store
def test_forms_and_draws_have_the_covariance_that_the_store_keeps(store_class):
    store, (mean, covariance) = fitted(store_class), closed_form()
    kept = covariance if store.keeps_covariance else np.diag(np.diag(covariance))
    forms = np.array([[1.0, 0.0, 0.0, -2.0], [1.0, 1.0, 1.0, 1.0]])  # no site joins the ends of the chain
    report = store.forms(table_of(forms))
    np.testing.assert_allclose((report.mean, report.variance), (forms @ mean, np.diag(forms @ kept @ forms.T)))
    draws = store.gaussian().draw(200_000, np.random.default_rng(0))[1:]
    np.testing.assert_allclose(draws.mean(axis=1), mean, atol=0.01)
    np.testing.assert_allclose(np.cov(draws), kept, atol=0.01)


@every_store
def test_a_translation_moves_the_means_as_it_says_and_not_the_fixed_point(store_class):
    store, (mean, covariance) = fitted(store_class), closed_form()
    step = np.array([0.3, -0.2, 0.1, 0.5])
    made = store.translate(step)
    assert ((made == step) | (made == 0.0)).all()
    assert made.any() or not store.has_slow_modes
    assert_marginals(store, mean + made, covariance)
    assert_marginals(converge(store), mean, covariance)


def send_to_blocks(blocks, matrices, shift):
    """As a gate does. Returns the precision matrix and the shifts that the messages add up to."""
    members, start = blocks.groups.member, blocks.groups.start
    matrices = [matrix if blocks.is_coupled else np.diag(np.diag(matrix)) for matrix in matrices]
    precision = np.concatenate([matrix.ravel() if blocks.is_coupled else np.diag(matrix) for matrix in matrices])
    if not blocks.is_coupled:
        np.add.at(blocks.natural, members, np.column_stack((precision - blocks.precision, shift - blocks.shift)))
    blocks.precision[:], blocks.shift[:] = precision, shift
    total = np.zeros((4, 4))
    for group, matrix in enumerate(matrices):
        own = members[start[group] : start[group + 1]] - 1
        total[np.ix_(own, own)] += matrix
    return total, np.bincount(members - 1, shift, 4)


@every_store
def test_blocks_read_the_posterior_and_multiply_it_by_their_latest_messages(store_class):
    store = fitted(store_class)
    groups = Groups(count=3, start=np.array([0, 2, 2, 4]), member=np.array([1, 4, 3, 4]))
    blocks = store.open_blocks(groups)
    assert blocks.is_coupled == store.keeps_covariance
    assert_marginals(store, *closed_form())
    for strength in (5.0, 1.0):
        matrices = [np.array([[1.0, 0.4], [0.4, 2.0]]), np.empty((0, 0)), np.array([[-0.05, 0.2], [0.2, 0.6]])]
        sent = send_to_blocks(blocks, [strength * matrix for matrix in matrices], np.array([0.5, -1.0, 0.2, 0.3]))
        assert store.absorb_blocks(blocks)
        mean, covariance = closed_form(*sent)
        assert_marginals(converge(store), mean, covariance)
        store.read_blocks(blocks)
        if blocks.is_coupled:
            np.testing.assert_allclose(blocks.mean, mean[groups.member - 1])
            by_group = [covariance[np.ix_(own, own)].ravel() for own in ([0, 3], [2, 3])]
            np.testing.assert_allclose(blocks.covariance, np.concatenate(by_group))
        else:
            np.testing.assert_allclose(
                blocks.natural[1:], np.column_stack((np.ones(4), mean)) / np.diag(covariance)[:, None]
            )
    store.begin(None)
    assert_marginals(converge(store), *closed_form())


@every_store
def test_an_improper_posterior_shows_and_can_be_undone(store_class):
    store = fitted(store_class)
    blocks = store.open_blocks(Groups(count=1, start=np.array([0, 1]), member=np.array([2])))
    send_to_blocks(blocks, [np.array([[-1e3]])], np.zeros(1))
    is_formed = store.absorb_blocks(blocks)
    assert not (is_formed and blocks.is_coupled)
    assert not (store.moments()[1] > 0.0).all()
    sent = send_to_blocks(blocks, [np.array([[1.0]])], np.zeros(1))
    assert store.absorb_blocks(blocks)
    assert_marginals(converge(store), *closed_form(*sent))


@every_store
def test_an_incoming_message_multiplies_the_prior(store_class):
    anchor, slope = np.array([0.5, -0.3]), np.array([0.2, 1.0])
    coupled = {"pairs": np.array([2]), "couplings": np.array([0.6])}
    shared = sharing([1, 4], anchor=anchor, slope=slope, precision=np.array([1.0, 2.0]), log_scale=0.7, **coupled)
    store = fitted(store_class, shared)
    coupling = 0.6 if store.keeps_covariance else 0.0
    assert shared.incoming.couplings.sum() == coupling
    on_ends, ends = np.array([[1.0, coupling], [coupling, 2.0]]), np.eye(4)[[0, 3]]
    mean, covariance = closed_form(ends.T @ on_ends @ ends, ends.T @ (slope + on_ends @ anchor))
    assert_marginals(store, mean, covariance)

    # At any point, such as 0, the evidence is the prior times the factors over the posterior.
    log_prior = stats.norm(0.0, np.sqrt(PRIOR)).logpdf(0.0).sum()
    log_rows = stats.norm(TARGET, np.sqrt(NOISE)).logpdf(0.0).sum()
    log_message = 0.7 - slope @ anchor - 0.5 * anchor @ on_ends @ anchor
    log_posterior = stats.multivariate_normal(mean, covariance).logpdf(np.zeros(4))
    assert log_evidence(store) == pytest.approx(log_prior + log_rows + log_message - log_posterior, rel=1e-9)


@every_store
def test_the_outgoing_message_stands_for_the_rows_outside_the_base(store_class):
    shared = sharing([1, 2], base_rows=[3], precision=np.array([0.8, 0.1]), slope=np.array([1.0, -0.5]))
    store = fitted(store_class, shared)
    others = np.diag([0.8, 0.1, 0.0, 0.0]), np.array([1.0, -0.5, 0.0, 0.0])
    mean, covariance = closed_form(*others)
    kept = covariance[:2, :2] if store.keeps_covariance else np.diag(np.diag(covariance)[:2])
    rest_precision = np.diag(1.0 / PRIOR[:2] + [0.8 + 1.0 / NOISE[3], 0.1])
    rest_shift = np.array([1.0 + TARGET[3] / NOISE[3], -0.5])

    message = store.outgoing(shared, np.empty(0, bool))
    rows = message.as_rows()
    matrix = np.zeros((rows.height, 2))
    matrix[rows.owner, rows.variable] = rows.coefficient
    precision = matrix.T * rows.precision @ matrix
    np.testing.assert_allclose(message.anchor, mean[:2])
    np.testing.assert_allclose(precision + rest_precision, np.linalg.inv(kept))
    np.testing.assert_allclose(message.shift + rest_shift, np.linalg.solve(kept, mean[:2]))
