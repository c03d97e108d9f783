"""What `fit` says of fits to intervals. They are standard Laplace laws, made by hand."""

import dataclasses

import jax
import numpy as np
import pytest

from lcjax import Status
from tests.handmade import handmade

INF = np.inf


@pytest.fixture
def fit(run, monkeypatch):
    def fit(flags="", shown=(-INF, INF), departure=0.5, aside=0.0, status=Status.OK, **options):
        def fit_with(**_):
            fields = {"shown_range": shown, "departure": departure, "events_aside": aside}
            fields["outlier_share"] = aside / 2  # as if half of the rows were censored, and kept
            fields = {name: np.array([x], float) for name, x in fields.items()}
            fields = jax.device_put(fields | {"status": np.array([status], np.int32)})
            return dataclasses.replace(handmade([0]), **fields)

        monkeypatch.setattr("lcjax.cli.commands.fit_with", fit_with)
        flags = f"--low a --high b {flags}".split()
        return run("fit", "-", *flags, stdin="g,a,b\nx,1,2\n", **options)

    return fit


def test_a_sound_fit_gets_no_note(fit):
    done = fit(shown=(-INF, 8))
    assert (done.code, done.err) == (0, "")


def test_extrapolated_is_the_last_column_and_a_share(fit):
    done = fit("--quantile 0.9 --interval 0.9", shown=(-INF, 1))
    assert list(done.rows[0])[-1] == "extrapolated"
    assert done.numbers("extrapolated") == pytest.approx([np.exp(-1) / 2])
    assert fit(shown=(-INF, 1), terminal=True).out.split()[-1] == "0.184"


@pytest.mark.parametrize(
    ("flags", "shown", "note"),
    [
        ("", (-INF, 0.5), "mean, sd and q95 are left empty, since no row shows how the mass above"),
        ("", (0.5, INF), "mean, sd, q05 and median are left empty"),
        ("--quantile 0.999", (-INF, 5), "note: q99.9 is left empty"),
        ("--by g", (-INF, 0.5), "1 of 1 group lack figures; in 'x', mean"),
    ],
)
def test_figures_past_the_rows_are_empty_and_named(fit, flags, shown, note):
    done = fit(flags, shown)
    assert note in done.err
    assert all((cell == "") == (f" {name}" in done.err) for name, cell in figures(done).items())


def test_score_leaves_the_same_predictions_empty(fit, run):
    asked = "--quantile 0.3 --quantile 0.9 --interval 0.9"
    (fitted,) = fit(f"{asked} --out fits.npz", shown=(-INF, 0.5)).rows
    (scored,) = run("score", "fits.npz", "-", *asked.split(), stdin="g\nx\n").rows
    assert [name for name, cell in scored.items() if not cell] == ["q90", "interval_high"]
    assert float(scored["q30"]) == pytest.approx(float(fitted["q30"]))


def figures(done):
    return {name: done.rows[0][name] for name in ("mean", "sd", "q05", "median", "q95")}


def test_a_terminal_rounds_the_figures_that_are_left(fit):
    assert " -2.30 " in fit(shown=(-INF, -0.5), terminal=True).out


@pytest.mark.parametrize(
    ("fields", "note"),
    [
        ({"departure": 2}, "the fit strays from the data by more than chance: try --auto\n"),
        ({"aside": 0.2}, "were set aside: if they are not junk, try --auto\n"),
    ],
)
def test_a_doubtful_fit_points_to_the_flag(fit, fields, note):
    assert note in fit(**fields).err


@pytest.mark.parametrize(
    ("flags", "departure", "helps"), [("", INF, True), ("", np.nan, False), ("--auto", INF, False)]
)
def test_no_fit_points_to_auto_only_where_that_helps(fit, flags, departure, helps):
    done = fit(flags, departure=departure, status=Status.UNDETERMINED)
    assert done.code == 1 and "UNDETERMINED" in done.err
    assert ("try --auto" in done.err) == helps
