"""A family that needs no optimiser, and reports its own degrees of freedom, is a candidate too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import igjax
from igjax import FGM, Independence

X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.25], [0.25, 1]], (2, 200))


def by_moments(u, weights):
    return np.average(36 * (u - 0.5).prod(1), weights=weights)


class ByMoments(FGM):
    """Its estimate is three times Spearman's rho, and it claims half a degree of freedom."""

    def _fit_hints(self):
        def estimate(u, weights):
            theta = np.clip(by_moments(u.T, weights), -1, 1)
            return {"theta": theta}, 0.5, np.log1p(theta * (1 - 2 * u).prod(0))

        return super()._fit_hints()._replace(estimate=estimate)


@pytest.mark.slow
def test_every_way_to_choose_takes_its_estimate_and_its_degrees_of_freedom():
    u, listed = igjax.pseudo_obs(X[1]), [Independence, ByMoments]
    theta = by_moments(u, np.ones(200))
    aic = 1 - 2 * np.log1p(theta * (1 - 2 * u).prod(1)).sum()
    many = igjax.fit_many(listed, X, ranks=True)
    for result in (
        igjax.fit(ByMoments, X[1], ranks=True),
        igjax.compare(X[1], listed).best,
        igjax.learn_vine(X[1], listed, rotate=False, stderr=False),
        many[1],
    ):
        assert result.steps == 0
        assert_allclose([*result.params.values(), result.aic], [theta, aic], 1e-9)
    assert_allclose(many.aic[1], aic, 1e-9)
