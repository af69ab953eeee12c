"""The same problems in other Python packages. Each function imports and prepares, and returns the part to be timed."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.plain import starting_counts, starting_means
from benchmarks.problems import COEFFICIENTS, SWEEPS, Array, Data, Run

CHAINS, STEPS = 2, 1000


def _games(data: Data) -> list[tuple[str, str]]:
    return [(str(winner), str(loser)) for winner, loser in zip(data["games.winner"], data["games.loser"], strict=True)]


def _kickscore(data: Data) -> Run:
    """Its noise has variance 1 where the model's has 2, so skills are scaled by √2."""
    import kickscore

    def fit(games: list[tuple[str, str]]) -> Array:
        model, players = kickscore.BinaryModel(), sorted({player for game in games for player in game}, key=int)
        for player in players:
            model.add_item(player, kernel=kickscore.kernel.Constant(var=0.5))
        for winner, loser in games:
            model.observe([winner], [loser], t=0.0)
        model.fit(tol=0.0, max_iter=SWEEPS)
        mean, variance = np.array([[row[-1] for row in model.item[player].scores[1:]] for player in players]).T
        return np.array([2**0.5 * mean, np.sqrt(2 * variance)])

    # The first fit waits for Numba.
    fit(_games(data)[:10])
    return partial(fit, _games(data))


def _through_time(data: Data) -> Run:
    from trueskillthroughtime import History

    games = [[[winner], [loser]] for winner, loser in _games(data)]

    def run() -> Array:
        history = History(games, mu=0.0, sigma=1.0, beta=1.0, gamma=0.0)
        # An iteration is a sweep backward and a sweep forward.
        history.convergence(epsilon=0.0, iterations=SWEEPS // 2, verbose=False)
        curves = history.learning_curves()
        skills = [curves[player][-1][1] for player in sorted(curves, key=int)]
        return np.array([[skill.mu, skill.sigma] for skill in skills]).T

    return run


def _sklearn_mixture(data: Data) -> Run:
    """Its prior ties each mean to its precision. A weak one leaves the same answer."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import BayesianGaussianMixture

    warnings.simplefilter("ignore", ConvergenceWarning)
    model = BayesianGaussianMixture(
        n_components=data["components"],
        covariance_type="spherical",
        weight_concentration_prior_type="dirichlet_distribution",
        weight_concentration_prior=1.0,
        mean_precision_prior=1e-3,
        covariance_prior=2.0,
        degrees_of_freedom_prior=2.0,
        tol=0.0,
        max_iter=SWEEPS,
        random_state=0,
    )
    return lambda: np.sort(model.fit(data["points"][:, None]).means_[:, 0])


def _sklearn_topics(data: Data) -> Run:
    from scipy.sparse import csr_array
    from sklearn.decomposition import LatentDirichletAllocation

    counts = csr_array(np.array([np.bincount(words, minlength=data["vocabulary"]) for words in data["documents"]]))
    model = LatentDirichletAllocation(
        data["topics"], doc_topic_prior=0.5, topic_word_prior=0.1, max_iter=SWEEPS, random_state=0
    )

    def run() -> Array:
        words = model.fit(counts).components_
        return np.asarray(words / words.sum(axis=1, keepdims=True))

    return run


def _bayespy_sweeps(*unknowns: Any) -> None:
    for _ in range(SWEEPS):
        for node in unknowns:
            node.update()


def _bayespy_mixture(data: Data) -> Run:
    from bayespy import nodes

    points, components, start = data["points"], data["components"], starting_means(data)

    def run() -> Array:
        means = nodes.GaussianARD(0.0, 1e-3, plates=(components,))
        precisions, weights = nodes.Gamma(1.0, 1.0, plates=(components,)), nodes.Dirichlet(np.ones(components))
        choices = nodes.Categorical(weights, plates=points.shape)
        nodes.Mixture(choices, nodes.GaussianARD, means, precisions).observe(points)
        means.initialize_from_value(start)
        _bayespy_sweeps(choices, means, precisions, weights)
        return np.sort(means.get_moments()[0])

    return run


def _bayespy_topics(data: Data) -> Run:
    from bayespy import nodes

    documents, start = data["documents"], starting_counts(data).T

    def run() -> Array:
        words = nodes.Dirichlet(np.full(data["vocabulary"], 0.1), plates=(data["topics"],))
        mixes = nodes.Dirichlet(np.full(data["topics"], 0.5), plates=(len(documents), 1))
        choices = nodes.Categorical(mixes, plates=documents.shape)
        nodes.Mixture(choices, nodes.Categorical, words).observe(documents)
        words.initialize_from_parameters(start)
        _bayespy_sweeps(choices, mixes, words)
        counts = words.get_parameters()[0]
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))

    return run


def _renewals(renewed: Array, price: Array, years: Array) -> None:
    from numpyro import distributions, sample

    log_odds = sample("intercept", distributions.Normal(0.0, 10.0))
    log_odds += sample("per_price", distributions.Normal()) * price + sample("per_year", distributions.Normal()) * years
    sample("renewed", distributions.Bernoulli(logits=log_odds), obs=renewed)


def _orchards(orchard: Array, pruned: Array, crop: Array) -> None:
    from numpyro import distributions, sample

    overall = sample("overall", distributions.Normal(0.0, 100.0))
    spread, noise = (sample(name, distributions.HalfCauchy(5.0)) for name in ("spread", "noise"))
    level = sample("level", distributions.Normal(overall, spread).expand([int(orchard.max()) + 1]))
    pruning = sample("pruning", distributions.Normal(0.0, 10.0))
    sample("crop", distributions.Normal(level[orchard] + pruning * pruned, noise), obs=crop)


def _nuts(model: Callable[..., None], names: tuple[str, ...], data: Data) -> Run:
    """A whole chain is compiled as one function, since `MCMC.run` traces its loop again at every call."""
    import jax
    import numpyro

    def chain(key: Any) -> Any:
        sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=STEPS, num_samples=STEPS, progress_bar=False)
        sampler.run(key, **{name.partition(".")[2]: column for name, column in data.items()})
        return sampler.get_samples()

    numpyro.enable_x64()
    keys = jax.random.split(jax.random.PRNGKey(0), CHAINS)
    compiled = jax.jit(chain).lower(keys[0]).compile()

    def run() -> Array:
        chains = [compiled(key) for key in keys]
        draws = np.column_stack([np.concatenate([chain[name] for chain in chains]) for name in names])
        return np.array([draws.mean(axis=0), draws.std(axis=0)])

    return run


# By the name that pip knows, and then by problem.
PEERS: dict[str, dict[str, Callable[[Data], Run]]] = {
    "kickscore": {"ratings": _kickscore},
    "trueskillthroughtime": {"ratings": _through_time},
    "scikit-learn": {"mixture": _sklearn_mixture, "topics": _sklearn_topics},
    "BayesPy": {"mixture": _bayespy_mixture, "topics": _bayespy_topics},
    "NumPyro": {
        "renewals": partial(_nuts, _renewals, COEFFICIENTS["renewals"]),
        "orchards": partial(_nuts, _orchards, COEFFICIENTS["orchards"]),
    },
}
