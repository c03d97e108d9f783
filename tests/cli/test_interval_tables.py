"""Marks, late entry, ranges and buckets reach the library as the right intervals."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest

import lcjax
from lcjax.files.saved_fits import SavedFits, write_fits
from lcjax.tables import delimited
from tests.handmade import handmade

INF, NAN = np.inf, np.nan
BUCKETS = "--high le --weight n --cumulative"


@pytest.fixture
def read(run, monkeypatch):
    """Returns the arguments that `fit` gives the library, group after group, and its messages."""
    given = {}

    def fit_with(samples, *, weights, high, truncation, **options):
        columns = {"weights": weights, "high": high, "entry": truncation and truncation[0]}
        given.update(options, **{name: c and np.concatenate(c) for name, c in columns.items()})
        given["ends"] = np.column_stack([np.concatenate(c) for c in (samples, high or samples)])
        return handmade(range(len(samples)))

    def read(table, flags=""):
        done = run("fit", "-", *flags.split(), stdin=table)
        assert done.code == 0, done.err
        return given, done.err

    monkeypatch.setattr("lcjax.cli.commands.fit_with", fit_with)
    return read


def marked(*codes, name="s"):
    return f"t,{name}\n" + "".join(f"{i + 1},{code}\n" for i, code in enumerate(codes))


@pytest.mark.parametrize(
    ("codes", "flags"),
    [
        (["1", "0", "1.0"], "--event s"),
        (["TRUE", "false", "Yes"], "--event s"),
        (["Dead", "alive", "dead"], "--event s"),
        (["2", "1", "2.0"], "--event s=2"),
        (["F", "C", " f"], "--event S=f"),
        (["1", "2", "3"], "--event s=1,3"),
        (["0", "1", "no"], "--censored s"),
        (["F", "C", "F"], "--censored s=C"),
    ],
)
def test_each_coding_censors_the_second_row(read, codes, flags):
    given, said = read(marked(*codes), flags)
    assert given["ends"].tolist() == [[1, 1], [2, INF], [3, 3]]
    assert "1 above a limit" in said and "warning" not in said
    assert ("by column 's'" in said) == ("=" in flags)


@pytest.mark.parametrize(
    ("codes", "flags"),
    [
        (["0", "1", "0"], "--below s"),
        (["", "<", "NA"], "--below s"),
        (["J", "U", ""], "--below s=U"),
    ],
)
def test_a_non_detect_lies_below_its_value(read, codes, flags):
    assert read(marked(*codes), flags)[0]["ends"].tolist() == [[1, 1], [-INF, 2], [3, 3]]


@pytest.mark.parametrize("flags", ["--event e --below b", "--censored s=2 --below s=1"])
def test_one_table_can_be_censored_on_both_sides(read, flags):
    table = "t,e,b,s\n1,1,1,1\n2,1,0,0\n3,0,0,2\n"
    given, said = read(table, f"--value t {flags} --support 0 9")
    assert given["ends"].tolist() == [[-INF, 1], [2, 2], [3, INF]]
    assert "1 below a limit and 1 above a limit" in said and "--support" not in said


def test_a_name_may_hold_an_equals_sign(read):
    for flags in "--event dead(1=yes)", "--event dead(1=yes)=1":
        assert read(marked(1, 0, name="dead (1=yes)"), flags)[0]["high"].tolist() == [1, INF]


@pytest.mark.parametrize("code", ["NA", "9"])
def test_a_mark_called_missing_leaves_its_row_out(read, code):
    given, said = read(marked(2, code, 1), f"--event s=2 --missing {code}")
    np.testing.assert_array_equal(given["ends"], [[1, 1], [NAN, NAN], [3, INF]])
    assert "left out 1 row whose 's' is missing" in said


@pytest.mark.parametrize(
    ("flag", "name", "remedy"),
    [
        ("--censored", "status", "--event status"),
        ("--censored", "DEATH_EVENT", "--event DEATH_EVENT"),
        ("--censored", "isDead", "--event isDead"),
        ("--censored", "non_detect", "--below non_detect"),
        ("--censored", "BelowLOD", "--below BelowLOD"),
        ("--event", "censored", "--censored censored"),
        ("--event", "CNSR", "--censored CNSR"),
        ("--censored", "censoring_status", None),
        ("--censored", "ended", None),
        ("--event", "status", None),
    ],
)
def test_a_name_that_belies_its_flag_needs_a_code(run, read, flag, name, remedy):
    table = marked(1, 0, name=name)
    done = run("fit", "-", flag, name, stdin=table)
    assert done.code == bool(remedy) == (f"if so, pass {remedy};" in done.err)
    highs = read(table, f"{flag} {name}=1")[0]["high"].tolist()
    assert highs == ([1, INF] if flag == "--event" else [INF, 2])


def test_entry_is_the_low_end_of_a_window(read):
    given, said = read("in,t,s\n60,70,1\n,65,0\n80,75,1\n61,90,0\n", "--event s --entry in")
    np.testing.assert_array_equal(given["ends"], [[70, 70], [65, INF], [NAN, NAN], [90, INF]])
    assert given["entry"].tolist() == [60, -INF, 80, 61]
    assert "'in' is empty in 1 row" in said and "the first is in row 4" in said
    assert read("in,t\n1,2\n3,4\n", "--entry in")[0]["high"].tolist() == [2, 4]


@pytest.mark.parametrize(
    ("labels", "edges", "reading"),
    [
        ("<10|10-19|20 to 29|30+", [-INF, 9.5, 19.5, 29.5, INF], "10-19 is read as 9.5 to 19.5"),
        ("9 or less|10\u201319|over 19", [-INF, 9.5, 19.5, INF], "9.5 to 19.5"),
        ("<=9|10-19|\u226520", [-INF, 9.5, 19.5, INF], "9.5 to 19.5"),
        ("up to 9|10-19|at least 20", [-INF, 9.5, 19.5, INF], "9.5 to 19.5"),
        ("<25|25-29|30-35|>35", [-INF, 24.5, 29.5, 35.5, INF], "24.5 to 29.5"),
        ("1|2|3-5|6 and over", [0.5, 1.5, 2.5, 5.5, INF], "2.5 to 5.5"),
        ("1-1,9|2-2,9", [0.95, 1.95, 2.95], "0.95 to 1.95"),
        ("Under 10|10-20|20 - 30|30+", [-INF, 10, 20, 30, INF], "as written"),
        ("(0.5, 1.5]|(1.5,2.5]|[2.5, inf)", [0.5, 1.5, 2.5, INF], "as written"),
        ("-10--5|-5 to 0|0-<5", [-10, -5, 0, 5], "as written"),
        ("1 000-1 999|2 000+", [999.5, 1999.5, INF], "999.5 to 1999.5"),
    ],
)
def test_labels_are_bins_that_meet(read, labels, edges, reading):
    table = "mileage;n\n" + "".join(f"{label};7\n" for label in labels.split("|"))
    given, said = read(table, "--weight n")
    np.testing.assert_allclose(given["ends"], np.column_stack([edges[:-1], edges[1:]]))
    assert reading in said and "warning" not in said


@pytest.mark.parametrize("name", ["age", "Age group", "patientAge", "AGEGRP"])
@pytest.mark.parametrize("labels", ["<10|10-19|20-29|30+", "9 or less|10-19|20-29|>29"])
def test_ages_are_completed_years(read, name, labels):
    table = f"{name};n\n" + "".join(f"{label};7\n" for label in labels.split("|"))
    assert read(table, "--weight n")[0]["ends"].tolist() == [
        [-INF, 10],
        [10, 20],
        [20, 30],
        [30, INF],
    ]


def test_a_plus_among_exact_values_is_censoring(read):
    assert read("t\n6\n6+\n7\n")[0]["ends"].tolist() == [[6, 6], [6, INF], [7, 7]]


def test_buckets_are_differenced_within_groups_in_any_order(read):
    table = "g,le,n\na,+Inf,10\nb,1,5\na,0.5,2\nb,+Inf,5\na,1,7\n"
    given, said = read(table, f"{BUCKETS} --by g")
    assert given["ends"].tolist() == [[1, INF], [-INF, 0.5], [0.5, 1], [-INF, 1], [1, INF]]
    assert given["weights"].tolist() == [3, 2, 5, 5, 0]
    assert given["support"] == (0, INF) and "start at 0" in said and "warning" not in said


def test_a_lowest_bucket_up_to_zero_holds_zeros(read):
    given, said = read('le,n\n"0",4\n1,7\n+Inf,9\n', BUCKETS)
    assert given["ends"].tolist() == [[0, 0], [0, 1], [1, INF]] and "exactly 0" in said
    assert given["weights"].tolist() == [4, 3, 2] and given["support"] == (0, INF)


def test_a_count_that_slips_is_raised(read):
    given, said = read("le,n\n1,3000\n2,5000\n5,4999\n+Inf,5002\n", BUCKETS)
    assert given["weights"].tolist() == [3000, 2000, 0, 2]
    assert "falls from 5000 in row 3 to 4999 in row 4" in said


def test_two_spellings_of_a_bound_are_added(read):
    given, said = read("le,n\n0.5,6\n1,4\n1.0,5\n+Inf,12\n", BUCKETS)
    assert given["weights"].tolist() == [6, 3, 0, 3] and "their counts are added" in said


def test_buckets_may_be_negative_or_lack_the_last(read):
    given, said = read("le,n\n-1,2\n1,7\n", BUCKETS)
    assert given["support"] is None and "no +Inf bucket in 1 group" in said


@pytest.mark.parametrize("flags", ["--value to", "--low from --high to"])
@pytest.mark.parametrize(("last", "noted"), [(9, True), (8, False)])
def test_counts_that_only_rise_get_a_note(read, flags, last, noted):
    table = f"from,to,n\n0,1,2\n1,2,5\n2,3,8\n3,4,9\n4,+Inf,{last}\n"
    assert ("pass --cumulative" in read(table, f"{flags} --weight n")[1]) == noted


def test_weights_beside_many_open_ends_get_no_warning(read):
    assert "warning" not in read("t,s,n\n1,0,4\n2,0,5\n3,1,6\n", "--event s --weight n")[1]


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        ("g,t,s\na,1,0\nb,2,1\nc,4,1\nTotal,7,2\n", "--censored s"),
        ("g,t,s\na,1,0\nb,2,1\nc,4,1\nTotal,7,\n", "--event s"),
        ("t,n\n0-9,5\n10-19,3\n20+,1\nTotal,9\n", "--weight n"),
        ("a,b,n\n0,1,5\n1,2,3\n2,,1\nTotal,,9\n", "--low a --high b --weight n"),
    ],
)
def test_a_total_is_left_out(read, table, flags):
    given, said = read(table, flags)
    assert len(given["ends"]) == 3 and "left out row 5, which is the total" in said


def test_marks_and_totals_are_followed_across_batches(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 64)
    table = "g,t,s\n" + "a,1,C\n" * 300 + "a,2,F\nTotal,302,\n"
    given, said = read(table, "--event s=F")
    assert given["high"].tolist() == [INF] * 300 + [2] and "'C' (300 rows)" in said


def test_dropping_non_detects_gets_a_warning(read):
    assert "biases the fit" in read("t\n1\nND\n2\n", "--missing ND")[1]


def test_the_error_for_a_non_detect_does_not_offer_to_drop_it(run):
    done = run("fit", "-", stdin="t\n1\nND\n2\n")
    assert done.code == 1 and "row 3" in done.err
    assert "--below" in done.err and "--missing" not in done.err


@pytest.mark.parametrize(
    ("table", "flags", "code", "message"),
    [
        (marked(1, 2), "--event s", 1, "which of '1', '2' means the former, as in --event s=CODE"),
        (marked("F", "C"), "--event s", 1, "row 3 of column 's' holds 'C'"),
        (marked("F", "F"), "--event s", 1, "marks no event"),
        (marked(1, 2), "--event s=3", 1, "no row with a value holds '3'"),
        (marked(1, ""), "--event s", 1, "needs a code for each value"),
        (marked(1, 0), "--event s --censored s", 2, "opposite of --censored"),
        (marked(1, 0), "--event s --entry s", 1, "given twice"),
        ("t,s\n,1\n2,0\n", "--below s", 1, "row 2 is a non-detect by column 's', but has no value"),
        ("t,e,b\n1,0,1\n2,1,0\n", "--event e --below b", 1, "row 2 is marked as below its value"),
        ("in,t\n60,5\n70,8\n", "--entry in", 1, "must be on one clock"),
        ("in,t\n" + "1,5\n" * 20 + "6,5\n" * 2, "--entry in", 1, "must be on one clock"),
        ("le,n\n1,2\n2,5\n3,8\n4,9\n", "--value le --weight n", 1, "pass --cumulative"),
        ("x,cum_n\n1,2\n2,5\n3,8\n4,9\n", "--weight cum_n", 1, "pass --cumulative"),
        ("t\n10-19\n29-20\n", "", 1, "'29-20', which is not a number, nor a range"),
        ("t\n2024-01-05\n", "", 1, "which is not a number"),
        ("le,n\n1,5\n2,4\n", BUCKETS, 1, "falls from 5 in row 2 to 4 in row 3"),
        ("le,n\n1,5\n1,6\n", BUCKETS, 1, "pass --by"),
        ("le,n\n1-2,5\n", BUCKETS, 1, "upper bound alone"),
        ("le,n\n1,5\n", "--high le --cumulative", 2, "needs --high and --weight"),
        ("le,n\n1,5\n", "--high le --weight n", 2, "pass --cumulative"),
    ],
)
def test_bad_input_is_named(run, table, flags, code, message):
    done = run("fit", "-", *flags.split(), stdin=table)
    assert (done.code, done.out) == (code, "")
    assert message in done.err


@pytest.mark.parametrize(
    "flags",
    ["--value t --event e", "--value t --censored e=0", "--value t --below b", "--low t --high u"],
)
def test_score_passes_over_a_row_that_is_not_exact_and_a_total(run, flags):
    lcjax.save("fits.npz", handmade(0))
    Path("t.csv").write_text("g,t,u,e,b\na,1,1,1,0\nb,2,,0,1\nc,3,3,1,0\nTotal,6,4,2,1\n")
    done = run("score", "fits.npz", "t.csv", *flags.split())
    np.testing.assert_allclose(done.numbers("log_density"), np.log(0.5) - [1, NAN, 3, NAN])
    assert "no score for 1 value" in done.err


def test_score_keeps_values_with_their_rows_across_batches(run, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 64)
    lcjax.save("fits.npz", handmade(0))
    table = "t,u,e\n" + "".join(f"{i},{i / 2},{i % 2}\n\n" for i in range(50))
    done = run("score", "fits.npz", "-", "--value=t", "--value=u", "--event=e", stdin=table)
    exact = np.where(np.arange(50) % 2, np.arange(50), NAN)
    np.testing.assert_allclose(done.numbers("t_log_density"), np.log(0.5) - exact)
    np.testing.assert_allclose(done.numbers("u_log_density"), np.log(0.5) - exact / 2)


@pytest.mark.parametrize(
    ("fitted", "header", "flags", "expected"),
    [
        ("--event e", "t,e,b", "", [1, NAN, 3]),
        ("--event e", "u,e,b", "--value u", [1, NAN, 3]),
        ("--event e", "t,e,b", "--exact", [1, 2, 3]),
        ("--event e", "t,f,b", "", "no column 'e', .* --event, or pass --exact"),
        ("--event e", "t,f,b", "--value t", "no column 'e'"),
        ("--event e", "t,f,b", "--event f", [1, NAN, 3]),
        ("--event e", "t,status,b", "--censored status", "if so, pass --event status"),
        ("--event e --below b", "t,f,b", "--event f", [1, NAN, NAN]),
        ("--event e --below b", "t,e,c", "", "no column 'b', .* --below"),
        ("--event e --below b", "t,e,c", "--event e --exact", [1, NAN, 3]),
        ("--low t --high h", "t,e,b", "", "no column 'h', .* --low and --high"),
        ("--low t --high h", "u,e,b", "--value u", [1, 2, 3]),
    ],
)
def test_score_never_takes_censored_rows_for_exact(run, read, fitted, header, flags, expected):
    value = "" if "--low" in fitted else "--value t"
    read("t,e,b,h\n1,1,0,1\n2,0,0,\n3,1,1,4\n", f"{value} {fitted} --out fits.npz")
    done = run("score", "fits.npz", "-", *flags.split(), stdin=f"{header}\n1,1,0\n2,0,0\n3,1,1\n")
    if isinstance(expected, str):
        assert (done.code, done.out) == (1, "") and re.search(expected, done.err)
    else:
        np.testing.assert_allclose(done.numbers("log_density"), np.log(0.5) - expected, rtol=1e-6)


def test_censored_fits_that_name_no_column_need_to_be_told(run):
    censored = dataclasses.replace(handmade(0), shown_range=np.array([-8.0, 8.0]))
    lcjax.save("python.npz", censored)
    write_fits("bins.npz", SavedFits(censored, end_columns=()))
    done = run("score", "python.npz", "-", stdin="t\n1\n")
    assert (done.code, done.out) == (1, "") and "--exact" in done.err
    assert run("score", "python.npz", "-", "--exact", stdin="t\n1\n").code == 0
    assert run("score", "python.npz", "-", stdin="t\n1\n>2\n").code == 0
    assert run("score", "bins.npz", "-", stdin="t\n1\n").code == 0
