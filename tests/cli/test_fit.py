"""`lcjax fit`, end to end. Every table has groups of one size, so the tests share compiles."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest

import lcjax
from tests.handmade import handmade
from tests.pages import ROOT, examples

UNIX_TIME = 1_700_000_000
LABELS = ["007", "=[red]$x^$\x1b"]
NOISE = np.random.default_rng(0).normal(size=(2, 200))
FIGURES = ["mean", "sd", "q05", "median", "q95", "outlier_share", "misfit"]


def table(values=NOISE, **more):
    return pl.DataFrame({"site": np.repeat(LABELS, 200), "x": np.ravel(values), **more})


def test_fit_save_plot_and_score_at_a_large_offset(run):
    values = NOISE + np.array([[0], [UNIX_TIME]])
    values[1, :10] = 0
    table(values).write_csv("table.csv")
    done = run("fit", "table.csv", "--by", "SITE", "--out", "fits", "--plot", "fits.png")
    assert (done.code, done.err) == (0, "")
    assert list(done.rows[0]) == ["site", "n", "status", *FIGURES]
    assert done.column("site") == ["007", "'" + LABELS[1]]
    assert (done.column("n"), done.column("status")) == (["200"] * 2, ["OK"] * 2)
    np.testing.assert_allclose(done.numbers("mean"), [0, UNIX_TIME], rtol=0, atol=0.3)
    assert Path("fits.png").read_bytes().startswith(b"\x89PNG")

    with jax.enable_x64(True):
        labels, result = lcjax.load("fits", with_labels=True)
        assert labels.tolist() == LABELS
        for summary in (result.summary(), lcjax.fit(values).summary()):
            for name in FIGURES:
                np.testing.assert_allclose(done.numbers(name), summary[name], 1e-14, 1e-6)
    scored = run("score", "fits", "table.csv")
    tails, noise = (np.array(scored.numbers(f"{s}_probability")) for s in ("tail", "outlier"))
    assert np.flatnonzero(tails < 1e-50).tolist() == list(range(200, 210))
    assert (noise[200:210] == 1).all()
    shares = noise.reshape(2, -1).mean(axis=1)
    np.testing.assert_allclose(shares, done.numbers("outlier_share"), atol=0.005)


def test_a_european_export_on_standard_input_fits_the_same(run):
    clean = run("fit", "-", "--by", "site", stdin=table().write_csv())
    export = table().write_csv(separator=";", line_terminator="\r\n").replace(".", ",")
    assert run("fit", "-", "--by", "site", stdin="\ufeffReport\r\n\r\n" + export).out == clean.out
    assert len(clean.rows) == 2


def test_a_terminal_gets_a_table_with_plain_labels_and_enough_digits(run):
    csv = table(NOISE + UNIX_TIME).write_csv()
    done = run("fit", "-", "--by", "site", stdin=csv, terminal=True)
    assert r"=[red]$x^$\x1b" in done.out
    assert len(re.findall(r" 1(?:700000|699999)\d{3}\.\d{2,3} ", done.out)) == 8
    assert "," not in done.out


def test_weights_and_several_label_columns(run):
    counts = np.where(NOISE.ravel() > 0, 3, 1)
    csv = table(count=counts, year=2024).write_csv()
    options = ["--by", "site", "--by", "year", "--weight", "count", "--out", "fits.npz"]
    done = run("fit", "-", *options, stdin=csv)
    expected = np.average(NOISE, axis=1, weights=counts.reshape(2, -1))
    np.testing.assert_allclose(done.numbers("mean"), expected, atol=0.1)
    labels, _ = lcjax.load("fits.npz", with_labels=True)
    assert (labels.site.tolist(), labels.year.tolist()) == (LABELS, ["2024"] * 2)


def test_each_value_column_is_fitted_scored_and_sampled(run):
    table(y=NOISE.ravel() * 2 + 50).write_csv("table.csv")
    flags = "--value x --value y --by site --quantile 0.025 --out fits.npz --plot fits.png"
    done = run("fit", "table.csv", *flags.split())
    assert list(done.rows[0]) == ["site", "n", "status", *FIGURES, "q2.5", "column"]
    assert done.column("column") == ["x", "y"] * 2
    np.testing.assert_allclose(done.numbers("q2.5"), [-1.96, 46.08] * 2, atol=0.7)
    scored = run("score", "fits.npz", "table.csv")
    first, second = (np.array(scored.numbers(f"{name}_log_density")) for name in "xy")
    np.testing.assert_allclose(first - second, np.log(2), atol=0.02)
    assert run("score", "fits.npz", "table.csv", "--value", "y").numbers("log_density") == [*second]
    drawn = run("sample", "fits.npz", "-n", 1)
    assert drawn.column("column") == ["x", "y"] * 2
    np.testing.assert_allclose(drawn.numbers("value"), [0, 50] * 2, atol=10)
    assert run("plot", "fits.npz", "--out", "fits.svg").code == 0


def test_much_set_aside_points_to_auto(run):
    values = NOISE.copy()
    values[0, :60] += 40
    done = run("fit", "-", "--by", "site", stdin=table(values).write_csv())
    assert "over 5% of 1 group was set aside" in done.err and "try --auto" in done.err


@pytest.mark.parametrize(
    "flags",
    [
        "--auto --components 2",
        "--auto --transform log",
        "--quantile 97.5",
        "--pool --method mle",
        "--interval 95",
    ],
)
def test_flags_that_cannot_hold_are_refused(run, flags):
    assert run("fit", "-", *flags.split()).code == 2


def test_a_failed_group_is_reported_and_only_total_failure_is_an_error(run):
    done = run("fit", "-", "--by", "site", stdin=table([NOISE[0], np.full(200, 3)]).write_csv())
    assert (done.code, done.column("status")) == (0, ["OK", "POINT_MASS"])
    assert done.column("mean")[1] == ""
    assert done.err.count("\n") == 1
    assert "1 of 2 groups" in done.err
    assert "pass --discrete" in done.err
    done = run("fit", "-", "--by", "site", "--out", "fits.npz", stdin=table(0 * NOISE).write_csv())
    assert done.code == 1
    assert not Path("fits.npz").exists()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"method": "robust", "support": None}),
        (
            "--discrete --method mle --support -1 inf",
            {"discrete": True, "method": "mle", "support": (-1, np.inf)},
        ),
        ("--components 2 --transform log", {"components": 2, "transform": "log"}),
        ("--components auto --discrete", {"discrete": True, "components": "auto"}),
        ("--pool --auto", {"pool": True, "support": None}),
        ("--auto --support 0 9", {"auto": True, "support": (0, 9)}),
    ],
)
def test_model_flags_reach_the_library(run, monkeypatch, flags, expected):
    calls = []

    def fit_with(samples, *, weights, high, truncation, progress, **options):
        calls.append(options)
        return handmade([0, 1], mixture="components" in options)

    monkeypatch.setattr("lcjax.cli.commands.fit_with", fit_with)
    done = run("fit", "-", "--by", "site", *flags.split(), stdin=table().write_csv())
    assert calls == [{"discrete": False, "transform": None} | expected]
    assert done.rows[0].get("components") == ("2" if "components" in expected else None)


def run_shell_blocks(page, tmp_path, tmp_path_factory):
    script = "".join(example.code for example in examples(ROOT / page, "sh"))
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "XDG_CACHE_HOME": str(tmp_path_factory.getbasetemp() / "cache"),
    }
    done = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return pl.read_csv(tmp_path / "scored.csv"), done.stderr


@pytest.mark.slow
def test_the_manual_runs(tmp_path, tmp_path_factory):
    scored, messages = run_shell_blocks("docs/command.md", tmp_path, tmp_path_factory)
    (warning,) = (line for line in messages.splitlines() if not line.startswith("lcjax: note:"))
    assert "no score for" in warning and "--auto" not in messages
    pumps = pl.read_csv(tmp_path / "pumps_scored.csv")
    assert pumps["log_density"].is_null().to_list() == (pumps["state"] == "C").to_list()
    assert scored.sort("tail_probability")["minutes"][0] == 999
    assert (tmp_path / "fits.svg").exists()


@pytest.mark.slow
def test_the_test_adds_a_last_column(run):
    values = np.random.default_rng(0).normal(size=200)
    rows = [f"one,{x}\ntwo,{x + 6 * (i % 2)}\n" for i, x in enumerate(values)]
    done = run("fit", "-", "--by", "modes", "--test", stdin="modes,x\nnone,\n" + "".join(rows))
    assert list(done.rows[0])[-1] == "log_concavity_p"
    none, one, two = done.numbers("log_concavity_p")
    assert np.isnan(none) and one > 0.05 and two == 0.001


@pytest.mark.slow
def test_small_groups_are_pointed_to_pooling_which_keeps_columns_apart(run):
    sites = np.repeat(np.arange(8), 5)
    x = 10 * sites + NOISE[0, :40]
    pl.DataFrame({"site": sites, "x": x, "y": 1000 * x}).write_csv("table.csv")
    assert (
        "8 of 8 groups have under 20 values"
        in run("fit", "table.csv", "--by", "site", "--value", "x").err
    )
    flags = "--by site --value x --value y --pool --interval 0.9 --out fits.npz --plot fits.png"
    done = run("fit", "table.csv", *flags.split())
    assert (done.code, done.err) == (0, "")
    assert list(done.rows[0])[-4:] == ["borrowed", "column", "interval_low", "interval_high"]
    low, high = (np.reshape(done.numbers(f"interval_{end}"), (8, 2)) for end in ("low", "high"))
    np.testing.assert_allclose(
        (low + high) / 2 / [1, 1000], 10.0 * np.arange(8)[:, None] + [0, 0], atol=1.5
    )
    np.testing.assert_allclose((high - low) / [1, 1000], 3.3, rtol=0.4)
    assert min(run("score", "fits.npz", "table.csv").numbers("x_tail_probability")) > 0.01
    assert "too little to pool" in run("fit", "table.csv", "--value", "x", "--pool").err
