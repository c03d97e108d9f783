"""`score` finds a row's label, whatever type it was saved in and however the table spells it."""

import datetime
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lcjax
from lcjax.tables.keys import split_by_key
from tests.handmade import handmade
from tests.tables.test_keys import DAYS, DOSES, HOURS, MONTHS, SAME, zoned

CENTERS = [0, 1, 2]


def save(keys):
    """The fit of the i-th key has its mode at i."""
    labels, (rows,) = split_by_key(keys, rows=np.arange(3))
    lcjax.save("fits.npz", handmade(np.concatenate(rows)), labels=labels)


def groups(run, table, stdin=""):
    done = run("score", "fits.npz", table, "--by", "k", "--quantile", 0.5, stdin=stdin)
    assert done.code == 0, done.err
    return np.nan_to_num(done.numbers("q50"), nan=-1).round().tolist()


def files(keys):
    """The table as its own library writes it, in each format that the library can."""
    if isinstance(keys, pl.Series):
        frame = pl.DataFrame({"k": keys, "x": 0})
        writers = {"t.csv": frame.write_csv, "t.parquet": frame.write_parquet}
    else:
        frame = pd.DataFrame({"k": keys, "x": 0})
        writers = {"t.csv": frame.to_csv, "t.parquet": frame.to_parquet}
    for name, write in writers.items():
        try:
            write(name)
        except (pl.exceptions.PolarsError, pa.ArrowException):
            continue
        yield name


@pytest.mark.parametrize("kind", [kind for kind in SAME if kind not in ("tuples", "half floats")])
def test_labels_from_python_are_found_in_csv_and_parquet(run, kind):
    columns = [keys for keys in SAME[kind] if not isinstance(keys, pa.Array | pa.ChunkedArray)]
    columns = [keys for keys in columns if not isinstance(next(iter(keys)), Fraction)]
    # A float32 is written to 8 digits, which no longer say what it was.
    written = columns[:1] if kind == "floats" else columns
    for fitted, tables in (columns[0], written), *((other, columns[:1]) for other in columns[1:]):
        save(fitted[:3])
        for keys in tables:
            for table in files(keys):
                assert groups(run, table) == [0, 1, 2, -1], (fitted, keys, table)
        drawn = run("sample", "fits.npz", "-n", 1).out.replace("group_1", "k")
        assert sorted(groups(run, "-", drawn)) == CENTERS, drawn


@pytest.mark.parametrize(
    "keys",
    [
        zoned(HOURS),
        DAYS,
        MONTHS,
        DAYS - DAYS[0],
        HOURS.dt.time,
        DOSES.astype("f4"),
        [1.0, None, 3, 4],
        [True, False, None],
    ],
)
def test_labels_that_the_command_fitted_are_found_in_the_other_format(run, monkeypatch, keys):
    def fit_with(samples, **_):
        return handmade([sample[0] for sample in samples])

    monkeypatch.setattr("lcjax.cli.commands.fit_with", fit_with)
    frame = pd.DataFrame({"k": keys[:3], "x": CENTERS})
    for name, write in ("fit.csv", frame.to_csv), ("fit.parquet", frame.to_parquet):
        write(name, index=False)
        assert run("fit", name, "--by", "k", "--value", "x", "--out", "fits.npz").code == 0
        for table in files(keys):
            assert groups(run, table) == [0, 1, 2, -1][: len(keys)], (name, table)


@pytest.mark.parametrize(
    ("labels", "cells"),
    [
        ([0.5, 1, np.nan], "0,5|1.00|NA|Total"),
        ([True, False, None], "TRUE|0||2"),
        (["a", "a ", None], "a|a |NA|b"),
        (["1", "2", "007"], "1.0|2,00|007|7"),
        ([datetime.time(9, i) for i in range(3)], "9:00|09:01:00|09:02:00.000|21:00"),
    ],
)
def test_cells_as_people_type_them(run, labels, cells):
    save(labels)
    table = "k;x\n" + "".join(f"{cell};0\n" for cell in cells.split("|"))
    assert groups(run, "-", table) == [0, 1, 2, -1]


def test_a_float32_column_finds_float64_labels(run):
    save(DOSES[:3])
    pl.DataFrame({"k": DOSES.astype("f4")}).write_parquet("t.parquet")
    np.save("t.npy", np.rec.fromarrays([DOSES.astype("f4")], names="k"))
    assert groups(run, "t.parquet") == groups(run, "t.npy") == [0, 1, 2, -1]


@pytest.mark.parametrize(
    ("labels", "cell", "message"),
    [
        (zoned(HOURS), "2024-10-27 02:30", "zoned dates, but column 'k' holds dates"),
        (DAYS, "3/30/2024", "column 'k' holds '3/30/2024', but the labels are dates"),
        (DAYS.astype(str), "30.03.2024", "write it like '2024-03-30'"),
        ([1, 2, 1234], "1,234", "column 'k' holds '1,234', but the labels are numbers"),
    ],
)
def test_a_cell_that_cannot_be_compared_stops_the_command(run, labels, cell, message):
    save(labels[:3])
    done = run("score", "fits.npz", "-", "--by", "k", stdin=f"k;x\n{cell};0\n")
    assert (done.code, done.out) == (1, "") and message in done.err


def test_fits_that_share_a_label_are_refused(run):
    lcjax.save("fits.npz", handmade(CENTERS), labels=["a", "b", "a"])
    done = run("score", "fits.npz", "-", "--by", "k", stdin="k,x\na,0\n")
    assert done.code == 1 and "several fits have the label 'a'" in done.err
