import dataclasses
import datetime
import errno
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import lcjax
from lcjax.files.saved_fits import SavedFits, read_file, write_fits
from lcjax.tables.keys import split_by_key
from tests.handmade import handmade, rainfall, with_spike

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fits"


def rewrite(path, **changes):
    with np.load(path) as archive:
        entries = {**archive, **changes}
    with path.open("wb") as file:
        np.savez(file, **{name: entry for name, entry in entries.items() if entry is not None})


@pytest.mark.parametrize("centers", [3, [1, np.nan], [[1, 2, 3], [4, 5, 6]], []])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("mixture", [False, True])
@pytest.mark.parametrize("screened", [False, True])
def test_round_trip_is_exact(path, centers, discrete, mixture, screened):
    result = handmade(centers, discrete=discrete, mixture=mixture)
    result = with_spike(result, 0.5) if screened else result
    lcjax.save(path, result)
    labels, loaded = lcjax.load(path, with_labels=True)
    assert labels is None
    assert list(path.parent.iterdir()) == [path]
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    for found, expected in zip(jax.tree.leaves(loaded), jax.tree.leaves(result), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["007", "東京"]),
        np.array(["", "NA"], object),
        np.array(["a", "b"], np.dtypes.StringDType()),
        np.array([2**60, 2**60 + 1]),
        np.array(["2024-01-01", "2024-02-01"], "datetime64[D]"),
        np.array([datetime.date(2024, 1, 1), datetime.date(2024, 2, 1)]),
        np.rec.fromarrays([np.array(["a", "b"], object), [1, 2]], names=["a/b c", "month"]),
    ],
)
def test_labels_round_trip(path, labels):
    lcjax.save(path, handmade([1, 2]), labels=labels)
    loaded, _ = lcjax.load(path, with_labels=True)
    assert loaded.tolist() == labels.tolist()
    assert type(loaded) is type(labels)
    assert loaded.dtype.names == labels.dtype.names


def test_what_cannot_be_saved_is_refused(path):
    result = handmade([1, 2])
    with pytest.raises(TypeError, match="needs a FitResult"):
        lcjax.save(path, result.dist)
    with pytest.raises(ValueError, match="labels has shape"):
        lcjax.save(path, result, labels=["a"])
    for labels in (["a", 1], ["a", {}]):
        with pytest.raises(TypeError, match="use one type for all"):
            lcjax.save(path, result, labels=labels)
    with pytest.raises(FileNotFoundError, match="fits/inner"):
        lcjax.save(path / "inner", result)
    assert not list(path.parent.iterdir())


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    lcjax.save(path, handmade(1))

    def fill_the_disk(file, **entries):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        lcjax.save(path, handmade(2))
    assert lcjax.load(path).dist.loc == 1
    assert list(path.parent.iterdir()) == [path]


def test_saving_keeps_links_and_permissions(path):
    path.touch(mode=0o600)
    (link := path.with_name("link")).symlink_to(path)
    lcjax.save(link, handmade(2))
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert lcjax.load(path).dist.loc == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": None}, "not a file of lcjax fits"),
        ({"format_version": 5, "status": None}, "version 5.*upgrade"),
        ({"dist.scale": None}, "no entry 'dist.scale'"),
        ({"dist.offsets": np.zeros((2, 5))}, "damaged: dist.log_heights has shape"),
        ({"misfit": np.array(["a", "b"])}, "damaged: misfit"),
        ({"status": np.array([0, 99])}, "unknown status"),
        ({"family": "other"}, "family"),
        ({"screening.count": None}, "no entry 'screening.count'"),
        ({"screening.levels": np.zeros((2, 2))}, "edges and levels do not add up"),
        ({"dist.loc": np.array([1, np.nan])}, "dist.loc holds NaN"),
        ({"dist.log_heights": np.full((2, 3), np.inf)}, "dist.log_heights is not finite"),
        ({"dist.scale": np.array([1.0, -1])}, "dist.scale is not positive"),
        ({"dist.left_rate": np.zeros(2)}, "dist.left_rate is not positive"),
        ({"dist.offsets": np.tile([0.0, 2, 1], (2, 1))}, "dist.offsets is not in order"),
        ({"kept_range": np.tile([9.0, 1], (2, 1))}, "kept_range is not in order"),
        ({"screening.levels": np.full((2, 3), 2.0)}, "levels is not from 0 to 1"),
        ({"n": np.array([5, -5])}, "n is not 0 or more"),
        ({"labels": np.array([1, 2]), "labels.kind": "zoned dates"}, "cannot hold zoned dates"),
        ({"labels": np.array(["a", "1"]), "labels.kind": "numbers"}, "damaged"),
        ({"labels": np.array([1])}, "labels do not match"),
        ({"labels": np.array([{}, {}])}, "allow_pickle=False"),
    ],
)
def test_wrong_content_is_refused(path, changes, message):
    lcjax.save(path, with_spike(handmade([1, 2]), 0.5))
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=message):
        lcjax.load(path)


def test_the_weights_of_a_mixture_must_add_up(path):
    lcjax.save(path, handmade(1, mixture=True))
    rewrite(path, **{"mixture.weights": np.array([0.7, 0.7, 0])})
    with pytest.raises(ValueError, match="weights is not 1 in all"):
        lcjax.load(path)


def test_unknown_entries_and_big_endian_files_open(path):
    result = with_spike(handmade([1, 2]), 0.5)
    lcjax.save(path, result, labels=["a", "b"])
    with np.load(path) as archive:
        swapped = {name: a.astype(a.dtype.newbyteorder(">")) for name, a in archive.items()}
    rewrite(path, **swapped, notes=np.array([{}]), **{"dist.later": np.array([None])})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("README.txt", "not an array")
    labels, loaded = lcjax.load(path, with_labels=True)
    assert labels.tolist() == ["a", "b"]
    jax.tree.map(np.testing.assert_array_equal, loaded, result)


def test_damaged_bytes_never_give_other_numbers(path):
    result = handmade([1, 2], mixture=True)
    lcjax.save(path, result, labels=["a", "b"])
    whole = path.read_bytes()
    for content in (b"", b"a,b\n1,2\n", *(whole[:end] for end in range(2, len(whole), 397))):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"empty|not a file of lcjax|cut off"):
            lcjax.load(path)
    for position in range(0, len(whole), 23):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            labels, loaded = lcjax.load(path, with_labels=True)
        except ValueError:
            continue
        assert labels.tolist() == ["a", "b"]
        jax.tree.map(np.testing.assert_array_equal, loaded, result)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("mixture", [False, True])
def test_float64_files_open_without_x64_only_if_float32_holds_them(path, discrete, mixture):
    def save(center):
        with jax.enable_x64(True):
            lcjax.save(path, handmade([center, np.nan], discrete=discrete, mixture=mixture))

    with jax.enable_x64(False):
        save(300)
        assert lcjax.load(path).kept_range[0, 0] == 292
        for center in (1e300, 1_700_000_001):
            save(center)
            with pytest.raises(ValueError, match="jax_enable_x64"):
                lcjax.load(path)
    with jax.enable_x64(True):
        assert lcjax.load(path).kept_range[0, 0] == 1_699_999_993


@pytest.mark.parametrize(
    ("entry", "change", "message"),
    [
        ("model.scale", lambda _: None, "no entry 'model.scale'"),
        ("model.scale", np.negative, "scale is not positive"),
        ("model.step", np.zeros_like, "step is not positive"),
        ("model.level.coefficients", lambda x: x[:3], "model.level.coefficients has shape"),
        ("model.level.coefficients", lambda x: x + np.inf, "coefficients is not finite"),
        ("model.level.absorbed_variances", np.negative, "variances is not 0 or more"),
        ("model.log_spread.dense_covariance", np.negative, "not a covariance matrix"),
        ("model.level.other_cells", lambda x: x + 1, "damaged.*index"),
        ("model.level.other_cells", lambda x: x - 1, "damaged.*index"),
        ("model.labels.0", lambda x: x[:1], "damaged"),
        ("model.labels.0", lambda x: np.append(x[1], x[1:]), "labels of 'shop' repeat"),
        ("model.by", lambda x: x[[0, 0]], "names a column twice"),
        ("model.covariate.0.knots", np.flip, "knots is not in order"),
        ("model.covariate.0.ranks", lambda x: 2 * x, "ranks is not between 0 and 1"),
        ("model.limits", lambda x: x * np.nan, "holds NaN"),
        ("model.limits", np.flip, "limits is not in order"),
        ("model.transform", lambda _: "cube", "unknown transform"),
        ("model.warp.slopes", np.zeros_like, "slopes is not positive"),
        ("model.warp.z", np.zeros_like, "does not increase"),
        ("model.warp.bounds", np.flip, "within its bounds"),
        ("status", np.ones_like, "error law has failed"),
        ("dist.scale", np.negative, "dist.scale is not positive"),
    ],
)
def test_a_damaged_model_is_refused(path, entry, change, message):
    path.write_bytes((FIXTURES / "41e8967/model.npz").read_bytes())
    with np.load(path) as entries:
        changed = change(entries[entry])
    rewrite(path, **{entry: changed})
    with pytest.raises(ValueError, match=message):
        lcjax.load(path)


def test_an_unknown_transform_is_refused(path):
    lcjax.save(path, rainfall(1))
    rewrite(path, **{"transform.kind": np.array([7.0])})
    with pytest.raises(ValueError, match="unknown transform"):
        lcjax.load(path)


def test_later_entries_open_in_a_file_that_says_version_1(path):
    fits = handmade([1, 2, np.nan])
    overflowed = dataclasses.replace(fits, status=np.array([0, 0, lcjax.Status.NOT_FINITE]))
    ended = SavedFits(fits, end_columns=("event=dead",))
    for saved in SavedFits(fits, [0, 1, None]), SavedFits(overflowed), ended:
        write_fits(path, saved)
        rewrite(path, format_version=1)
        result, labels, *columns = read_file(path)
        assert result.status.tolist() == saved.result.status.tolist()
        assert (labels if labels is None else labels.tolist(), *columns) == saved[1:]


def test_a_float64_transform_opens_without_x64_only_if_float32_holds_it(path, x32):
    for median in 20, 1e30:
        with jax.enable_x64(True):
            lcjax.save(path.with_name(str(median)), rainfall(median))
    assert lcjax.load(path.with_name("20")).dist.icdf(0.7) == pytest.approx(20)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        lcjax.load(path.with_name("1e+30"))


@pytest.mark.slow
def test_files_without_a_screening_judge_by_the_kept_range_and_n():
    for name in ("3c94455/plain.npz", "3c94455/integer.npz"):
        result = lcjax.load(FIXTURES / name)
        low, high = np.moveaxis(result.kept_range, -1, 0)
        x = np.stack([low - 1, low, high, high + 1])
        expected = np.multiply.outer([1, 0, 0, 1], 1 + 0 * low)
        np.testing.assert_array_equal(result.outlier_probability(x), expected)
        last = high + int(result.dist.discrete)
        np.testing.assert_allclose(
            result.tail_probability(last), 0 * low + 2 / (result.n + 1), 1e-4
        )


def test_a_bound_too_far_for_float32_does_not_stop_a_load(path, x32):
    lcjax.save(path, with_spike(handmade(0), 0.5))
    rewrite(path, **{"screening.support": np.array([-20, 1e300])})
    np.testing.assert_array_equal(lcjax.load(path).screening.support, [-20, np.inf])


@pytest.mark.parametrize(
    "keys", [["a", None], [2**60 + 1, None], (["a", None], [1, 2]), (["a", "b"], [None, None])]
)
def test_the_labels_of_missing_keys_round_trip(path, keys):
    labels, _ = split_by_key(keys)
    lcjax.save(path, handmade([1, 2]), labels=labels)
    loaded, _ = lcjax.load(path, with_labels=True)
    assert loaded.tolist() == labels.tolist() and "None" in repr(loaded.tolist())
