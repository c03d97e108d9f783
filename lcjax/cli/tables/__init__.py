"""Tables as people save them."""

import contextlib
from collections.abc import Iterator

from lcjax.cli.options import ReadOptions
from lcjax.cli.tables.delimited import read_delimited
from lcjax.cli.tables.numbers import NumberColumn
from lcjax.cli.tables.source import open_source
from lcjax.cli.tables.table import ROW, Table, as_text
from lcjax.cli.tables.typed import as_series, read_npy, read_parquet
from lcjax.cli.tables.workbook import read_workbook

__all__ = ["ROW", "NumberColumn", "Table", "as_series", "as_text", "open_table"]


@contextlib.contextmanager
def open_table(name: str, options: ReadOptions) -> Iterator[Table]:
    """Open the table at a path, or on standard input for `-`."""
    with open_source(name) as source:
        match source.kind:
            case "parquet":
                yield read_parquet(source)
            case "npy":
                yield read_npy(source)
            case "xlsx":
                yield read_workbook(source, options)
            case _:
                yield read_delimited(source, options)
