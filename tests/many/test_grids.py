"""The cells of an xarray, in memory and in Dask's chunks."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from igjax import FitStatus, Gaussian, Gumbel, fit, fit_many

OPTIONS = {"rows": "year", "ranks": True, "missing": "drop"}


def grid():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (40, 3, 4))
    x[:, 0, 1], x[:5, 2, 3, 0] = np.nan, np.nan
    coords = {"year": np.arange(1981, 2021), "lat": [50.0, 49.5, 49.0], "lon": [3, 4, 5, 6]}
    dims = "year", "lat", "lon"
    data = xr.Dataset({"rain": (dims, x[..., 0]), "wind": (dims[::-1], x[..., 1].T)}, coords)
    return data.assign_coords(height=(dims[1:], np.arange(12).reshape(3, 4)))


def test_a_grid_keeps_its_coordinates():
    data = grid()
    many = fit_many(Gumbel, data, **OPTIONS)
    found = many.to_xarray()
    assert found["theta"].dims == ("lat", "lon")
    xr.testing.assert_equal(found["height"], data["height"])
    assert found["status"].sel(lat=50, lon=4) == FitStatus.EMPTY
    alone = fit(Gumbel, data.sel(lat=49, lon=6).to_pandas()[["rain", "wind"]].dropna(), ranks=True)
    cell = found.sel(lat=49, lon=6)
    assert_allclose(
        [cell["theta"], cell["theta_stderr"], cell["nobs"]],
        [*alone.to_pandas().iloc[0, :2], 35],
        1e-6,
    )
    assert many[2, 3].columns == ("rain", "wind")
    assert many.to_pandas().loc[(49.0, 6), "theta"] == cell["theta"]


@pytest.mark.parametrize("chunks", [{"lat": 2, "lon": 3}, {"year": 7}], ids=str)
@pytest.mark.parametrize("window", [{}, {"window": 30, "step": 5}], ids=str)
def test_chunks_give_the_fits_of_the_whole(chunks, window):
    data, listed = grid(), [Gaussian, Gumbel]
    options = OPTIONS | window | {"weights": 1 + data["year"] % 2}
    whole, chunked = (fit_many(listed, own, **options) for own in (data, data.chunk(chunks)))
    assert whole.shape == (3, 4, 3)[: 2 + bool(window)]
    assert_array_equal(chunked.family, whole.family)
    xr.testing.assert_allclose(*(many.to_xarray().drop_vars("family") for many in (chunked, whole)))
    assert_allclose(
        chunked[(2, 3, 1)[: len(whole.shape)]].loglik, whole.loglik[(2, 3, 1)[: len(whole.shape)]]
    )
    assert not window or list(whole.to_xarray()["year"]) == [2010, 2015, 2020]


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_the_workers_of_a_local_cluster_do_the_fits():
    from distributed import Client

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with Client(**local) as client:
        many = fit_many(Gumbel, grid().chunk(lat=1, lon=2), **OPTIONS)
        assert all(client.run(lambda: "igjax.many" in __import__("sys").modules).values())
    assert_allclose(many.params["theta"], fit_many(Gumbel, grid(), **OPTIONS).params["theta"])


def test_bad_input():
    data = grid()
    ends = ("year", "side"), np.ones((data.sizes["year"], 2))
    for call, message in [
        (lambda: fit_many(Gumbel, data, ranks=True), "Name one of"),
        (lambda: fit_many(Gumbel, data["rain"], **OPTIONS), "to_dataset"),
        (
            lambda: fit_many(Gumbel, data.assign(land=data["height"] > 3), **OPTIONS),
            "'land' is no series",
        ),
        (lambda: fit_many(Gumbel, data.assign(ends=ends), **OPTIONS), "different grids"),
        (lambda: fit_many(Gumbel, data, weights="w", **OPTIONS), "'w' is no variable"),
        (lambda: fit_many(Gumbel, data, by="lat", **OPTIONS), "groups of a frame"),
        (lambda: fit_many(Gumbel, data.chunk(lat=1), rows="year", ranks=True), 'missing="drop"'),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
