"""Random regular vines, and Gaussian ones whose copula is known."""

import numpy as np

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
