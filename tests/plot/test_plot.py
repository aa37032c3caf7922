import jax
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import igjax
from igjax import Clayton, Gaussian, Joint, Nested, fit, generators, plot

matplotlib.use("agg")
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def frame():
    return pd.DataFrame(np.asarray(Clayton(2.0).sample(KEY, (3000,))), columns=["<b>", "flow"])


def test_contours_of_a_gaussian_copula_are_those_of_the_normal_law(frame):
    ax = Figure().subplots()
    assert plot.contour(Gaussian(0.6), frame, levels=[0.05], ax=ax) is ax
    dots, lines = ax.collections
    assert_allclose(dots.get_offsets(), stats.norm.ppf(igjax.pseudo_obs(frame)))
    density = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).pdf(lines.get_paths()[0].vertices)
    assert_allclose(density, 0.05, 0.005)
    assert ax.get_ylabel() == "flow (normal scores)"


def test_pairs_put_each_column_on_its_own_axis():
    u = np.asarray(Clayton(2.0, 3).sample(KEY, (50,)))
    axes = plot.pairs(Clayton(2.0, 3), u, scale="uniform")
    assert [ax.get_visible() for ax in axes.ravel()] == [True, False, True, True]
    assert_allclose(axes[1, 0].collections[0].get_offsets(), igjax.pseudo_obs(u)[:, [0, 2]])


def test_a_model_or_its_data_can_be_left_out(frame):
    assert len(plot.pairs(Clayton(2.0, 3))[1, 1].collections) == 1
    assert len(plot.contour(data=frame).collections[0].get_offsets()) == len(frame)
    assert [line.get_label() for line in plot.tail_concentration(data=frame).lines] == ["data"]
    assert plot.kendall(data=frame).get_xlabel() == "C(U) under Independence"


def test_a_second_model_is_told_from_the_first(frame):
    ax = plot.contour(Clayton(3.0), ax=plot.pairs(Clayton(2.0), frame, axes=Figure().gca())[0, 0])
    _, first, second = ax.collections
    assert (first.get_edgecolor() != second.get_edgecolor()).any()
    assert ax.get_ylabel() == "flow"
    lines = plot.tail_concentration(Clayton(3.0), ax=plot.tail_concentration(Clayton(2.0))).lines
    assert [line.get_label() for line in lines] == ["Clayton", "Clayton(theta=3, dim=2)"]


def test_quantile_curves_are_regression_lines():
    joint = Joint(Gaussian(0.6), [dist.Normal(0.0, 2.0), dist.Normal(5.0, 1.0)])
    x, y = plot.quantiles(joint, given=1, levels=0.9).lines[0].get_data()
    assert_allclose(y, 1.2 * (x - 5) + 1.6 * stats.norm.ppf(0.9), atol=1e-9)


def test_contours_in_the_datas_units_enclose_what_their_labels_say():
    joint = Joint(Gaussian(0.6), {"a": dist.Normal(0.0, 2.0), "b": dist.Normal(5.0, 1.0)})
    ax = plot.contour(joint, pd.DataFrame({"b": [5.0, 6.0], "a": [0.0, 1.0]}), scale="data")
    dots, lines = ax.collections
    assert_allclose(dots.get_offsets(), [[0, 5], [1, 6]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert [text.get_text() for text in ax.texts] == ["99%", "95%", "80%", "50%"]
    outside = np.array([0.01, 0.05, 0.2, 0.5])
    assert_allclose(lines.levels, outside / (2 * np.pi * 1.6), 0.04)


@pytest.mark.parametrize("kind", ["and", pytest.param("kendall", marks=pytest.mark.slow)])
def test_return_levels_have_their_periods(kind):
    joint = Joint(igjax.Independence(), [dist.Exponential(1.0)] * 2)
    ax = plot.return_levels(joint, periods=[50, 5], kind=kind, interval=0.5)
    assert [text.get_text() for text in ax.texts] == ["5", "50"]
    for path, period in zip(ax.collections[0].get_paths(), [5, 50], strict=True):
        level = np.prod(-np.expm1(-path.vertices), 1)
        chance = (
            np.exp(-path.vertices.sum(1)) if kind == "and" else 1 - level + level * np.log(level)
        )
        assert_allclose(0.5 / chance, period, 0.01)


def test_the_pickands_function_of_a_lopsided_pair_and_its_estimate():
    u = np.random.default_rng(0).random((2000, 2))
    # These draws have A(t) = max(1 − 0.6 t, t), with its bend at t = 0.625.
    data = np.column_stack([u[:, 0], np.maximum(u[:, 0] ** (1 / 0.6), u[:, 1] ** 2.5)])
    _, estimate, curve = plot.pickands(igjax.Tawn(1e3, 1.0, 0.6), data).lines
    t = curve.get_xdata()
    assert_allclose(curve.get_ydata(), np.maximum(1 - 0.6 * t, t), atol=1e-3)
    assert_allclose(estimate.get_ydata(), curve.get_ydata(), atol=0.015)
    with pytest.raises(ValueError, match="needs an extreme-value copula"):
        plot.pickands(Clayton(2.0))


def test_heavy_tails_get_log_axes_and_the_legend_covers_no_curve():
    laws = {"loss": igjax.margins.Lomax(1.0, 1.1), "size": dist.Normal(5.0, 1.0)}
    ax = plot.quantiles(Joint(Gaussian(0.6), laws), given="size")
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("linear", "log", "loss")
    ax.figure.draw_without_rendering()
    top = max(ax.transData.transform(line.get_xydata())[:, 1].max() for line in ax.lines)
    assert top < ax.get_legend().get_window_extent().y0


@pytest.mark.slow
def test_the_checks_tell_the_right_model_from_a_wrong_one(frame):
    def gaps(model):
        data, curve = (line.get_ydata() for line in plot.tail_concentration(model, frame).lines)
        points = plot.kendall(model, frame).collections[0].get_offsets()
        return abs(data - curve)[20:-20].max(), abs(np.diff(points)).max()

    # Three standard errors: at q = 0.9 the concentration rests on 300 rows.
    assert (np.array(gaps(Clayton(2.0))) < [0.075, 0.03]).all()
    assert (np.array(gaps(igjax.Reflected(Clayton(2.0)))) > [0.3, 0.08]).all()


@pytest.mark.slow
def test_a_profile_refits_the_other_parameters():
    joint = Joint(Clayton(2.0), [dist.Exponential(2.0)] * 2)
    x = joint.sample(KEY, (300,))
    result = fit(joint, x)
    thetas, logliks = plot.profile(result, "theta").lines[0].get_data()
    assert_allclose(logliks[3], fit(joint, x, fixed={"theta": thetas[3]}).loglik, 1e-9)
    assert_allclose(result.loglik - logliks[[0, -1]], 4.5, 0.15)

    u = Clayton(2.0).sample(KEY, (300,))
    line = plot.profile(fit(lambda p: Clayton(p["a"]), u, init={"a": 1.0}), "a", [1.5]).lines[0]
    assert_allclose(line.get_ydata(), Clayton(1.5).log_prob(u).sum())


def test_a_tree_shows_its_nodes_and_columns():
    inner = Nested(generators.Gumbel(2.0), [2, 0], name="pair")
    texts = plot.tree(Nested(generators.Gumbel(1.23456), [inner, 1]), "abc").texts
    expected = ["c", "a", "pair\nGumbel(theta=2)", "b", "Gumbel(theta=1.23)"]
    assert [text.get_text() for text in texts] == expected


@pytest.mark.slow
def test_results_as_html_and_frames(frame):
    result = fit(lambda p: Clayton(p["<i>"]), frame, init={"<i>": 1.0})
    assert "&lt;i&gt;" in result._repr_html_()
    assert "<i>" not in result._repr_html_()
    expected = [result.params["<i>"], result.stderr["<i>"], *result.confint(0.9)["<i>"]]
    assert_allclose(result.to_pandas(0.9).loc["<i>"], expected)

    table = igjax.compare(frame, {"<i>": Clayton, "<u>": igjax.Simplex})
    assert "<i>" not in table._repr_html_()
    assert "&lt;u&gt; failed" in table._repr_html_()
    assert table.to_pandas().loc["<i>", "aic"] == table.best.aic
    assert "Pass an instance" in table.to_pandas().loc["<u>", "failure"]


def test_bad_input(frame):
    censored = igjax.Censored(Clayton(1.0), right=frame.to_numpy() > 0.9)
    for call, message in [
        (lambda: plot.pairs(frame), "needs a copula.*data="),
        (plot.contour, "nothing to draw"),
        (lambda: plot.contour(Clayton, frame), "the class Clayton"),
        (lambda: plot.contour(Clayton(1.0), ax=Figure().subplots(2)), r"axes\[0\]"),
        (lambda: plot.contour(censored, frame), "as if they were observed"),
        (lambda: plot.quantiles(censored, frame), "as if they were observed"),
        (lambda: plot.profile(fit(Clayton, frame), frame), "got a DataFrame"),
        (lambda: plot.profile(fit(Clayton, frame), "theta", 20), "a list of values"),
        (lambda: plot.kendall(Clayton(1.0)), "against data"),
        (lambda: plot.pairs(Clayton(1.0, 3), frame), r"shape \(n, 3\)"),
        (lambda: plot.contour(Clayton(1.0, 3)), r"marginal\(\[i, j\]\)"),
        (lambda: plot.contour(Clayton(np.ones(3))), "draws one model"),
        (lambda: plot.contour(Clayton(1.0), scale="log"), "unknown"),
        (lambda: plot.pairs(data=frame, axes=[[1, 2]]), r"axes of shape \(1, 2\)"),
        (lambda: plot.tree(Clayton(1.0)), "Nested or Compound"),
        (lambda: plot.profile(fit(Clayton, frame), "alpha"), r"among \['theta'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def band_at(collection, x):
    """The lower and upper ends of a shaded band, at its nearest point to x."""
    points = collection.get_paths()[0].vertices
    nearest = points[abs(points[:, 0] - x).argmin(), 0]
    return np.sort(points[points[:, 0] == nearest, 1])[[0, -1]]


def test_chi_is_constant_for_an_extreme_value_copula_and_its_bands_hold_it():
    copula, limit = igjax.Gumbel(2.0), 2 - np.sqrt(2)
    u = np.asarray(copula.sample(KEY, (2000,)))
    assert_allclose(plot.chi(copula)[0].lines[0].get_ydata(), limit, 1e-9)
    assert_allclose(plot.chi(igjax.Independence())[1].lines[0].get_ydata(), 0, atol=1e-9)
    lower = plot.chi(igjax.Reflected(copula), tail="lower")
    assert_allclose(lower[0].lines[0].get_ydata(), limit, 1e-9)
    of_data, of_fit = (band_at(own, 0.95) for own in plot.chi(fit(copula, u), u)[0].collections)
    assert of_data[0] < of_fit[0] < limit < of_fit[1] < of_data[1] < limit + 0.2


def test_bands_of_rows_that_are_repeated_are_no_narrower(frame):
    once, repeated = frame[:500], frame[:500].to_numpy().repeat(6, 0)
    for draw in (plot.tail_concentration, plot.kendall):
        plain, found, wrong = (
            np.ptp(band_at(draw(data=data, serial=serial).collections[-1], 0.2))
            for data, serial in ((once, None), (repeated, None), (repeated, False))
        )
        assert_allclose([found, wrong * 6**0.5], plain, 0.3)


def test_levels_inside_a_tie_are_left_blank(frame):
    (q, tied), (_, plain) = (
        plot.tail_concentration(data=data).lines[0].get_data() for data in (frame.clip(0.7), frame)
    )
    assert np.isnan(tied[q < 0.65]).all()
    assert_allclose(tied[q > 0.75], plain[q > 0.75])


def test_tau_through_time_is_that_of_the_filter(frame):
    data = frame[:300].set_axis(pd.date_range("2000", periods=300))
    model = igjax.DCC(Gaussian(0.5), 0.1, 0.8)
    times, taus = plot.through_time(model, data).lines[0].get_data()
    assert (times == data.index).all()
    assert_allclose(taus, 2 / np.pi * np.arcsin(model.filter(data).corr))


def test_the_legend_of_return_levels_covers_no_data(frame):
    ax = plot.return_levels(fit(Clayton, frame, ranks=True), frame)
    ax.figure.canvas.draw()
    dots = ax.transData.transform(frame.to_numpy())
    assert not ax.get_legend().get_window_extent().count_contains(dots)


def test_a_skewed_profile_reaches_both_ends_of_its_interval():
    for seed in range(3):
        result = fit(
            igjax.StudentT(0.5, 4.0), igjax.StudentT(0.5, 2.0).sample(jax.random.key(seed), (150,))
        )
        logliks = plot.profile(result, "df").lines[0].get_ydata()
        assert (logliks[[0, -1]] < result.loglik - 1.92).all()
