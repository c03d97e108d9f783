"""Errors, warnings and notes about a table, as the command prints them."""

import contextlib
import re
import sys
from collections.abc import Iterator, Sequence

# Enough to recognise a cell or a list by, and little enough for one message.
_SHOWN_CHARACTERS = 60
_SHOWN_ITEMS = 40

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


class InputError(Exception):
    """Something the user can mend. The message names the cause and, if there is one, the flag."""


@contextlib.contextmanager
def reporting_damage(kind: str, *others: type[BaseException]) -> Iterator[None]:
    """Wrap a library's reader, which may raise an error of any type for a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (Exception, *others) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"the {kind} is cut off or damaged ({cause})") from error


def printable(text: str) -> str:
    """Spell out control characters, so that a cell cannot steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def quoted(text: str) -> str:
    """A user's text, cut short and in quotes."""
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")


def listed(texts: Sequence[str]) -> str:
    """The first of many texts, in quotes."""
    shown = ", ".join(map(quoted, texts[:_SHOWN_ITEMS]))
    hidden = len(texts) - _SHOWN_ITEMS
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def say(level: str, message: str) -> None:
    """Print one line: a `note` on how input was read, a `warning` or an `error`."""
    print(f"lcjax: {level}: {printable(message)}", file=sys.stderr)
