"""Checks that the methods of a copula describe one distribution."""

import itertools
import warnings

import numpy as np

from igjax._jax import in_float64
from igjax.copulas import Copula
from igjax.copulas.vine import Vine
from igjax.testing._assertions import close, require, same
from igjax.testing._case import DRAWS, ROWS, Case, check, draws_of, interior, tolerance

_TAILS = np.array([[1e-4, 1e-4], [1e-8, 0.5], [0.5, 1e-8], [1e-2, 1e-6]])


@check("log_prob", "exact_cdf")
def density_is_the_mixed_derivative_of_the_cdf(case: Case) -> None:
    copula = case.member()
    u, step = interior(copula.dim), 2e-4 if copula.dim == 2 else 2e-3
    signs = np.array(list(itertools.product((-1, 1), repeat=copula.dim)))
    mass = sum(sign.prod() * np.asarray(copula.cdf(u + step * sign)) for sign in signs)
    close(mass / (2 * step) ** copula.dim, np.exp(copula.log_prob(u)), 2e-3, 1e-5)


@check("exact_cdf")
def survival_follows_from_the_cdf(case: Case) -> None:
    copula = case.member()
    u = interior(copula.dim)
    masks = np.array(list(itertools.product((False, True), repeat=copula.dim)))
    terms = ((-1) ** mask.sum() * np.asarray(copula.cdf(np.where(mask, u, 1))) for mask in masks)
    close(copula.survival(u), sum(terms), atol=1e-12)


@check("cdf", in_float32=True)
def tail_probabilities_agree_across_routes_and_orders(case: Case) -> None:
    copula = case.member()
    pair = list(copula.order[:2] if isinstance(copula, Vine) else (0, 1))
    for above in (False, True):
        name, u = ("cdf", "survival")[above], np.ones((len(_TAILS), copula.dim))
        u[:, pair] = _TAILS
        u = 1 - u if above else u
        # A formula's probability is a sum of terms near 1, and so has their absolute error.
        found, slack = getattr(copula, name)(u), 1e-14
        close(found, _by_conditionals(copula, pair, above), 0.02, slack, f"{name}, by integration")
        if "marginal" in copula.offers and not above:
            close(copula.marginal(pair[::-1]).cdf(u[:, pair[::-1]]), found, 0.02, slack, "swapped")


def _by_conditionals(copula: Copula, pair: list[int], above: bool) -> np.ndarray:
    """Integrate the second column's cdf over the first column's tail, on a log scale."""
    nodes, weights = np.polynomial.legendre.leggauss(8 * ROWS)
    found = []
    for first, second in _TAILS:
        u = np.full((len(nodes), copula.dim), 0.5)
        u[:, pair[0]], u[:, pair[1]] = first * np.exp(-15 * (nodes + 1)), second
        with in_float64():
            cdfs = np.asarray(copula.rosenblatt(1 - u if above else u))[:, pair[1]]
        found.append(15 * weights * u[:, pair[0]] @ (1 - cdfs if above else cdfs))
    return np.array(found)


@check(in_float32=True)
def draws_are_inside_and_uniform_and_follow_the_cdf(case: Case) -> None:
    from scipy.stats import kstest  # slow to import

    for copula in case.members():
        draws, u = draws_of(copula), interior(copula.dim)
        require((draws > 0) & (draws < 1), f"{copula!r} has a draw that is NaN or on a face.")
        for j, column in enumerate(draws.T):
            require(
                kstest(column, "uniform").pvalue > 1e-4, f"{copula!r}: column {j} is not uniform."
            )
        if "cdf" in copula.offers:
            observed = (draws[:, None] <= u).all(-1).mean(0)
            close(observed, copula.cdf(u), atol=4 * 0.5 / DRAWS**0.5, of=repr(copula))


@check(in_float32=True)
def rosenblatt_undoes_its_inverse(case: Case) -> None:
    copula = case.member()
    w = interior(copula.dim)
    u = np.asarray(copula.inverse_rosenblatt(w))
    close(copula.rosenblatt(u), w, atol=10 * tolerance())
    same(u[:, 0], w[:, 0])


@check("log_prob", "condition")
def conditional_of_the_first_column(case: Case) -> None:
    _conditional_of(case.member(), 0)


@check("log_prob")
def conditional_of_the_last_column(case: Case) -> None:
    copula = case.member()
    _conditional_of(copula, copula.dim - 1)


def _conditional_of(copula: Copula, column: int) -> None:
    u = interior(copula.dim)
    law = copula.condition({j: u[:, j] for j in range(copula.dim) if j != column})
    x, step = u[:, column], 1e-5
    same((law.batch_shape, law.event_shape), ((ROWS,), ()))
    slope = (np.asarray(law.cdf(x + step)) - np.asarray(law.cdf(x - step))) / (2 * step)
    close(slope, np.exp(law.log_prob(x)), 1e-6, 1e-9)
    with warnings.catch_warnings():  # The inverse must hold beyond a copula's data too.
        warnings.filterwarnings("ignore", "This quantile lies beyond the data")
        close(law.cdf(np.asarray(law.icdf(x))), x, atol=1e-10)
    same(np.asarray(law.cdf(np.resize([-1.0, 0, 1, 2], ROWS)))[:4], [0, 0, 1, 1])


@check()
def measures_agree_with_draws(case: Case) -> None:
    from scipy.stats import kendalltau, spearmanr  # slow to import

    copula = case.member()
    draws, pair = draws_of(copula).T[:2], copula.marginal([0, 1])
    if "kendall_tau" in pair.offers:
        close(pair.kendall_tau(), kendalltau(*draws).statistic, atol=0.02)
    if "spearman_rho" in pair.offers:
        close(pair.spearman_rho(), spearmanr(*draws).statistic, atol=0.025)


@check("kendall_tau_matrix")
def each_pair_has_its_own_tau(case: Case) -> None:
    from scipy.stats import kendalltau  # slow to import

    copula = case.member()
    if copula.dim > 2:
        draws = draws_of(copula).T
        observed = [[kendalltau(a, b).statistic for a in draws] for b in draws]
        close(copula.kendall_tau_matrix(), observed, atol=0.02)


@check("log_prob")
def exchangeable_means_what_it_says(case: Case) -> None:
    copula = case.member()
    u = interior(copula.dim)
    for other in (u[:, ::-1], np.roll(u, 1, 1)) if copula.exchangeable else ():
        close(copula.log_prob(other.copy()), copula.log_prob(u), 1e-9, 1e-9)


@check(uses="independent", in_float32=True)
def independence_is_in_the_range(case: Case) -> None:
    copula = case.build(*case.independent or ())
    u = interior(copula.dim)
    close(copula.log_prob(u), 0, atol=tolerance())
    close(copula.inverse_rosenblatt(u), u, atol=tolerance())
    if "exact_cdf" in copula.offers:
        close(copula.cdf(u), u.prod(1), atol=tolerance())
