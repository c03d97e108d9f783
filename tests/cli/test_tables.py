"""Tables as people save them give the clean table's numbers, or a message with the cause."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from lcjax.cli.observations import read_observations
from lcjax.cli.options import Fit
from lcjax.tables import delimited, limits
from lcjax.tables.files import open_table
from lcjax.tables.messages import InputError
from lcjax.tables.options import ReadOptions
from lcjax.tables.table import ROW, as_text

CLEAN = "site,air_time\nZürich,1234.5\n007,-2.25\nNA,\nZürich,4\n007,0.5\n"
VALUES = [1234.5, -2.25, np.nan, 4, 0.5]
SITES = ["Zürich", "007", "NA", "Zürich", "007"]
BY_SITE = {"007": [-2.25, 0.5], "NA": [np.nan], "Zürich": [1234.5, 4]}
TEXT_RESULT = b'"A2" t="str"><f>""</f><v>'  # a formula that gave the empty string
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, value=None, by=(), weight=None, **options):
        path = tmp_path / "table [1].dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = ReadOptions(**options, wanted=[*filter(None, [value, weight]), *by])
        with open_table(str(path), options) as table:
            flags = Fit(file=str(path), value=value and [value], by=by, weight=weight)
            return read_observations(table, flags)

    return read


def by_label(data):
    return dict(zip(data.labels["0"], map(list, data.values), strict=True))


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name, text in members.items():
                archive.writestr(name, text)

    return written(write)


def xlsx(corner=(0, 0), **sheets):
    def write(file):
        with xlsxwriter.Workbook(file, {"default_date_format": "yyyy-mm-dd"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for i, row in enumerate(rows, corner[0]):
                    for j, cell in enumerate(row, corner[1]):
                        if str(cell).startswith("#"):
                            sheet.write_formula(i, j, "=1/0", None, cell)
                        else:
                            sheet.write(i, j, cell)

    return written(write)


def edited(archive, old, new):
    with zipfile.ZipFile(io.BytesIO(archive)) as source:
        return zipped(**{name: source.read(name).replace(old, new) for name in source.namelist()})


def as_deflate64(archive):
    method = archive.index(b"PK\x01\x02") + 10
    return archive[:method] + b"\x09" + archive[method + 1 :]


def npy(array):
    return written(lambda file: np.save(file, array))


ROWS = [("site", "air_time"), *zip(SITES, [1234.5, -2.25, None, 4, 0.5], strict=True)]
PARQUET = written(pl.DataFrame({"site": SITES, "air_time": VALUES}).write_parquet)
SAME_TABLE = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "utf-32 unmarked": CLEAN.encode("utf-32-le"),
    "padded with a zero": CLEAN.replace("007,-", "007\0,-"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "exponent": CLEAN.replace("1234.5", "1.2345E+03"),
    "title": "Air times, 2013, all sites\n\n" + CLEAN,
    "padded title": "Air times;\n;\n" + EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "empty rows": "\n" + CLEAN.replace("\n007", "\n\n  \n,\n007") + ",\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "names as words": CLEAN.replace("site,air_time", " SITE ,Air Time"),
    "padded and quoted": CLEAN.replace(",", ', "').replace("\n", '"\n'),
    "NA": CLEAN.replace("NA,", "NA,NA"),
    "N/A": CLEAN.replace("NA,", "NA, n/a"),
    "short row": CLEAN.replace("NA,", "NA"),
    "separate accent": CLEAN.replace("ü", "u\u0308", 1),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "parquet": PARQUET,
    "npy": npy(
        np.array(list(zip(SITES, VALUES, strict=True)), [("site", "U6"), ("air_time", ">f4")])
    ),
    "xlsx": xlsx(data=ROWS),
    "xlsx with notes": xlsx((2, 1), notes=[["Read me"]], data=[["Title"], [], *ROWS]),
}


@pytest.mark.parametrize("value", ["air_time", None])
@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_table(read, form, value):
    data = read(SAME_TABLE[form], value, ["site"])
    np.testing.assert_equal(by_label(data), BY_SITE)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1.5\n2.5\n3\n", {}, [1.5, 2.5, 3]),
        ("# Exported today\n# by Ann\nx\n1.5\n2\n", {}, [1.5, 2]),
        ("# x,y\n1.5,2\n", {"value": "x"}, [1.5]),
        ("g,x\nx^2,1\nb,2\n", {}, [1, 2]),
        ("NA\n2.5\n3\n", {}, [2.5, 3]),
        ("x\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("1,5\n2\n3,25\n", {}, [1.5, 2, 3.25]),
        ("1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", {"delimiter": ",", "value": "2"}, [5, 25]),
        ("1,5\n2,25\n", {"by": ["1"], "value": "column_2"}, [5, 25]),
        ("a,1.5\nb,2\n", {}, [1.5, 2]),
        ("Title\n\na;1,5\nb;2\n", {}, [1.5, 2]),
        ("Title\n\ng,x\na,1.5\nb,2\n", {}, [1.5, 2]),
        ("By,Ann\nOn,Monday\n\ng,x\na,1.5\nb,2\n", {}, [1.5, 2]),
        ("Rows,2\n\ng,x\na,1.5\nb,2\n", {"value": "x"}, [1.5, 2]),
        (",x\n0,1.5\n1,2\n", {"value": "2"}, [1.5, 2]),
        ("g,2023,2024\na,1,2\nb,3,4\n", {"value": "2024"}, [2, 4]),
        ("0\n1.5\n2.5\n3.5\n4.5\n5.5\n", {"header_row": 1}, [1.5, 2.5, 3.5, 4.5, 5.5]),
        ("a  1.5\nb  2\n", {"delimiter": "space"}, [1.5, 2]),
        ('# note\n g   x\n"a b" 1.5 \n c  2\n', {}, [1.5, 2]),
        ("g x\na 1,5\nb 2,25\n", {}, [1.5, 2.25]),
        ("x y\n1 234\n5 678\n", {"value": "y"}, [234, 678]),
        ("air time\n1 234\n5 678\n", {}, [1234, 5678]),
        (edited(xlsx(a=[["x", "y"], [1, "#REF!"], [2]]), b"#REF!", b"#SPILL!"), {}, [1, 2]),
        (edited(xlsx(a=[["x"], ["=1+2"], [2]]), b"f><v>0", b"f><v>3"), {}, [3, 2]),
        (edited(xlsx(a=[["x"], ["=1+2"], [2]]), b'"A2"><f>1+2</f><v>0', TEXT_RESULT), {}, [2]),
        (edited(xlsx(a=[["x"], ["=1-1"], [2]]), b' fullCalcOnLoad="1"', b""), {}, [0, 2]),
        (edited(xlsx(a=[["x"], [1], [2]]), b'ref="A1:A3"', b'ref="A1"'), {}, [1, 2]),
        (xlsx((3, 2), a=[["x", "y"], [1, 3], [], [2, 4]]), {"value": "2"}, [3, 4]),
        ("x\n1.234\n2.500\n", {}, [1.234, 2.5]),
        ("g,x\na,1.234\nb,987\n", {}, [1.234, 987]),
        ('g,x\na,"1,234"\nb,987\n', {}, [1234, 987]),
        ('g,x\na,"1,234"\nb,"1,234,567"\nc,"12,34,567"\n', {}, [1234, 1234567, 1234567]),
        ("g;x\na;1,234\nb;0,500\n", {}, [1.234, 0.5]),
        ("y;x\n1,5;1.234\n2,5;987\n", {"value": "x"}, [1234, 987]),
        ("g;x\na;1.234\nb;987\n", {"decimal": ","}, [1234, 987]),
        ("g;x\na;1.234\nb;987\n", {"decimal": "."}, [1.234, 987]),
        ("x\n1\n-999.0\n?\n-inf\n2\n", {"missing": ["-999", "?"]}, [1, -np.inf, 2]),
        ("g,x\na,1\nb,2\nc,4\nTotal,7\n", {}, [1, 2, 4]),
        ("g,x\na,1\nb,2\nc,4\nd,7\n", {}, [1, 2, 4, 7]),
        ('g,x\n5" pipe,1\n"two\nlines",2\n', {}, [1, 2]),
        ("g,x\nТюмень,1\nОмск,2\n".encode("cp1251"), {"encoding": "cp1251"}, [1, 2]),  # noqa: RUF001
        (npy(np.array([1, 2], np.float16)), {}, [1, 2]),
        (npy(np.array([[1, 2], [3, 4]])), {"value": "2"}, [2, 4]),
        (
            xlsx(a=[["x"], [1 / 3], [1e-12], [-1e22], [-4]]),
            {},
            [0.3333333333333333, 1e-12, -1e22, -4],
        ),
        (xlsx(a=[["x"], [1.234], ["2,5"], ["1.234"], ["#N/A"]]), {}, [1.234, 2.5, 1234]),
        (xlsx(a=[["x"], [1]], b=[["x"], [2]]), {"sheet": "B"}, [2]),
    ],
    ids=lambda item: None if isinstance(item, str) else "",
)
def test_values(read, content, options, expected):
    values = np.concatenate(read(content, **options).values)
    assert values[~np.isnan(values)].tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            "g;x\na;1.234\nb;987\n",
            {},
            r"'1.234' in row 2 .* '\.' for 1.234 or --decimal ',' for 1234",
        ),
        ("g;x\na;1,234\nb;2,500\n", {}, "two ways; pass --decimal"),
        ('g,x\na,"1,234"\nb,"2,500"\n', {}, "two ways; pass --decimal"),
        ("x\n1.234\n987\n", {}, "two ways; pass --decimal"),
        ("part;x\n1.2;1,234\n1.3;2,500\n", {"value": "x"}, "two ways; pass --decimal"),
        ("g;x\na;1.5\nb;2.5\nc;3,5\n", {}, "row 4 .*'3,5'.* decimal point"),
        ("1,5\n2,25\n", {}, "one number or two columns; pass --delimiter"),
        ("g,2023,2024\n" + "a,1,2\n" * 6, {"value": "2"}, "--header-row 1 or --no-header"),
        (",0,1\n" + "".join(f"{i},1.5,2.5\n" for i in range(6)), {"value": "2"}, "--no-header"),
        (",2023,2024\n0,7,8\n" + "1,7.5,8\n" * 5, {"value": "2"}, "--no-header"),
        ("0\n1.5\n2.5\n3.5\n4.5\n5.5\n", {}, "--header-row 1 or --no-header"),
        ("Title\n\ng,x\na,1\n\nb,12 kg\nc,2\nd,?\ne,3\n", {}, r"row 6 .*'12 kg'.*row 8 '\?'"),
        ("g,x\na,about 5\nb,1\nc,2\n", {}, "row 2 of column 'x' holds 'about 5'"),
        ("g,x\na,1 kg\nb,2 kg\n", {}, "row 2 of column 'x' holds '1 kg'"),
        ("Group,Values\ng,x\na,1\nb,2\n", {}, "pass --header-row 2"),
        ("g,x\nOslo,1\nRome,2\n", {"by": ["Oslo"]}, "no column 'Oslo'"),
        ("g,x\nOslo,5\nRome,2\n", {"value": "5"}, "no column '5'"),
        ("x\n1\n1_000\n2\n", {}, "row 3 .*not a number"),
        ("g,x\na,1\nb,1,234.5\nc,2\n", {}, "row 3 has 3 cells"),
        ("g,x\na,1,5\nb,2,5\n", {"value": "x"}, "row 2 has 3 cells"),
        ('g,x\na,1\n"b,2\nc,3\n', {"value": "x"}, "row 3 has a quote that is not closed"),
        (CLEAN, {"value": "air_tim"}, "did you mean 'air_time'.*columns are 'site', 'air_time'"),
        ("x,y\n1,2\n", {}, "choose one of 'x', 'y' with --value"),
        ("x,x\n1,2\n", {"value": "x"}, "--value 1 or --value 2"),
        ("g,h\na,b\n", {}, "no column is left that holds numbers"),
        (CLEAN, {"value": "site", "by": ["site"]}, "given twice"),
        ("x,w\n1,2\n2,\n", {"weight": "w"}, "weight in row 3 .* missing"),
        ("x,w\n1,2\n2,-1\n", {"weight": "w"}, "weight in row 3 .* -1"),
        ("", {}, "empty"),
        ("g,x\n", {"value": "x"}, "no rows"),
        ("g,x\nТюмень,1\n".encode("cp1251"), {}, "not valid utf-8.*--encoding"),  # noqa: RUF001
        ("g,x\n東京,1\n".encode("cp932"), {}, "--encoding"),
        ("g,x\nWrocław,1\n".encode("cp1250"), {}, "--encoding"),
        ("g,x\nİzmir,1\n".encode("cp1254"), {}, r"near .*\\xddzmir.*code page.*--encoding"),
        (CLEAN.encode("cp1252"), {}, "--encoding"),
        (CLEAN.encode() + b"a,1\n" * 9000 + b"caf\xe9,1\n", {}, r"near .*caf\\xe9"),
        ("\u0433,x\na,1\n".encode("utf-16-le"), {}, "--encoding utf-16-le"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"encoding": "hex"}, "no known encoding"),
        (b"\1\2\0\0\n" * 9, {}, "no table that lcjax reads"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "cut off"),
        (PARQUET[:-20], {}, "cut off"),
        (xlsx(a=ROWS)[:-200], {}, "cut off"),
        (npy(np.arange(100))[:-8], {}, "cut off"),
        (npy(np.array([{}])), {}, "Python objects"),
        (npy(np.zeros((2, 2, 2))), {}, "no table"),
        (zipped(a=CLEAN, b=CLEAN), {}, "holds 'a', 'b'"),
        (xlsx((1, 2), a=[["x"], [1], ["#DIV/0!"], [2]]), {}, "row 4 .*'#DIV/0!'"),
        (xlsx(a=[["x"], [1], [True], [2]]), {}, "row 3 .*not a number"),
        (xlsx(a=ROWS, b=ROWS), {}, "'a', 'b' each hold a table; choose one with --sheet"),
        (xlsx((1_000_000, 16_000), a=ROWS), {}, "empty up to row 200"),
        (xlsx(a=[]), {}, "empty"),
        (xlsx(a=[["x"], [1], ["=1+2"], [2]]), {}, "row 3 .*'#UNCOMPUTED!'"),
        (
            edited(xlsx(a=[["x"], [1], ["=1+2"], [2]]), b"f><v>0</v>", b"f><v/>"),
            {},
            "row 3 .*UNCOMP",
        ),
        (xlsx(a=[["g", "x"], ["=1+2", 1], ["=2+2", 2]]), {"by": ["g"]}, "'g' has formulas"),
        (as_deflate64(zipped(table=CLEAN)), {}, "Deflate64"),
        ("x y\n1 0.5 3\n2 0.7 4\n", {"value": "x"}, "--delimiter space"),
        ("x y\n1 0.5 3\n2 0.7 4\n", {}, "--delimiter space"),
    ],
    ids=lambda item: None if isinstance(item, str) else "",
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "by", "said"),
    [
        ("Report\ng,x\na,1\n", ["g"], "1 row above the table"),
        ("1.5\n2.5\n", [], "row 1 is read as data"),
        ('g,x\na,"1,234"\nb,987\n', [], "is read as 1234"),
        ("g,x\na,1\nb,2\nTotal,3\n", [], "left out row 4"),
        ("g,x\na,1\nb\nc,2\n", [], "row 3 has only 1 of 2 cells"),
        ("g x\na 1\nb 2\n", [], "spaces are read as separating"),
        (xlsx(a=[["g", "x"], ["=1+2", 1]]), [], "1 formula with no stored value"),
        ("g,x\nOslo,1\noslo,2\n", ["g"], "are separate groups"),
    ],
    ids=lambda item: None if isinstance(item, str) else "",
)
def test_each_inference_is_announced_once(read, capsys, content, by, said):
    read(content, by=by)
    assert capsys.readouterr().err.count(said) == 1


def test_a_named_code_page_is_read(read):
    data = read("g,x\nİzmir,1\n".encode("cp1254"), by=["g"], encoding="cp1254")
    assert by_label(data) == {"İzmir": [1]}


def test_the_limit_on_bytes_holds_after_decompression(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="too many bytes"):
        read(gzip.compress(b"x\n" + b"1\n" * 1000))


def test_the_limit_on_a_sheet_counts_the_cells_before_a_far_one(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SHEET_CELLS", 1000)
    with pytest.raises(InputError, match="too many cells"):
        read(xlsx((0, 500), a=ROWS))


def test_a_clean_table_is_read_without_comment(read, capsys):
    read(CLEAN, by=["site"])
    assert capsys.readouterr().err == ""


def test_groups_sort_numbers_by_size_and_keep_their_spelling(read):
    data = read("g,x\n10,1\nb,2\n9,3\n09,4\n,5\n10,6\n", "x", ["g"])
    assert data.labels["0"].to_list() == ["09", "9", "10", "", "b"]
    assert list(map(list, data.values)) == [[4], [3], [1, 6], [5], [2]]


def test_typed_labels_read_as_they_would_be_typed(read):
    row = [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 1, 2, 3, 4, 5), 7.0, 1.5]
    parquet = written(pl.DataFrame([row], list("abcx"), orient="row").write_parquet)
    for content in (parquet, xlsx(sheet=[list("abcx"), row])):
        labels = read(content, "x", ["a", "b", "c"]).labels
        assert labels.rows() == [("2024-01-02", "2024-01-02 03:04:05", "7")]


def test_a_time_of_day_has_no_date(read):
    rows = [["at", "x"], [datetime.time(0, 0), 1], [datetime.time(12, 30), 2]]
    assert read(xlsx(a=rows), "x", ["at"]).labels["0"].to_list() == ["00:00:00", "12:30:00"]


@pytest.mark.parametrize("block", [7, 64, 4096])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_blocks_never_change_cells_or_row_numbers(tmp_path, monkeypatch, block, quoting):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", block)
    rng = np.random.default_rng(0)
    cells = ["a", "", " b ", "東京", "1,5", 'say "hi"', '"', "two\nlines", "#", "007"]
    rows = [rng.choice(cells, 3).tolist() if rng.random() < 0.9 else [] for _ in range(150)]
    with open(path := tmp_path / "table.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=quoting).writerows([["a", "b", "c"], *rows])
    with open_table(str(path), ReadOptions(delimiter=",", header_row=1)) as table:
        batches = [[batch[ROW], *map(as_text, batch.drop(ROW))] for batch in table.batches([2, 0])]
    found = [row for batch in batches for row in zip(*batch, strict=True)]
    assert found == [(i, row[0], row[2]) for i, row in enumerate(rows, 2) if "".join(row)]


def test_evidence_and_faults_in_late_batches(read, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 256)
    monkeypatch.setattr("lcjax.tables.table._BATCH_CELLS", 2)
    start = "g;x\n" + "b;1.234\n" * 300
    data = read(start + "a;2,5\n", by=["g"])
    assert list(map(list, data.values)) == [[2.5], [1234] * 300]
    with pytest.raises(InputError, match="row 303 "):
        read(start + "a;2,5\na;oops\n")
    with pytest.raises(InputError, match="row 202 "):
        read(xlsx(a=[["x"], *[[1]] * 200, ["#REF!"], [2]]))
    np.testing.assert_equal(by_label(read(PARQUET, by=["site"])), BY_SITE)


@pytest.mark.parametrize(
    ("limit", "what"),
    [
        ("MAX_BYTES", "bytes"),
        ("MAX_ROWS", "rows"),
        ("MAX_COLUMNS", "columns"),
        ("MAX_GROUPS", "groups"),
        ("MAX_LINE_CHARACTERS", "characters in a line"),
        ("MAX_LABEL_CHARACTERS", "characters in a label"),
    ],
)
def test_limits(read, monkeypatch, limit, what):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match=f"too many {what}: the limit is 1;"):
        read(CLEAN, by=["site"])
