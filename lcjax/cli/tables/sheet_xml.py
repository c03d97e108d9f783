"""What fastexcel does not show of a workbook: where its sheets are, and which cells hold no value.

It passes errors and uncomputed formulas off as empty, and stops at a newer error such as #SPILL!.
So those cells are rewritten as text before it sees them.
"""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree

from lcjax.cli import limits
from lcjax.cli.tables.source import BLOCK_BYTES

UNCOMPUTED = "#UNCOMPUTED!"

_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_SUSPECT = re.compile(rb"""t=["']e["']|<(?:\w+:)?f[ />]""")
_CELL = re.compile(rb"<(?P<prefix>(?:\w+:)?)c(?P<tags>(?: [^>]*)?)(?<!/)>.*?</(?P=prefix)c>", re.S)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_VALUE = re.compile(rb"<(?:\w+:)?v(?: [^>]*)?(?<!/)>([^<]*)")
_RECALCULATES = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


def sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where in the archive each worksheet is."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {
        link.attrib["Id"]: link.attrib["Target"]
        for link in links
        if link.attrib["Type"].endswith("/worksheet")
    }
    parts = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if target := targets.get(link or ""):
            parts[sheet.attrib["name"]] = target[1:] if target[0] == "/" else f"xl/{target}"
    return parts


def check_size(archive: zipfile.ZipFile, part: str) -> None:
    with archive.open(part) as stream:
        corner = _DIMENSION.search(stream.read(BLOCK_BYTES))
    if corner:
        columns = sum((c - ord("A") + 1) * 26**i for i, c in enumerate(corner[1][::-1]))
        limits.check(
            columns * int(corner[2]),
            limits.MAX_SHEET_CELLS,
            f"cells in a sheet that reaches {(corner[1] + corner[2]).decode()}",
            "delete stray cells, or save it as CSV",
        )


def with_faults_as_text(archive: zipfile.ZipFile, parts: Iterable[str]) -> bytes | None:
    """The workbook with those cells rewritten, or None if it has no error and no formula."""
    suspects = {part for part in parts if any(map(_SUSPECT.search, _rows(archive, part)))}
    if not suspects:
        return None
    recalculates = bool(_RECALCULATES.search(archive.read("xl/workbook.xml")))
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as patched:
        for name in dict.fromkeys(archive.namelist()):
            if name not in suspects:
                patched.writestr(name, archive.read(name))
                continue
            # XlsxWriter stores 0 for every formula, and asks the spreadsheet to compute them.
            all_fake = recalculates and _formula_values(archive, name) <= {b"0", b""}
            with patched.open(name, "w", force_zip64=True) as stream:
                for xml in _rows(archive, name):
                    stream.write(_rewritten(xml, all_fake) if _SUSPECT.search(xml) else xml)
    return copy.getvalue()


def _rows(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """The XML in blocks that end with a row."""
    with archive.open(part) as stream:
        rest = b""
        while block := stream.read(BLOCK_BYTES):
            whole, end, rest = (rest + block).rpartition(b"row>")
            yield whole + end
        yield rest


def _formula_values(archive: zipfile.ZipFile, part: str) -> set[bytes]:
    """Up to three different values that formulas hold, which tells whether all are placeholders."""
    values = set()
    for xml in _rows(archive, part):
        for cell in _CELL.finditer(xml):
            if _FORMULA.search(cell[0]) and _kind(cell) != b"e":
                values.add(_value(cell))
                if len(values) > 2:
                    return values
    return values


def _rewritten(xml: bytes, all_fake: bool) -> bytes:
    def as_text(cell: re.Match[bytes]) -> bytes:
        kind, value = _kind(cell), _value(cell)
        # A formula whose result is text may well have given the empty string.
        lacks_value = kind not in (b"str", b"inlineStr") and (all_fake or not value)
        if kind != b"e" and not (lacks_value and _FORMULA.search(cell[0])):
            return cell[0]
        text = value if kind == b"e" and value else UNCOMPUTED.encode()
        parts = {b"p": cell["prefix"], b"tags": _TYPE.sub(b"", cell["tags"]), b"text": text}
        return b'<%(p)sc%(tags)s t="str"><%(p)sv>%(text)s</%(p)sv></%(p)sc>' % parts

    return _CELL.sub(as_text, xml)


def _kind(cell: re.Match[bytes]) -> bytes:
    return found[1] if (found := _TYPE.search(cell["tags"])) else b"n"


def _value(cell: re.Match[bytes]) -> bytes:
    return found[1] if (found := _VALUE.search(cell[0])) else b""
