"""What a fit says must agree with its likelihood."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import igjax
from igjax import Censored, Gumbel, Joint, fit
from igjax.margins import GEV, GeneralizedPareto, ParetoTails


def draws(model, seed, rows=500):
    return np.asarray(model.sample(jax.random.key(seed), (rows,)))


@pytest.mark.slow
@pytest.mark.parametrize("truth", [igjax.Joe(3.0), igjax.Frank(4.0)], ids=repr)
def test_bb8_converges_at_its_limits_and_names_only_a_family_that_fits_as_well(truth):
    named = 0
    for seed in range(20):
        result = fit(igjax.BB8, u := draws(truth, seed), ranks=True)
        assert result.converged
        assert "ndependence" not in result.message
        for family in (igjax.Joe, igjax.Frank):
            loss = result.loglik - fit(family, u, ranks=True).loglik
            assert loss > -1e-3
            if f"fit {family.__name__} instead" in result.message:
                named += 1
                assert loss < 2
    assert named >= 15


@pytest.mark.slow
def test_tawn_is_told_to_try_gumbel_only_if_both_shares_can_be_1():
    lopsided, even = (fit(igjax.Tawn, draws(igjax.Tawn(3.0, psi, 1.0), 1)) for psi in (0.3, 1.0))
    assert "boundary psi2 = 1" in lopsided.message
    assert "Gumbel" not in lopsided.message
    assert even.message.count("try Gumbel") == 1


@pytest.mark.slow
def test_short_tails_that_meet_in_a_row_have_an_unbounded_likelihood():
    truth, start = (Joint(Gumbel(2.0), [GEV(0.0, 1.0, xi)] * 2) for xi in (-0.35, 0.1))
    samples = [draws(truth, seed, 40) for seed in range(17, 21)]
    failed = [(x, result) for x in samples if not (result := fit(start, x)).converged]
    assert failed
    for x, result in failed:
        assert "joint likelihood is unbounded" in result.message
        assert f"row {x[:, 0].argmax()}," in result.message
        assert 'method="two-stage"' in result.message
        assert fit(start, x, method="two-stage").converged
    # Here one margin is at fault, and two stages would not help.
    x = draws(Joint(Gumbel(1.2), [GEV(0.0, 1.0, 0.0), GEV(0.0, 1.0, -1.5)]), 0, 40)
    message = fit(start, x).message
    assert '{"margins.1.xi": -0.4}' in message
    assert "two-stage" not in message


def test_a_bootstrap_with_infinite_replicates():
    finite = np.arange(41.0)
    columns = [finite, np.where(finite > 30, np.inf, finite), np.where(finite < 9, -np.inf, finite)]
    columns += [np.where(finite > 39, np.inf, finite), finite * 1e300, np.full(41, np.inf)]
    result = igjax.BootstrapResult(
        estimate=np.ones(6), replicates=np.column_stack(columns), converged=np.ones(41, bool)
    )
    assert_array_equal(result.confint(0.5)[0][:4], 10)
    lower, upper = result.confint(0.94)
    assert_allclose(lower, [1.2, 1.2, -np.inf, 1.2, 1.2e300, np.inf])
    assert_allclose(upper, [38.8, np.inf, 38.8, 38.8, 38.8e300, np.inf])
    spread = np.sqrt(41 * 42 / 12)
    assert_allclose(result.stderr, [spread, np.inf, np.inf, np.inf, spread * 1e300, np.inf])
    assert "statistic[1] is infinite in 10 of the replicates" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "bound"), [("left", 0.8), ("right", 0.5)])
def test_cells_that_are_censored_at_one_value_are_no_ties(side, bound):
    u = draws(Gumbel(2.0), 0)
    mask = u <= bound if side == "left" else u > bound
    recorded = np.where(mask, bound, u)
    result = fit(Censored(Gumbel(1.5), **{side: mask}), recorded)
    assert result.message == "Converged."
    assert abs(result.params["theta"] - 2) < 3 * result.stderr["theta"]
    mask[:250] = False
    assert "heavy ties" in fit(Censored(Gumbel(1.5), **{side: mask}), recorded).message


@pytest.mark.slow
def test_a_censored_cell_with_no_probability_is_not_told_to_be_censored():
    x = draws(Joint(Gumbel(2.0), [GEV(0.0, 1.0, 0.1)] * 2), 0)
    low = x <= 1.5
    excesses = Joint(Gumbel(1.5), [GeneralizedPareto(1.5, 1.0, 0.1)] * 2)
    for recorded in (x, np.maximum(x, 1.5)):
        with pytest.raises(ValueError, match=r"left-censored values that leave no .* margins\.GEV"):
            fit(Censored(excesses, left=low), recorded)
    with pytest.raises(ValueError, match="right-censored values that leave no probability"):
        fit(
            Censored(Joint(Gumbel(1.5), [dist.Beta(1.0, 1.0)] * 2), right=~low),
            np.where(low, 0.5, 1),
        )
    # Both remedies work.
    for margins in ([GEV(0.0, 1.0, 0.1)] * 2, [ParetoTails(column) for column in x.T]):
        result = fit(Censored(Joint(Gumbel(1.5), margins), left=low), np.maximum(x, 1.5))
        assert result.message == "Converged."
        assert abs(result.params["theta"] - 2) < 3 * result.stderr["theta"]
