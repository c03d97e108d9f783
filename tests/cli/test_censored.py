"""Tables of censored values and intervals, fitted end to end."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

pytestmark = pytest.mark.slow

LIVES = np.random.default_rng(0).gamma(4, size=400)
HOURS, RUNNING = np.minimum(LIVES, 5), LIVES > 5


def test_flags_ends_and_signs_give_one_fit(run):
    signed = [f"> {hours}" if on else str(hours) for hours, on in zip(HOURS, RUNNING, strict=True)]
    columns = {"hours": HOURS, "on": RUNNING, "until": np.where(RUNNING, np.nan, HOURS)}
    pl.DataFrame(columns | {"signed": signed}).fill_nan(None).write_csv("parts.csv")
    flagged = run("fit", "parts.csv", "--value", "hours", "--censored", "on", "--out", "fits")
    assert f"of 400 values, {RUNNING.sum()} above a limit are read as censored" in flagged.err
    assert flagged.numbers("mean") == pytest.approx([4], abs=0.3)
    assert run("fit", "parts.csv", "--value", "signed", "--plot", "fit.png") == flagged
    assert run("fit", "parts.csv", "--low", "hours", "--high", "until").out == flagged.out
    scored = run("score", "fits", "parts.csv", "--value", "signed")
    assert np.isnan(scored.numbers("log_density")).tolist() == RUNNING.tolist()
    assert "no score for" in scored.err
    remembered = run("score", "fits", "parts.csv").numbers("log_density")
    assert np.isnan(remembered).tolist() == RUNNING.tolist()
    assert "no column 'on'" in run("score", "fits", "-", stdin="hours\n3\n").err


def test_a_detection_limit_with_decimal_commas(run):
    cells = ["≤2,5" if life < 2.5 else f"{life:.4f}".replace(".", ",") for life in LIVES]
    done = run("fit", "-", stdin="site;lead\n" + "".join(f"a;{cell}\n" for cell in cells))
    assert "below a limit" in done.err and "--support 0 inf" in done.err
    assert done.numbers("median") == pytest.approx([np.median(LIVES)], abs=0.2)


def test_late_entry_undoes_the_bias_of_seeing_only_survivors(run):
    rng = np.random.default_rng(0)
    lives, entry = rng.gamma(4, size=800), rng.uniform(-1, 6, 800).clip(0)
    table = pl.DataFrame({"entry": entry, "exit": lives.clip(0, 8), "status": 1 + (lives < 8)})
    table.filter(lives > entry).write_csv("parts.csv")
    done = run("fit", "parts.csv", "--event", "status=2", "--entry", "entry", "--plot", "fit.png")
    assert np.median(lives[lives > entry]) > 4.2
    assert done.numbers("median") == pytest.approx([stats.gamma(4).median()], abs=0.25)


def test_auto_follows_a_slow_path_in_cumulative_buckets(run):
    bounds = np.array([*range(5, 41, 5), *range(60, 201, 20), np.inf])
    shares = 0.8 * stats.norm(20, 5).cdf(bounds) + 0.2 * stats.norm(120, 20).cdf(bounds)
    pl.DataFrame({"le": bounds, "count": np.rint(5000 * shares)}).write_csv("buckets.csv")
    command = ["fit", "buckets.csv", "--high", "le", "--weight", "count", "--cumulative"]
    assert "try --auto" in run(*command).err
    done = run(*command, "--auto")
    assert "--auto" not in done.err
    assert done.numbers("q95") == pytest.approx([stats.norm(120, 20).ppf(0.75)], rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["--low", "t"], 2, "they go together"),
        (["--low", "t", "--high", "u", "--value", "t"], 2, "they go together"),
        (["--value", "t", "--censored", "u"], 1, "row 3 of column 'u' holds '2'"),
        (["--value", "v", "--pool"], 1, "cannot be fitted with --pool"),
        (["--value", "v", "--test"], 1, "--test needs exact values"),
        (["--value", "t", "--weight", "v"], 1, "'<3', which is not a number"),
        (["--low", "t", "--high", "u"], 1, "REVERSED_INTERVAL"),
    ],
)
def test_misuse_is_named(run, arguments, code, message):
    done = run("fit", "-", *arguments, stdin="t,u,v\n4,1.0E+00,<3\n5,2,4\n6,0,5\n")
    assert done.code == code
    assert message in done.err
