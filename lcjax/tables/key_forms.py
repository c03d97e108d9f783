"""One form for a label, whichever library, type or spelling it came in."""

import ast
import contextlib
import datetime
import enum
import re
import unicodedata
import uuid
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lcjax.distributions.reading import is_missing


class Form(NamedTuple):
    """Two labels are the same if their forms are equal."""

    kind: str
    value: Any  # dates and times in nanoseconds, and zoned dates in UTC


# Saved files name these kinds too. Any other type is a kind of its own, which text may spell.
TEXT = "text"
NUMBERS = "numbers"
DATES = "dates"
ZONED = "zoned dates"
TIMES = "times"  # of day, or durations
QUANTITIES = (NUMBERS, DATES, ZONED, TIMES)
MISSING = Form("missing", None)

# From here on, every float32 is an integer, and so does not give itself away.
_FLOAT32_INTEGERS = 2**23
# A number that was typed, such as 0.5 or 0.0625, has at most this many digits.
_SHORT_DIGITS = 12

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_TRUTHS = {"true": True, "false": False}
# 1,234 is left out, since its comma may mark thousands.
_NUMBER = re.compile(
    r"(?![+-]?[1-9]\d{0,2},\d{3}$)[+-]?(?:(?:\d+[.,]?\d*|\.\d+)(?:e[+-]?\d{1,3})?|inf)", re.I
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6}(\d*))?)?(?:Z|[+-].+)?)?")
# As Python and pandas write times and durations: 09:30, "1 day, 9:30:00", "-1 days +09:30:00".
_TIME = re.compile(r"(?=.)(?:(-?\d+) days?,? ?\+?)?(?:(\d+):(\d\d)(?::(\d\d)(?:\.(\d{1,9}))?)?)?")
# No leading zero, as a code such as 007 has; and not three decimals, which may be thousands.
_DECIMAL = re.compile(r"(-?(?:0|[1-9]\d*))[.,](?!\d{3}$)(\d+)")
_BAND = re.compile(r"([(\[])([^,]+), ?([^,]+)([)\]])")
_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.I)
_BYTES = re.compile(r"b'(?:[ -&(-\[\]-~]|\\[\\'tnr]|\\x[0-9a-f]{2})*'")


def form_of(label: Any) -> Form:
    if isinstance(label, str):
        return Form(TEXT, label)
    if isinstance(label, Form):
        return label
    if isinstance(label, enum.Enum):
        return form_of(label.value)
    if is_missing(label):
        return MISSING
    if isinstance(label, bytes):
        return Form(TEXT, label.decode(errors="surrogateescape"))
    if isinstance(label, np.datetime64 | np.timedelta64):
        # Only microseconds reach the years before 1678 and after 2261.
        unit, size = ("ns", 1) if np.datetime_data(label.dtype)[0] == "ns" else ("us", 1000)
        count = int(label.astype(f"{label.dtype.char}8[{unit}]").astype(np.int64))
        return Form(DATES if label.dtype.kind == "M" else TIMES, count * size)
    if isinstance(label, int | float | np.bool_ | Decimal | Real):
        return Form(NUMBERS, label.item() if isinstance(label, np.generic) else label)
    if isinstance(label, datetime.timedelta):
        rest = 1000 * label.microseconds + getattr(label, "nanoseconds", 0)
        return Form(TIMES, _nanoseconds(label.days, 0, 0, label.seconds, rest))
    if isinstance(label, datetime.datetime):
        clock = form_of(label.time()).value + getattr(label, "nanosecond", 0)
        local, offset = _nanoseconds(label.toordinal() - _EPOCH) + clock, label.utcoffset()
        return Form(DATES, local) if offset is None else Form(ZONED, local - form_of(offset).value)
    if isinstance(label, datetime.date):
        return Form(DATES, _nanoseconds(label.toordinal() - _EPOCH))
    if isinstance(label, datetime.time) and label.tzinfo is None:
        rest = 1000 * label.microsecond
        return Form(TIMES, _nanoseconds(0, label.hour, label.minute, label.second, rest))
    if isinstance(label, tuple):
        parts = (part.item() if isinstance(part, np.number | np.str_) else part for part in label)
        return Form("tuples", tuple(parts))
    if unit := getattr(label, "freqstr", None):  # a pandas Period, whose text may hide its unit
        return Form(f"periods of {unit}", str(label))
    return Form(f"{type(label).__name__} objects", label)


def read_text(text: str) -> Form | None:
    """The number, date or time that a text spells, if it leaves no doubt."""
    if text.lower() in _TRUTHS:
        return Form(NUMBERS, _TRUTHS[text.lower()])
    if _NUMBER.fullmatch(text):
        # A number with an exponent has been a float, and may have lost digits.
        return Form(NUMBERS, (float if "e" in text.lower() else Decimal)(text.replace(",", ".")))
    if found := _DATE.fullmatch(text):
        with contextlib.suppress(ValueError):
            kind, value = form_of(datetime.datetime.fromisoformat(text))
            return Form(kind, value + int((found[1] or "").ljust(3, "0")[:3]))
    if found := _TIME.fullmatch(text):
        *whole, fraction = found.groups("0")
        return Form(TIMES, _nanoseconds(*map(int, whole)) + int(fraction.ljust(9, "0")))
    return None


def without_spelling(text: str) -> Any:
    """What is left of a text without the choices of the program that wrote it: 1 or 1.0, True or
    true, the zone of an instant. 007 is still not 7, nor is 1.10 the same as 1.1."""
    if _BYTES.fullmatch(text):
        text = form_of(ast.literal_eval(text)).value
    if _UUID.fullmatch(text):  # Arrow and Polars hold its bytes
        text = form_of(uuid.UUID(text).bytes).value
    if found := _DECIMAL.fullmatch(text):
        if is_widened(number := float(text.replace(",", "."))):
            return str(np.float32(number))
        return f"{found[1]}.{found[2]}" if found[2].strip("0") else found[1]
    if found := _BAND.fullmatch(text):
        return tuple(read_text(part) or part for part in found.groups())
    if not _NUMBER.fullmatch(text) and (form := read_text(text)):
        return form
    return unicodedata.normalize("NFC", text.rstrip("\0"))  # NumPy drops those zeros


def is_widened(number: Any) -> bool:
    """Whether a float64 was a float32, as 0.10000000149011612 was: it is one, yet is not short."""
    if not isinstance(number, float) or not abs(number) < _FLOAT32_INTEGERS:
        return False
    return float(np.float32(number)) == number != float(f"{number:.{_SHORT_DIGITS}g}")


def _nanoseconds(
    days: int, hours: int = 0, minutes: int = 0, seconds: int = 0, rest: int = 0
) -> int:
    return (((days * 24 + hours) * 60 + minutes) * 60 + seconds) * 10**9 + rest
