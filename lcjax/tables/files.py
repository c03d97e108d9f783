"""Open a table from a file or a pipe. Its first bytes tell its format, whatever its name."""

import bz2
import contextlib
import functools
import gzip
import lzma
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from lcjax.tables import limits
from lcjax.tables.delimited import BLOCK_BYTES, read_delimited
from lcjax.tables.messages import InputError, listed, reporting_damage
from lcjax.tables.options import ReadOptions
from lcjax.tables.table import Table
from lcjax.tables.typed import read_npy, read_parquet
from lcjax.tables.workbook import read_workbook

_DECOMPRESSORS = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


@contextlib.contextmanager
def open_table(name: str, options: ReadOptions) -> Iterator[Table]:
    """Open a path, or standard input for `-`. A pipe is copied, since it can be read only once."""
    if name != "-" and Path(name).is_file():
        yield _read(Path(name).absolute(), options)
        return
    if name == "-" and sys.stdin.isatty():
        raise InputError("'-' reads a table from standard input, but nothing is piped in")
    with contextlib.ExitStack() as stack:
        pipe = sys.stdin.buffer if name == "-" else stack.enter_context(open(name, "rb"))
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="lcjax-"))) / "input"
        # Half of what is free, so that an endless pipe cannot fill the disk.
        room = min(limits.MAX_BYTES, shutil.disk_usage(copy.parent).free // 2)
        with copy.open("wb") as file:
            while block := pipe.read(BLOCK_BYTES):
                file.write(block)
                limits.check(file.tell(), room, "piped bytes", "name a file, or set TMPDIR")
        yield _read(copy, options)


def _read(path: Path, options: ReadOptions) -> Table:
    limits.check(path.stat().st_size, limits.MAX_BYTES, "bytes")
    with path.open("rb") as file:
        start = file.read(max(map(len, _DECOMPRESSORS)))
    if start.startswith(b"PAR1\x15"):
        return read_parquet(path, options)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "this is an old .xls workbook, or one with a password; save it as plain .xlsx or CSV"
        )
    if start.startswith(b"PK\x03\x04"):
        with reporting_damage("workbook or zip file"), zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return read_workbook(path, archive, options)
        return read_delimited(functools.partial(_open_only_member, path), options)
    opener = next((own for mark, own in _DECOMPRESSORS.items() if start.startswith(mark)), open)
    return read_delimited(functools.partial(opener, path, "rb"), options)


def _open_only_member(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not (n.endswith("/") or "__MACOSX/" in n)]
        if len(names) != 1:
            raise InputError(f"a zip file must hold one table, but this one holds {listed(names)}")
        try:
            return archive.open(names[0])
        except RuntimeError as error:
            raise InputError(
                "the zip file has a password, or a compression that lcjax cannot read, such as "
                "the Deflate64 that Windows uses for large files; unpack it first"
            ) from error
