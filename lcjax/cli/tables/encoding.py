"""Which encoding a text file has."""

import codecs
import re
from collections.abc import Callable

import charset_normalizer

from lcjax.cli import limits
from lcjax.cli.messages import InputError, quoted, say
from lcjax.cli.tables.source import BLOCK_BYTES, Source

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_START_BYTES = 4096
_SAMPLE_LINES = 500

# Other scripts, read as Windows-1252, give long runs of accents, or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|(?<![A-Za-z\x80-\uffff])[^\x00-\x7f\xa0°µ]{2,}(?![A-Za-z\x80-\uffff])"
    r"|[A-Za-z][£¥¦¨¬¯±³¸¹¼½¾¿][A-Za-z]|[\ufffdƒ†‡ˆ˜¤]"  # noqa: RUF001
)


def detect_encoding(source: Source, stated: str | None) -> str:
    """The stated encoding, else the marked one, else UTF-8, else Windows-1252 if that is likely."""
    if stated is not None:
        try:
            "".encode(stated)
        except LookupError:
            raise InputError(f"--encoding {quoted(stated)} is no known encoding") from None
        return stated
    with source.open() as stream:
        start = stream.read(_START_BYTES)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 + min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > len(start) / 20:
        raise InputError("this is no table that lcjax reads: CSV, TSV, Parquet, xlsx or .npy")
    return _utf8_or_code_page(source)


def _utf8_or_code_page(source: Source) -> str:
    size = lines = 0
    has_utf8 = False
    with source.open() as stream:
        while block := stream.read(BLOCK_BYTES):
            block = _to_character_end(block, stream.read)
            size += len(block)
            limits.check(size, limits.MAX_BYTES, "bytes")
            try:
                has_utf8 |= not block.decode().isascii()
            except UnicodeDecodeError as error:
                line = lines + block.count(b"\n", 0, error.start) + 1
                return _code_page(block, line, has_utf8)
            lines += block.count(b"\n")
            if b"\n" not in block and b"\r" not in block:
                limits.check(len(block) + 1, limits.MAX_LINE_CHARACTERS, "characters in a line")
    return "utf-8"


def _to_character_end(block: bytes, read: Callable[[int], bytes]) -> bytes:
    """Read on to the next ASCII byte, so that no character is cut in two."""
    rest = bytearray()
    last = block[-1:]
    while not last.isascii() and len(rest) < limits.MAX_LINE_CHARACTERS:
        rest += (last := read(1))
    return block + rest


def _code_page(block: bytes, line: int, has_utf8: bool) -> str:
    sample = b"\n".join([s for s in block.splitlines() if not s.isascii()][:_SAMPLE_LINES])
    # Text in a code page forms few valid UTF-8 characters, and only by chance.
    as_utf8 = sample.decode(errors="replace")
    invalid = as_utf8.count("\ufffd")
    if has_utf8 or len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) >= invalid:
        raise InputError(
            f"line {line} is not UTF-8, though other text in the file is; "
            "mend that line, or name the file's encoding with --encoding"
        )
    western = sample.decode("cp1252", errors="replace")
    if _NOT_WESTERN.search(western):
        guess = charset_normalizer.from_bytes(sample).best()
        likely = f" (it may be {guess.encoding})" if guess else ""
        raise InputError(
            f"line {line} is not UTF-8, and the file does not say which code page it has{likely}; "
            "name it with --encoding, such as cp1250, cp1251, cp1252, gbk, cp932 or cp949"
        )
    example = next(word for word in re.split(r'[\n\t,;|"]', western) if not word.isascii())
    say("note", f"read as Windows-1252, giving {quoted(example)}; if not, pass --encoding")
    return "cp1252"
