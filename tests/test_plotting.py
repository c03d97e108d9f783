import dataclasses
import io

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import lcjax
from tests.handmade import handmade, rainfall, with_spike

RNG = np.random.default_rng(0)
VALUES = RNG.laplace(size=98).clip(-8, 8)


def plot(*arguments, **options):
    return lcjax.plot(*arguments, **options, figure=Figure())


def drawn(axes, label):
    return [
        artist for artist in axes.get_children() if label in (artist.get_label(), artist.get_gid())
    ]


def test_fit_over_histogram_with_outliers_marked():
    (axes,) = plot(handmade(0), [*VALUES, 12, 1e9, np.nan]).axes
    x, y = drawn(axes, "fit")[0].get_data()
    np.testing.assert_allclose(y, stats.laplace.pdf(x), rtol=1e-4)
    heights, edges, _ = drawn(axes, "data")[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert drawn(axes, "rug")[0].get_xdata().tolist() == [12]
    assert [text.get_text() for text in axes.texts] == ["1 more →"]
    assert 12 < axes.get_xlim()[1] < 15


def heavy_rainfall(power):
    """The result, and the law of its body. The smaller the power, the heavier the tail."""

    def widened(path, leaf):
        is_scale = jax.tree_util.keystr(path).endswith("base.scale")
        return jax.device_put(np.full_like(leaf, 1 / power)) if is_scale else leaf

    return jax.tree.map_with_path(widened, rainfall(20)), stats.loglaplace(power, scale=20)


def evenly(law):
    return law.ppf((np.arange(600) + 0.5) / 600)


@pytest.mark.parametrize(("power", "name"), [(2, ""), (1, "asinh axis")])
def test_only_orders_of_magnitude_get_a_bent_axis_and_an_atom_gets_a_stem(power, name):
    result, law = heavy_rainfall(power)
    (axes,) = plot(result, np.append(np.zeros(400), evenly(law))).axes
    assert axes.get_xlabel() == name
    assert drawn(axes, "atom")[0].get_xdata().tolist() == [0, 0]
    assert "40%" in [text.get_text() for text in axes.texts]
    places = axes.xaxis.get_transform().transform
    quartiles = places(law.ppf([0.25, 0.75]))
    assert np.ptp(quartiles) > 0.07 * np.ptp(places(np.array(axes.get_xlim())))
    # On either axis, areas are probabilities.
    x, y = drawn(axes, "fit")[0].get_data()
    heights, edges, _ = drawn(axes, "data")[0].get_data()
    areas = np.trapezoid(y, places(x)), heights @ np.diff(places(edges))
    np.testing.assert_allclose(areas, 0.6, atol=0.03)


def test_a_long_tail_is_cut_short_and_counted():
    result, law = heavy_rainfall(2)
    values = np.append(evenly(law), 300)
    (axes,) = plot(result, values).axes
    x, y = drawn(axes, "fit")[0].get_data()
    np.testing.assert_allclose(y, 0.6 * law.pdf(x), rtol=1e-3)
    assert law.ppf(0.975) < x[-1] < 300
    assert f"{np.sum(values > x[-1])} more →" in [text.get_text() for text in axes.texts]


def test_rounded_values_end_in_no_sliver_of_a_bar_on_a_bent_axis():
    result, law = heavy_rainfall(1)
    (axes,) = plot(result, np.round(evenly(law))).axes
    widths = np.diff(axes.xaxis.get_transform().transform(drawn(axes, "data")[0].get_data().edges))
    assert widths[-1] == pytest.approx(widths[-2], rel=0.1)


def test_the_excess_of_a_spike_is_marked():
    result = with_spike(dataclasses.replace(handmade(0), outlier_share=np.float32(0.2)), 0.8)
    values = np.append(stats.laplace.ppf((np.arange(300) + 0.5) / 300), [1.0] * 100)
    (axes,) = plot(result, values).axes
    top, edges, bottom = drawn(axes, "set aside")[0].get_data()
    (bar,) = np.flatnonzero(top > bottom)
    assert edges[bar] <= 1 < edges[bar + 1]
    assert (top - bottom) @ np.diff(edges) * 320 == pytest.approx(80)
    assert drawn(axes, "rug")[0].get_xdata().tolist() == [1]


def test_a_tall_bar_that_the_fit_kept_is_not_marked():
    result = dataclasses.replace(handmade(0), outlier_share=np.float32(0.25))
    (axes,) = plot(result, [*VALUES, *[1.0] * 100]).axes
    assert not drawn(axes, "set aside")


def test_each_integer_gets_a_bar_of_its_own():
    (axes,) = plot(handmade(7, discrete=True), [7, 9] * 25).axes
    assert drawn(axes, "data")[0].get_data().edges.tolist() == [6.5, 7.5, 8.5, 9.5]


def test_weights_are_frequencies():
    counts = np.arange(len(VALUES)) % 3
    (axes,) = plot(
        dataclasses.replace(handmade([0]), outlier_share=np.zeros(1)), [VALUES], weights=counts
    ).axes
    heights, edges, _ = drawn(axes, "data")[0].get_data()
    expected = np.histogram(np.repeat(VALUES, counts), edges, density=True)[0]
    np.testing.assert_allclose(heights, expected, rtol=1e-5)


@pytest.mark.parametrize("step", [1, 0.25])
def test_bins_hold_whole_steps_of_rounded_data(step):
    (axes,) = plot(handmade(0), np.round(VALUES / step) * step).axes
    np.testing.assert_allclose(drawn(axes, "data")[0].get_data().edges / step % 1, 0.5)


def test_integers_on_a_log_scale():
    (axes,) = plot(handmade(0, discrete=True), np.round(VALUES), log=True).axes
    x, y = drawn(axes, "fit")[0].get_data()
    np.testing.assert_allclose(y, stats.dlaplace.pmf(x, 1), rtol=1e-4)
    assert axes.get_yscale() == "log"


def test_mixture_shows_the_components_in_use_over_the_pilot():
    (axes,) = plot(handmade(0, mixture=True)).axes
    first, second = drawn(axes, "component")
    np.testing.assert_allclose(first.get_ydata(), 0.7 * stats.laplace.pdf(first.get_xdata()), 1e-4)
    total = drawn(axes, "fit")[0].get_ydata()
    np.testing.assert_allclose(first.get_ydata() + second.get_ydata(), total, rtol=1e-4)
    heights, edges, _ = drawn(axes, "pilot")[0].get_data()
    expected = np.diff(stats.triang.cdf(edges, 0.5, -4, 8))
    np.testing.assert_allclose(heights * np.diff(edges) * 0.98, expected, atol=1e-3)


def survival_drawn(label, low, **rows):
    (axes,) = plot(handmade(8), low, **rows).axes
    return lambda x: np.interp(x, *drawn(axes, label)[0].get_data())


def test_a_small_trial_gets_the_curve_of_kaplan_and_meier():
    times = np.array([2, 3, 3, 3, 4.5, 6, 6, 7.2, 9, 10, 11, 13])
    alive = np.array([0, 0, 0, 1, 1, 0, 1, 0, 0, 1, 0, 1], bool)
    survival = survival_drawn("Kaplan-Meier", times, high=np.where(alive, np.inf, times))
    textbook, between = stats.ecdf(stats.CensoredData.right_censored(times, alive)).sf, times - 0.1
    np.testing.assert_allclose(survival(between), textbook.evaluate(between), atol=1e-3)


@pytest.mark.parametrize("kind", ["late entry", "windows", "visits", "non-detects"])
def test_the_curve_that_assumes_no_shape_undoes_censoring_and_truncation(kind):
    rng, law = np.random.default_rng(0), stats.gamma(8)
    x, start = law.rvs(10_000, rng), rng.uniform(-4, 12, 10_000)
    late, visit = np.where(x > start, x, np.nan), x - (x - start) % 3
    low, rows = {
        "late entry": (late, {"truncation": (start, None)}),
        "windows": (np.where(x < start + 9, late, np.nan), {"truncation": (start, start + 9)}),
        "visits": (visit, {"high": visit + 3}),
        "non-detects": (np.where(x > start, x, -np.inf), {"high": np.maximum(x, start)}),
    }[kind]
    survival = survival_drawn("Kaplan-Meier" if kind == "late entry" else "Turnbull", low, **rows)
    points = np.linspace(3, 14, 100)
    np.testing.assert_allclose(survival(points), law.sf(points), atol=0.03)


def test_a_large_batch_shows_its_worst_fits_first():
    centers = np.zeros((40, 50))
    centers[3, 7], centers[20, 1], centers[0, 0] = 5, 9, np.nan
    figure = plot(handmade(centers), centers[..., None] + VALUES, max_panels=2)
    assert [a.get_title().split("\n")[0] for a in figure.axes] == ["dataset 20, 1", "dataset 3, 7"]
    heading = "The 2 worst of 1,999 fits, by misfit for their size; 1 could not be fitted"
    assert figure.get_suptitle() == heading


def test_labels_stay_text_and_failures_give_their_cause():
    labels = np.rec.fromarrays([[r"$\nonsense{$", "a\x1bb"], [1, 2]])
    figure = plot(handmade([0, np.nan]), [VALUES, []], labels=labels, xlabel=r"$\bad{$")
    figure.savefig(io.BytesIO(), format="png")  # Bad maths would raise here.
    assert [a.get_title().split("\n")[0] for a in figure.axes] == [r"$\nonsense{$, 1", r"a\x1bb, 2"]
    assert "no finite value" in figure.axes[1].texts[0].get_text()


def test_the_default_figure_belongs_to_pyplot():
    figure = lcjax.plot(handmade(0))
    assert pyplot.gcf() is figure
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": VALUES}, r"samples has batch shape \(\)"),
        ({"samples": [VALUES] * 3}, r"samples has batch shape \(3,\)"),
        ({"samples": [VALUES] * 2, "weights": [[1], [1]]}, "of the same length"),
        ({"weights": [1]}, "weights need the samples"),
        ({"labels": ["a"]}, "1 labels for 2 datasets"),
        ({"max_panels": 0}, "at least 1"),
    ],
)
def test_mismatched_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plot(handmade([0, 1]), **options)


def test_a_small_group_is_not_the_worst_for_being_small():
    sizes, misfits = np.array([4, 5000, 5000], np.int32), np.array([0.4, 0.1, 0.02], np.float32)
    result = dataclasses.replace(handmade([0, 0, 0]), n=sizes, misfit=misfits)
    assert plot(result, max_panels=1).axes[0].get_title().startswith("dataset 1")


def test_a_few_values_are_a_rug_and_heights_need_no_factor_beside_the_title():
    result = handmade(0)
    result = dataclasses.replace(
        result, dist=dataclasses.replace(result.dist, scale=np.float32(1e5))
    )
    figure = plot(result, [-3, 1, 1, 5, 12])
    figure.draw_without_rendering()
    (axes,) = figure.axes
    ticks = [
        [line[0, 0] for line in drawn(axes, label)[0].get_segments()]
        for label in ("value", "set aside")
    ]
    assert ticks == [[-3, 1, 5], [12]] and not drawn(axes, "data")
    assert axes.yaxis.get_offset_text().get_text() == ""
    assert any(label.get_text().endswith("e-6") for label in axes.get_yticklabels())
