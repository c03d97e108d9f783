"""A known label is found in any type that holds it, also after saving; a new one is not."""

import datetime
import enum
import pickle
import uuid
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import lcjax
from lcjax.tables.keys import find_labels, label_column, split_by_key
from tests.handmade import handmade
from tests.test_saved_files import rewrite

FITS = handmade([0, 1, 2])
PARIS = ZoneInfo("Europe/Paris")
# In Paris, the first two are both 02:30.
HOURS = pd.Series(pd.date_range("2024-10-27 00:30", periods=4, freq="h", tz="UTC"))
NANOS = pd.Series(pd.date_range("2024-10-27", periods=4, freq="ns"))
DAYS = pd.Series(pd.date_range("2024-03-30", periods=4))
MONTHS = pd.Series(pd.period_range("2024-01", periods=4, freq="M"))
BANDS = pd.Series(pd.cut([1, 7, 15, 150], [0, 5, 10, 100, 200]))
IDS = [uuid.UUID(int=(2**120 * 200) + i * 256) for i in range(4)]  # their last byte is 0
DOSES = np.array([0.1, 1 / 3, 0.7, 0.9])
BIG = [2**60, 2**60 + 1, 2**60 + 2, 2**60 + 3]
NAMES = ["Izmir", "Zürich", "東京", "한국"]


def zoned(times, zone=PARIS):
    return (times if times.dt.tz else times.dt.tz_localize("UTC")).dt.tz_convert(zone)


def arrow_backed(column):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column)))


def everywhere(column):
    """A pandas column in each library."""
    return [column, column.astype("category"), arrow_backed(column), pl.from_pandas(column)]


# The same four keys in order, in each type. The first three are fitted.
SAME = {
    "zoned": [
        *everywhere(zoned(HOURS)),
        zoned(HOURS, "Asia/Kolkata"),
        pa.chunked_array([pa.array(zoned(HOURS)).dictionary_encode()]),
        [hour.to_pydatetime().astimezone(PARIS) for hour in HOURS],
    ],
    "zoned nanoseconds": everywhere(zoned(NANOS)),
    "nanoseconds": [*everywhere(NANOS), list(NANOS)],
    "days": [*everywhere(DAYS), DAYS.dt.date, pl.Series(DAYS.dt.date), DAYS.to_numpy("M8[D]")],
    "durations": [*everywhere(DAYS - DAYS[1]), (DAYS - DAYS[1]).to_numpy("m8[h]").tolist()],
    "short durations": [*everywhere(NANOS - NANOS[0]), list(NANOS - NANOS[0])],
    "times": [HOURS.dt.time, pl.Series(HOURS.dt.time), HOURS - HOURS[0].normalize()],
    "periods": [MONTHS, pl.from_pandas(MONTHS), pa.array(MONTHS), MONTHS.astype(str)],
    "bands": [BANDS, pl.from_pandas(BANDS), BANDS.astype("interval[float64]"), BANDS.astype(str)],
    "uuids": [IDS, [str(i) for i in IDS], pl.Series([i.bytes for i in IDS]), pa.array(IDS)],
    "floats": [DOSES, *everywhere(pd.Series(DOSES, dtype="f4")), DOSES.astype("f4").tolist()],
    "half floats": [DOSES, DOSES.astype("f4"), DOSES.astype("f2"), list(DOSES.astype("f2"))],
    "decimals": [
        [Decimal(f"0.{i}0") for i in (1, 2, 3, 4)],
        [Fraction(i, 10) for i in (1, 2, 3, 4)],
        [0.1, 0.2, 0.3, 0.4],
        np.float32([0.1, 0.2, 0.3, 0.4]),
    ],
    "integers": [
        [0, 1, 2, 3],
        np.arange(4.0),
        [False, True, 2, 3],
        pl.Series(range(4), dtype=pl.Int8),
    ],
    "large integers": [BIG, *everywhere(pd.Series(BIG, dtype="Int64")), list(map(Decimal, BIG))],
    "text": [
        *everywhere(pd.Series(NAMES)),
        pl.Series(NAMES, dtype=pl.Enum(NAMES)),
        np.array([name.encode() for name in NAMES]),
        list(enum.StrEnum("City", dict(zip("abcd", NAMES, strict=True)))),
        ["Izmir", "Zu\u0308rich", *NAMES[2:]],
    ],
    "tuples": [pd.Series([("a", kind(i)) for i in range(4)]) for kind in (int, np.int64)],
}


def reopened(labels, path):
    lcjax.save(path, FITS, labels=labels)
    return lcjax.load(path, with_labels=True)[0]


def found(labels, keys):
    return np.nan_to_num(lcjax.lookup(labels, FITS, keys).dist.loc, nan=-1).tolist()


def with_gap(column):
    """The first two keys, and a missing one."""
    if isinstance(column, pd.Series):
        return column[:2].reindex(range(3))
    if isinstance(column, pl.Series | pa.Array | pa.ChunkedArray):
        return column[[0, 1, None]] if isinstance(column, pl.Series) else column.take([0, 1, None])
    return (
        [*column[:2], None] if isinstance(column, list) else np.ma.array(column[:3], mask=[0, 0, 1])
    )


@pytest.mark.parametrize("kind", SAME)
def test_a_key_finds_its_label_in_any_type(kind, tmp_path):
    for fitted in SAME[kind]:
        labels, (rows,) = split_by_key(fitted[:3], rows=np.arange(3))
        expected = [*np.argsort(np.concatenate(rows)), -1]
        of_model = pickle.loads(pickle.dumps(label_column(fitted[:3])[0]))
        saved = reopened(labels, tmp_path / "fits")
        for keys in SAME[kind]:
            assert find_labels(of_model, keys).tolist() == expected, (fitted, keys)
            for known in labels, saved, reopened(saved, tmp_path / "again"):
                assert found(known, keys) == expected, (fitted, keys)
        if kind != "tuples":  # one alone would be a column
            assert found(labels, labels[1]) == found(saved, saved[1]) == 1


@pytest.mark.parametrize("kind", SAME)
def test_so_it_does_beside_a_missing_one_and_a_second_column(kind, tmp_path):
    columns = list(map(with_gap, SAME[kind]))
    for fitted in columns:
        labels, _ = split_by_key(([0, 1, 2], fitted))
        for known in labels, reopened(labels, tmp_path / "fits"):
            for keys in columns:
                assert found(known, ([0, 1, 2], keys)) == [0, 1, 2], (fitted, keys)
                assert found(known, ([1, 2, 0], keys)) == [-1, -1, -1], (fitted, keys)


@pytest.mark.parametrize(
    ("fitted", "keys"),
    [
        *[(a, b) for a in everywhere(HOURS) for b in everywhere(HOURS.dt.tz_localize(None))],
        (DAYS.to_numpy(), pl.from_pandas(zoned(DAYS))),
        (DAYS, DAYS.astype(str)),
        (DAYS, DAYS - DAYS[0]),
        (DAYS - DAYS[0], pd.Series([0, 1, 2])),
        (MONTHS, pd.Series(pd.period_range("2024", periods=3, freq="Q"))),
        (MONTHS, MONTHS.dt.to_timestamp()),
        (BANDS, pd.Series([1, 7, 15])),
        (np.array(NAMES[:3]), np.array([b"Izmir", "Zürich".encode("cp1252"), b"x"])),
    ],
)
def test_what_cannot_be_compared_is_an_error_that_names_the_column(fitted, keys, tmp_path):
    for one, other in (fitted[:3], keys[:3]), (keys[:3], fitted[:3]):
        with pytest.raises(TypeError, match="column 'k'"):
            find_labels(label_column(one)[0], other, "column 'k'")
        labels, _ = split_by_key((one,))
        labels.dtype.names = ("k",)
        for known in labels, reopened(labels, tmp_path / "fits"):
            with pytest.raises(TypeError, match="column 'k'"):
                found(known, (other,))


@pytest.mark.parametrize(
    ("labels", "narrow"),
    [([0.5, 0.5 + 1e-12, 1], "f4"), ([2**24, 2**24 + 1, 5], "f4"), (BIG[:3], "f8")],
)
def test_labels_that_differ_only_in_lost_digits_are_never_merged(labels, narrow):
    assert found(labels, labels) == [0, 1, 2]
    with pytest.raises(ValueError, match=r"column 'k' holds .* may be the label"):
        found(labels, pd.Series(labels, name="k").astype(narrow))


def test_a_near_number_or_another_code_is_new():
    assert found([0.1, 1.0, 1.7e9], [0.1 + 1e-12, 1 + 1e-12, 1.7e9 + 1]) == [-1] * 3
    assert found(["007", "1.1", "1"], ["7", "1.10", "1.000"]) == [-1] * 3


def test_text_is_found_as_another_program_spells_it():
    labels = ["1", "true", "2024-03-01 00:00:00.000000+01:00"]
    assert found(labels, ["1.0", "True", "2024-02-29T23:00:00Z"]) == [0, 1, 2]


def test_a_date_and_its_midnight_are_one_group_but_zones_do_not_mix_with_none():
    day, midnight = datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1)
    assert label_column([day, midnight, midnight.replace(hour=1)])[1].tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="column 'k' mixes dates and zoned dates"):
        label_column([midnight, midnight.replace(tzinfo=PARIS)], "column 'k'")


@pytest.mark.parametrize("column", [zoned(HOURS), MONTHS, BANDS, DAYS])
def test_labels_serve_as_a_pandas_index(column):
    figures = pd.Series(range(4), index=split_by_key(column)[0])
    assert figures[list(column)].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "column", [zoned(HOURS + pd.Timedelta(days=9)), HOURS.dt.time, SAME["decimals"][0], DAYS]
)
def test_labels_come_back_equal(column, tmp_path):
    labels, _ = split_by_key(column[:3])
    assert_array_equal(reopened(labels, tmp_path / "fits"), labels)


def test_older_files_and_pickles_hold_zoned_polars_dates_as_bare_utc(tmp_path):
    keys = pl.from_pandas(zoned(HOURS))
    bare = keys.to_numpy()[:3]
    reopened(bare, tmp_path / "fits")
    rewrite(tmp_path / "fits", **{"labels.kind": None})
    labels, _ = lcjax.load(tmp_path / "fits", with_labels=True)
    for asked in keys, HOURS.dt.tz_localize(None):
        assert find_labels(bare, asked).tolist() == [0, 1, 2, -1]
        assert found(labels, asked) == found(reopened(labels, tmp_path / "again"), asked)
        assert found(labels, asked) == [0, 1, 2, -1]
