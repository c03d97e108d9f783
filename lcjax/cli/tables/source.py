"""The bytes of a file, a pipe or a compressed file, readable more than once."""

import bz2
import contextlib
import dataclasses
import gzip
import lzma
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from lcjax.cli import limits
from lcjax.cli.messages import InputError, listed

# Large enough that per-block costs vanish, small enough to parse in little memory.
BLOCK_BYTES = 2**22

_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "xz",
    **{b"BZh%d1AY&SY" % level: "bzip2" for level in range(1, 10)},
}
_DECOMPRESSORS = {"gzip": gzip.open, "xz": lzma.open, "bzip2": bz2.open}
_ZIP_METHODS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA}


@dataclasses.dataclass(frozen=True)
class Source:
    """A regular file, and its kind as told by its first bytes, whatever its name."""

    path: Path
    kind: str

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, decompressed."""
        try:
            if self.kind == "zip":
                with zipfile.ZipFile(self.path) as archive:
                    member = _only_member(archive)
                    with archive.open(member) as stream:
                        yield stream
            else:
                with _DECOMPRESSORS.get(self.kind, open)(self.path, "rb") as stream:
                    yield cast(IO[bytes], stream)
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as e:
            raise InputError(f"the {self.kind} file is cut off or damaged ({e})") from e


@contextlib.contextmanager
def open_source(name: str) -> Iterator[Source]:
    """Open a path, or standard input for `-`. A pipe is copied to a temporary file."""
    path = Path(name).absolute()
    if name != "-" and path.is_file():
        yield _identify(path)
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
        yield _identify(copy)


def _identify(path: Path) -> Source:
    limits.check(path.stat().st_size, limits.MAX_BYTES, "bytes")
    with path.open("rb") as file:
        start = file.read(max(map(len, _SIGNATURES)))
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), "text")
    if kind == "xls":
        raise InputError(
            "this is an old .xls workbook, or one with a password; save it as plain .xlsx or CSV"
        )
    if kind == "zip":
        try:
            with zipfile.ZipFile(path) as archive:
                kind = "xlsx" if "xl/workbook.xml" in archive.namelist() else "zip"
                methods = {member.compress_type for member in archive.infolist()}
        except zipfile.BadZipFile as error:
            raise InputError("the workbook or zip file is cut off or damaged") from error
        if not methods <= _ZIP_METHODS:
            raise InputError(
                "the zip file uses Deflate64, as Windows does for large files, or another "
                "compression that lcjax cannot read; unpack it first"
            )
    return Source(path, kind)


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX/" not in m.filename]
    if len(files) != 1:
        names = listed([member.filename for member in files])
        raise InputError(f"a zip file must hold one table, but this one holds {names}")
    if files[0].flag_bits & 1:
        raise InputError("the zip file has a password; unpack it first")
    limits.check(files[0].file_size, limits.MAX_BYTES, "bytes")
    return files[0]
