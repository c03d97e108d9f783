"""How people spell limits and ranges: <0.006, 10-19, 10 to 19, 65+, under 5, [10, 20)."""

import polars as pl

from lcjax.cli.tables.spelling import GROUP_MARKS, MINUS

_END = rf"[+{MINUS}-]?(?:[0-9.,][0-9.{GROUP_MARKS['.']}]*?(?:e[+-]?[0-9]+)?|inf)"
_LOW = f"(?<low>{_END})"
_HIGH = f"(?<high>{_END})"
_MORE = "over|above|more|older|up|higher"
_LESS = "under|below|less|younger|fewer|lower"
# The first that fits a cell holds. An end that a form lacks is open.
_FORMS = (
    rf"(?:<=?|\u2264|under|below|up to|(?:{_LESS}) than)\s*{_HIGH}",
    rf"(?:>=?|\u2265|over|above|at least|(?:{_MORE}|greater) than)\s*{_LOW}",
    rf"{_LOW}\s*(?:\+|plus|(?:and|or|&) (?:{_MORE}))",
    rf"{_HIGH}\s*(?:and|or|&) (?:{_LESS})",
    rf"{_LOW}\s*(?:[{MINUS}\u2010-\u2014-]|to)\s*(?:<|under)?\s*{_HIGH}",
    rf"[\[(]\s*{_LOW}\s*(?:;|,\s)\s*{_HIGH}\s*[\])]",
    r"[\[(](?<low>[^,]+),(?<high>[^,]+)[\])]",
)
_ENDS = ("low", "high")


def split_ends(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The text of each cell's low and high end. Both are null if it is no limit or range."""
    text = cells.str.to_lowercase().str.replace_all(r"\s+", " ")
    ends = {name: pl.repeat(None, len(text), dtype=pl.String, eager=True) for name in _ENDS}
    for form in _FORMS:
        found = text.str.extract_groups(f"^(?:{form})$").struct.unnest()
        fresh = ends["low"].is_null() & found[:, 0].is_not_null()
        for name, endless in zip(_ENDS, ("-inf", "inf"), strict=True):
            end = found.get_column(name, default=pl.Series([endless])).str.strip_chars()
            ends[name] = end.zip_with(fresh, ends[name])
    return ends["low"], ends["high"]
