"""Random regular vines, and some whose copula is known."""

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import igjax
from igjax.selection._vine_trees import possible_edges, spanning_tree


def random_edges(rng, dim):
    keys, tree = [], []
    for _ in range(dim - 1):
        tree = spanning_tree({edge: rng.random() for edge in possible_edges(tree, dim)})
        keys += [(*rng.permutation(edge[:2]).tolist(), *edge.key[2:]) for edge in tree]
    return keys


def gaussian_vine(keys, corr):
    """The vine of the partial correlations of a matrix."""

    def partial(key):
        precision = np.linalg.inv(corr[np.ix_(key, key)])
        return float(-precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]))

    return igjax.Vine({key: igjax.Gaussian(partial(key)) for key in keys})


def random_correlation(rng, dim):
    return np.corrcoef(rng.normal(size=(dim, 2 * dim + 2)))


def clayton_vine(make, dim, theta):
    """This is Clayton(theta, dim), whatever its structure."""
    return make([igjax.Clayton(theta / (1 + k * theta)) for k in range(dim - 1)], range(dim))


def clayton_cdf(u, theta):
    return (np.sum(np.asarray(u, float) ** -theta - 1, -1) + 1) ** (-1 / theta)


def one_factor(keys, loadings):
    return gaussian_vine(keys, np.outer(loadings, loadings) + np.diag(1 - loadings**2))


def by_factor(loadings, low, high):
    """The likelihood of a row of that vine, by quadrature. An exact cell has equal ends."""
    z, spread = np.linspace(-12, 12, 4001)[:, None], np.sqrt(1 - loadings**2)
    a, b = ((ndtri(np.asarray(end, float)) - loadings * z) / spread for end in (low, high))
    with np.errstate(all="ignore"):
        density = stats.norm.pdf(a) / spread / stats.norm.pdf(ndtri(low))
    cells = np.where(a == b, density, np.where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a)))
    return np.trapezoid(stats.norm.pdf(z[:, 0]) * cells.prod(1), z[:, 0])
