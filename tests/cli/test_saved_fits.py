"""score, sample and plot, on saved fits whose formulas are known."""

from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from scipy import stats

import lcjax
from lcjax.cli import rowwise
from lcjax.files.saved_fits import SavedFits, write_fits
from lcjax.tables import delimited
from lcjax.tables.spelling import defuse
from tests.handmade import handmade, rainfall, with_spike

UNIX_TIME = 1_700_000_000
LABELS, CENTERS = ["007", "=1+1", "NA"], [0, UNIX_TIME, np.nan]


def save(**kind):
    with jax.enable_x64(True):
        write_fits("fits.npz", SavedFits(handmade(CENTERS, **kind), LABELS, "x", ("site",)))


def tails(x, **kind):
    with jax.enable_x64(True):
        return np.asarray(handmade(0, **kind).tail_probability(x))


def test_score_keeps_cells_and_scores_each_row_under_its_group(run, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 16)
    save()
    table = (
        f"Note;X;Site\n a ;0,50;007\n@me;{UNIX_TIME + 50};=1+1\n"
        'c;N/A;007\n"d;e";1;NA\nf;1;7\ng;-2;007\nh;1;8\n'
    )
    done = run("score", "fits.npz", "-", stdin=table)
    assert done.code == 0
    scores = ["log_density", "tail_probability", "outlier_probability"]
    assert list(done.rows[0]) == ["Note", "X", "Site", *scores]
    assert done.column("Note") == [" a ", "'@me", "c", "d;e", "f", "g", "h"]
    assert done.column("X") == ["0,50", str(UNIX_TIME + 50), "N/A", "1", "1", "-2", "1"]
    distance = np.array([0.5, 50, np.nan, np.nan, np.nan, 2, np.nan])
    np.testing.assert_allclose(done.numbers("log_density"), stats.laplace.logpdf(distance))
    np.testing.assert_allclose(done.numbers("tail_probability"), tails(distance), rtol=1e-5)
    np.testing.assert_array_equal(done.numbers(scores[2]), 0 * distance + (distance > 8))
    assert "2 rows whose group is not in the fits; the first is row 6 ('7')" in done.err
    assert "1 row whose group could not be fitted" in done.err


@pytest.mark.slow
def test_tails_on_the_integers_include_the_value(run):
    save(discrete=True)
    done = run("score", "fits.npz", "-", stdin="site,x\n007,0\n007,3\n007,-3\n007,2.5\n")
    tail = tails(3, discrete=True)
    assert tail > 2 * stats.dlaplace.sf(2, 1)
    np.testing.assert_allclose(done.numbers("tail_probability"), [1, tail, tail, tail])
    assert done.column("log_density")[3] == "-inf"


@pytest.mark.parametrize("double", [False, True])
def test_score_marks_each_group_s_own_spike(run, double):
    with jax.enable_x64(double):
        lcjax.save("fits.npz", with_spike(handmade([0.1, 5.3]), 0.75), labels=["a", "b"])
    table = "site,x\na,1.1\nb,1.1\nb,6.3\na,6.3\na,1.101\na,500\n"
    done = run("score", "fits.npz", "-", "--by", "site", stdin=table)
    assert done.numbers("outlier_probability") == pytest.approx([0.75, 0, 0.75, 0, 0, 1])


@pytest.mark.slow
def test_mixtures_score_and_sample(run):
    save(mixture=True)
    parts = stats.laplace([0, 12])
    done = run("score", "fits.npz", "-", stdin="site,x\n007,11\n")
    assert done.numbers("log_density") == pytest.approx([np.log(parts.pdf(11) @ [0.7, 0.3])])
    assert done.numbers("tail_probability") == pytest.approx(tails([11], mixture=True))
    draws = run("sample", "fits.npz", "-n", 2000).numbers("x")[:2000]
    assert stats.kstest(draws, lambda x: parts.cdf(x[:, None]) @ [0.7, 0.3]).pvalue > 1e-4


@pytest.mark.slow
def test_atoms_and_transforms_score_sample_and_plot(run):
    with jax.enable_x64(True):
        lcjax.save("fits.npz", rainfall(20))
    law = stats.loglaplace(2, scale=20)
    done = run("score", "fits.npz", "-", stdin="x\n0\n7\n-1\n")
    assert np.exp(done.numbers("log_density")) == pytest.approx([0.4, 0.6 * law.pdf(7), 0])
    assert done.numbers("outlier_probability") == [0, 0, 1]
    draws = np.array(run("sample", "fits.npz", "-n", 3000).numbers("value"))
    assert np.mean(draws == 0) == pytest.approx(0.4, abs=0.03)
    assert stats.kstest(draws[draws > 0], law.cdf).pvalue > 1e-4
    assert run("plot", "fits.npz", "--out", "fits.svg").code == 0


def test_score_prints_nothing_when_a_late_cell_is_bad(run, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 16)
    save()
    done = run("score", "fits.npz", "-", stdin="site,x\n" + "007,1.5\n" * 20 + "007,oops\n")
    assert (done.code, done.out) == (1, "")
    assert "row 22" in done.err


def test_score_fails_when_no_row_has_a_fit(run):
    save()
    done = run("score", "fits.npz", "-", stdin="site,x\n7,1\n")
    assert done.code == 1
    assert "no row belongs to a group that has a fit" in done.err


def test_score_gives_a_table_with_no_rows_its_header(run):
    save()
    done = run("score", "fits.npz", "-", stdin="site,x\n")
    assert (done.code, done.out) == (0, f"site,x,{','.join(rowwise.SCORES)}\n")


def test_score_takes_other_columns_and_files_from_the_library(run):
    lcjax.save("fits.npz", handmade([0, 5, 9]), labels=[10, 20, 30])
    table = "id,log_density\n20,5\n"
    assert "pass --by once for each" in run("score", "fits.npz", "-", stdin=table).err
    done = run("score", "fits.npz", "-", "--by", "id", stdin=table)
    assert done.numbers("log_density_2") == pytest.approx([np.log(0.5)])
    lcjax.save("fits.npz", handmade(5))
    done = run("score", "fits.npz", "-", stdin="5\n6\n")
    assert done.numbers("log_density") == pytest.approx(stats.laplace.logpdf([0, 1]))


def test_sample_draws_from_each_fitted_group(run, monkeypatch):
    monkeypatch.setattr(rowwise, "_CHUNKS_PER_BATCH", 2)
    save()
    done = run("sample", "fits.npz", "-n", 10_000, "--seed", 1)
    assert done.column("site") == ["007"] * 10_000 + ["'=1+1"] * 10_000
    draws = np.reshape(done.numbers("x"), (2, -1)) - [[0], [UNIX_TIME]]
    assert all(stats.kstest(group, "laplace").pvalue > 1e-4 for group in draws)
    assert len(np.unique(draws[0])) == 10_000
    assert abs(np.corrcoef(draws)[0, 1]) < 0.05
    assert "no fit for 1 of 3 groups (such as 'NA')" in done.err


def test_samples_follow_the_seed_and_can_be_scored(run):
    save(discrete=True)
    first, again, other = (run("sample", "fits.npz", "--seed", seed) for seed in (1, 1, 2))
    assert first.out == again.out != other.out
    assert all(cell.lstrip("-").isdecimal() for cell in first.column("x"))
    scored = run("score", "fits.npz", "-", stdin=first.out)
    assert scored.column("site") == first.column("site")
    assert np.isfinite(scored.numbers("log_density")).all()


@pytest.mark.parametrize(("name", "start"), [("fits.png", b"\x89PNG"), ("fits.SVG", b"<?xml")])
def test_plot_writes_the_format_named(run, name, start):
    save(mixture=True)
    assert run("plot", "fits.npz", "--out", name, "--log").code == 0
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *[(c, "'" + c) for c in ("=1+1", "@x", "+x", "-x", " =1", "-1+1", "+1+cmd|a", '"=1')],
        *[(c, c) for c in ("-1", "-1.5e-3", "+5", "-1,5", "-", "007", "a=b", "a-b", "'=1")],
        ("a;=1+1", "a;'=1+1"),
        ("-1\n=2", "'-1\n'=2"),
    ],
)
def test_formulas_are_defused_and_numbers_are_not(cell, expected):
    assert defuse(pl.Series([cell])).to_list() == [expected]
