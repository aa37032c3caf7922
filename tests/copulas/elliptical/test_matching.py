"""Matrices from rank correlations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

from igjax import Gaussian, Joint, StudentT

BAD = np.array([[1, 0.9, 0.7], [0.9, 1, -0.4], [0.7, -0.4, 1]])


def test_from_rho_has_that_rho(dtype):
    rho = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
    copula = Gaussian.from_rho(rho, repair=True)
    assert_allclose(copula.marginal([0, 2]).spearman_rho(), -0.2, 1e-6)
    assert_allclose(Gaussian.from_rho(0.5).corr, 2 * np.sin(np.pi / 12), 1e-6)


@pytest.mark.slow
def test_students_rho_depends_on_df():
    copula = StudentT.from_rho(0.5, 3.0)
    assert_allclose(copula.spearman_rho(), 0.5, 1e-5)
    assert copula.corr > Gaussian.from_rho(0.5).corr + 0.01


def test_labels_in_another_order_are_refused():
    frame = pd.DataFrame(np.eye(3), [*"abc"], [*"abc"])
    with pytest.raises(ValueError, match="in different orders"):
        Gaussian.from_rho(frame[[*"bac"]])
    with pytest.raises(ValueError, match="Give both one order"):
        Joint(Gaussian.from_rho(frame), dict.fromkeys("cba", stats.norm()))


def test_a_repair_is_the_nearest_matrix_and_is_reported():
    with pytest.raises(ValueError, match=r"not positive definite.*repair=True"):
        Gaussian.from_rho(BAD)
    with pytest.warns(UserWarning, match=r"3 of its 3 pairs moved.*\[a, b\] from 0.900 to 0.671"):
        found = Gaussian.from_rho(pd.DataFrame(BAD, [*"abc"], [*"abc"]), repair=True).corr

    def on_the_edge(angles):
        return np.cos(np.subtract.outer(angles, angles))

    wanted = 2 * np.sin(np.pi / 6 * BAD)
    best = minimize(lambda angles: ((on_the_edge(angles) - wanted) ** 2).sum(), [0, 0.5, -1])
    assert_allclose(found, on_the_edge(best.x), atol=2e-4)
    with pytest.warns(UserWarning, match="no copula has these taus"):
        assert np.linalg.eigvalsh(StudentT.from_tau(BAD, 4.0, repair=True).corr).min() > 0
    with pytest.raises(ValueError, match="not symmetric"):
        Gaussian.from_rho(np.triu(BAD), repair=True)
