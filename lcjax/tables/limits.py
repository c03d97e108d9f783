"""Sizes past which the command refuses, so that a wrong file fails before it fills the memory."""

from lcjax.tables.messages import InputError

MAX_BYTES = 64 * 2**30
MAX_ROWS = 500_000_000
MAX_COLUMNS = 20_000  # A spreadsheet ends at 16,384.
MAX_LINE_CHARACTERS = 2**22
MAX_GROUPS = 1_000_000
MAX_LABEL_CHARACTERS = 1_000

# A sheet is read whole, and each row reaches from the first column to its last cell.
MAX_WORKBOOK_BYTES = 4 * 2**30
MAX_SHEET_CELLS = 100_000_000


def check(count: int, limit: int, what: str, advice: str = "split it into parts") -> None:
    """Refuse when there are more of `what` than `limit`."""
    if count > limit:
        raise InputError(f"too many {what}: the limit is {limit:,}; {advice}")
