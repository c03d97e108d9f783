"""How people spell numbers, ranges, missing values, formulas and column names."""

import re
import unicodedata

import polars as pl

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n"})
# What laboratories write for a value under the detection limit.
NON_DETECTS = frozenset(
    {"nd", "n.d.", "n.d", "n/d", "bdl", "bql", "blq", "bloq", "lod", "not detected", "undetected"}
    | {f"non{gap}detect" for gap in ("", "-", " ")}
    | {f"<{gap}{limit}" for gap in ("", " ") for limit in ("dl", "mdl", "rl", "lod", "loq", "lloq")}
)
TOTAL = re.compile(r"\s*(grand )?(totals?|totale?|totaal|sum|summe|suma|gesamt)\W*", re.I)
# Stands for a workbook's formula that has no stored value.
UNCOMPUTED = "#UNCOMPUTED!"

MINUS = "\u2212"
_SPACERS = " \u00a0\u2009\u202f'\u2019"
GROUP_MARKS = {".": "," + _SPACERS, ",": "." + _SPACERS}


def _number_pattern(decimal: str) -> str:
    group = f"[{GROUP_MARKS[decimal]}]"
    thousands = f"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    lakhs = f"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    whole = f"(?:[0-9]+|{thousands}|{lakhs})" if decimal == "." else f"(?:[0-9]+|{thousands})"
    finite = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    return f"^[+{MINUS}-]?(?:{finite}|(?i:inf|infinity))$"


# By decimal mark. Both Python and Polars read these patterns.
NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_ANY_NUMBER = "|".join(NUMBER.values())
# What stands before a limit, as in <0.006.
_LIMIT = "^(?:[<>]=?|[\u2264\u2265]) *"

_END = rf"[+{MINUS}-]?(?:[0-9.,][0-9.{GROUP_MARKS['.']}]*?(?:e[+-]?[0-9]+)?|inf)"
_LOW = f"(?<low>{_END})"
_HIGH = f"(?<high>{_END})"
_MORE = "over|above|more|older|up|higher"
_LESS = "under|below|less|younger|fewer|lower"
# As in <0.006, over 5, 65+, 9 or less, 10-19 and [10, 20). An end that a form lacks is open.
_RANGES = (
    rf"(?:<=?|\u2264|under|below|up to|(?:{_LESS}) than)\s*{_HIGH}",
    rf"(?:>=?|\u2265|over|above|at least|(?:{_MORE}|greater) than)\s*{_LOW}",
    rf"{_LOW}\s*(?:\+|plus|(?:and|or|&) (?:{_MORE}))",
    rf"{_HIGH}\s*(?:and|or|&) (?:{_LESS})",
    rf"{_LOW}\s*(?:[{MINUS}\u2010-\u2014-]|to)\s*(?:<|under)?\s*{_HIGH}",
    rf"[\[(]\s*{_LOW}\s*(?:;|,\s)\s*{_HIGH}\s*[\])]",
    r"[\[(](?<low>[^,]+),(?<high>[^,]+)[\])]",
)
# Where lists use semicolons or tabs, a spreadsheet starts a new cell at those too.
_FORMULA = r"""(^|[;\t\r\n])([\s"]*[=+@-])"""


def defuse(cells: pl.Series) -> pl.Series:
    """Put an apostrophe before what a spreadsheet would run as a formula. Numbers stay."""
    cell = pl.first()
    harmless = cell.str.strip_chars().str.contains(f"{_ANY_NUMBER}|^-$")
    defused = pl.when(harmless).then(cell).otherwise(cell.str.replace_all(_FORMULA, "${1}'${2}"))
    return cells.to_frame().select(defused)[:, 0] if cells.str.contains(_FORMULA).any() else cells


def split_ends(cells: pl.Series) -> list[pl.Series]:
    """The text of each cell's low and high end. Both are null if it is no limit or range."""
    text = cells.str.to_lowercase().str.replace_all(r"\s+", " ")
    ends = [text.clear(len(text))] * 2
    for form in reversed(_RANGES):  # so that the first form to fit a cell holds
        found = text.str.extract_groups(f"^(?:{form})$").struct.unnest()
        for i, (name, endless) in enumerate([("low", "-inf"), ("high", "inf")]):
            end = found.get_column(name, default=pl.Series([endless])).str.strip_chars()
            ends[i] = end.zip_with(found[:, 0].is_not_null(), ends[i])
    return ends


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return re.match(_ANY_NUMBER, cell.strip()) is not None


def is_word(cell: str) -> bool:
    """Whether a cell holds something that is neither a number nor a missing value."""
    return cell.strip().lower() not in MISSING and not is_number(cell)


def mostly_numbers(cells: list[str]) -> bool:
    """Whether cells make a numeric column. A few words do not change that: they are reported."""
    cells = [re.sub(_LIMIT, "", cell.strip()) for cell in cells]
    numbers = sum(map(is_number, cells))
    return numbers > 0 and numbers >= sum(map(is_word, cells))


def name_key(name: str) -> str:
    """What `Air Time`, `air_time` and `AIR-TIME ` have in common."""
    return re.sub(r"[\s_.()\[\]-]|^#(?=.)", "", unicodedata.normalize("NFKC", name).casefold())


def words_of(name: str) -> str:
    """The words of `AgeGroup` or `age_group2`, in lower case with a space between."""
    return " ".join(re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
