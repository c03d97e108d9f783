"""How people spell numbers, missing values and column names."""

import re
import unicodedata

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n"})
# What laboratories write for a value under the detection limit.
NON_DETECTS = frozenset(
    {"nd", "n.d.", "n.d", "n/d", "bdl", "bql", "blq", "bloq", "lod", "not detected", "undetected"}
    | {f"non{gap}detect" for gap in ("", "-", " ")}
    | {f"<{gap}{limit}" for gap in ("", " ") for limit in ("dl", "mdl", "rl", "lod", "loq", "lloq")}
)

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
ANY_NUMBER = "|".join(NUMBER.values())
# What stands before a limit, as in <0.006.
LIMIT = "^(?:[<>]=?|[\u2264\u2265]) *"


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return re.match(ANY_NUMBER, cell.strip()) is not None


def is_word(cell: str) -> bool:
    """Whether a cell holds something that is neither a number nor a missing value."""
    return cell.strip().lower() not in MISSING and not is_number(cell)


def mostly_numbers(cells: list[str]) -> bool:
    """Whether cells make a numeric column. A few words do not change that: they are reported."""
    cells = [re.sub(LIMIT, "", cell.strip()) for cell in cells]
    numbers = sum(map(is_number, cells))
    return numbers > 0 and numbers >= sum(map(is_word, cells))


def name_key(name: str) -> str:
    """What `Air Time`, `air_time` and `AIR-TIME ` have in common."""
    return re.sub(r"[\s_.()\[\]-]|^#(?=.)", "", unicodedata.normalize("NFKC", name).casefold())


def words_of(name: str) -> str:
    """The words of `AgeGroup` or `age_group2`, in lower case with a space between."""
    return " ".join(re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
