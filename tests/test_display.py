"""Results as a notebook shows them."""

import collections
import dataclasses
import datetime
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import lcjax
from lcjax.results.display import show_pairs_as_tables
from tests.handmade import handmade, rainfall


def cells(page):
    return [["".join(c.itertext()) for c in row] for row in ElementTree.XML(page).iter("tr")]


def notes(page):
    return [note.text for note in ElementTree.XML(page).iter("p")]


@pytest.fixture
def printers(monkeypatch):
    """The HTML printers of a stand-in for IPython, by type."""
    printers = {}

    def for_type(kind, printer=None):
        earlier = printers.get(kind)
        printers[kind] = printer or earlier
        return earlier

    formatters = {"text/html": SimpleNamespace(for_type=for_type)}
    shell = SimpleNamespace(display_formatter=SimpleNamespace(formatters=formatters))
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    return printers


@pytest.fixture
def show(printers):
    show_pairs_as_tables(lcjax.FitResult)
    return printers[tuple]


def test_a_row_for_each_fit_under_the_columns_of_the_summary():
    result = handmade([[1, np.nan]])
    assert cells(result._repr_html_()) == [
        ["", *result.summary()],
        ["0,\xa00", "100", "OK", "1.00", "1.41", "-1.30", "1.00", "3.30", "0.020", "0.010"],
        ["0,\xa01", "0", "NO_DATA", *[""] * 7],
    ]


def test_a_large_batch_is_summarised_at_its_ends_only(monkeypatch):
    summary, shapes = lcjax.FitResult.summary, []
    monkeypatch.setattr(
        lcjax.FitResult, "summary", lambda self: shapes.append(self.batch_shape) or summary(self)
    )
    page = handmade(np.arange(1000).reshape(10, 100))._repr_html_()
    rows = cells(page)[1:]
    assert [row[0] for row in rows[4:7]] == ["0,\xa04", "⋮", "9,\xa095"] and len(rows) == 11
    assert rows[-1][3] == "999.00" and shapes == [(10,)]
    assert "1000 OK" in notes(page)[0]


def test_a_lone_fit_an_empty_batch_and_choices():
    headings, row = cells(handmade(0, mixture=True)._repr_html_())
    assert (headings[0], headings[-1], row[-1]) == ("n", "components", "2")
    assert len(cells(handmade(np.zeros((2, 0)))._repr_html_())) == 1
    assert cells(rainfall([1, 20])._repr_html_())[1][-3:] == ["log", "1", "0.400"]


def test_the_warnings_are_those_of_the_repr():
    result = dataclasses.replace(handmade([1, 2]), outlier_share=np.array([0.3, 0]))
    overview, doubt = notes(result._repr_html_())
    assert "set aside" in doubt and repr(result) == f"FitResult({overview}; {doubt})"


def test_what_has_no_summary_is_left_to_the_repr(x32):
    result, pages = handmade([1, 2]), []
    abstract = jax.eval_shape(lambda traced: pages.append(traced._repr_html_()) or traced, result)
    far = dataclasses.replace(result.dist, loc=np.array([1e12, 0]))
    others = [jax.tree.map(change, result) for change in (np.shape, np.isnan, lambda _: None)]
    for other in abstract, dataclasses.replace(result, dist=far), *others:
        pages.append(other._repr_html_())
    assert pages == [None] * 6


def test_labels_stay_text(show):
    labels = ["007", "<script>alert(1)</script>", r"$a$ \(b\) &amp;", " a\n\ud800", "None", None]
    page = show((np.array(labels, object), handmade(range(6))))
    expected = ["label", *labels[:3], r" a\n\ud800", "None", "missing"]
    assert [row[0] for row in cells(page)] == expected
    tree = ElementTree.XML(page)
    assert [code.text for code in tree.iter("code")] == expected[:-1]
    assert tree.get("class") == "tex2jax_ignore mathjax_ignore"


def test_each_key_gets_a_column(show):
    keys = {
        "<b>": np.array(["2024-01-05", "2024-01-05T06:30"], "datetime64[ns]"),
        "day": np.array([datetime.date(2024, 2, 1), None]),
        "n": np.array([2**60 + 1, 7]),
        "code": np.array([b"01", b"\xff"]),
    }
    labels = np.rec.fromarrays(list(keys.values()), names=list(keys))
    assert [row[:5] for row in cells(show((labels, handmade([1, 2]))))] == [
        [*keys, "n"],
        ["2024-01-05", "2024-02-01", str(2**60 + 1), "01", "100"],
        ["2024-01-05 06:30", "missing", "7", r"\xff", "100"],
    ]


def test_a_loaded_pair_is_a_plain_tuple_that_shows_its_labels(show, tmp_path):
    result, path = handmade(range(12)), tmp_path / "fits.npz"
    lcjax.save(path, result, labels=[f"{i:03}" for i in range(12)])
    pair = lcjax.load(path, with_labels=True)
    assert type(pair) is tuple and cells(show(pair))[-1][:4] == ["011", "100", "OK", "11.00"]
    assert show((None, result)) == result._repr_html_()


def test_other_tuples_show_as_before(show, printers):
    class Fancy(collections.namedtuple("Fancy", "a b")):
        def _repr_html_(self):
            return "own"

    result = handmade([1, 2])
    for other in (), (1, 2), (result, result), (np.arange(3), result), (None, result, 1):
        assert show(other) is None
    assert show(Fancy(None, result)) == "own"
    printers[tuple] = lambda _: "earlier"
    show_pairs_as_tables(lcjax.FitResult)
    assert printers[tuple]((1, 2)) == "earlier"
