"""A private folder of compiled programs. Whatever goes wrong with it costs only time."""

import contextlib
import hashlib
import os
import stat
from pathlib import Path

import jax
import platformdirs

from lcjax.files.safe_write import write_atomically

# In bytes, unless JAX's cache has a limit. The default fit takes about 1% of it.
SIZE_LIMIT = 2**30
# A process weighs the folder at its first write, and after each such share of the limit.
_TRIM_SHARE = 0.05
# Root may own a folder that others use, as in a container.
_ROOT = 0
_DIGEST_SIZE = hashlib.sha256().digest_size
_unweighed: dict[Path, int] = {}


def folder() -> Path | None:
    """Inside JAX's cache if that is set, else the user's. None if off, or others could write."""
    stated = str(jax.config.values["jax_compilation_cache_dir"] or "")
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in stated or not _limit():
        return None
    try:
        path = Path(stated, "lcjax") if stated else platformdirs.user_cache_path("lcjax", False)
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    return path if _is_trusted(status) and (stated or path.is_absolute()) else None


def read(home: Path, key: str) -> bytes | None:
    """None if the entry is missing or damaged, or others could have written it."""
    try:
        with _entry(home, key).open("rb") as file:
            if not _is_trusted(os.fstat(file.fileno())):
                return None
            stored = file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(_entry(home, key))  # the entries that were used last stay longest
    digest, content = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return content if _digest(key, content) == digest else None


def write(home: Path, key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        with write_atomically(_entry(home, key)) as file:
            os.chmod(file.name, 0o644)  # whatever the umask is, or the entry before it was
            file.write(_digest(key, content) + content)
        _unweighed[home] = _unweighed.get(home, _limit()) + len(content)
        if _unweighed[home] > _TRIM_SHARE * _limit():
            _unweighed[home] = 0
            _trim(home)


def _is_trusted(status: os.stat_result) -> bool:
    """Entries are unpickled and run, so only this user or root may be able to write them."""
    if os.name != "posix":
        return True
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid in (os.geteuid(), _ROOT) and not is_shared


def _entry(home: Path, key: str) -> Path:
    return home / f"{hashlib.sha256(key.encode()).hexdigest()}.program"


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _limit() -> int:
    stated = jax.config.values["jax_compilation_cache_max_size"]
    return stated if stated >= 0 else SIZE_LIMIT


def _trim(home: Path) -> None:
    entries = []
    for path in (*home.glob("*.program"), *home.glob(".lcjax-*.tmp")):
        with contextlib.suppress(OSError):  # another process may be trimming too
            entries.append((path.stat().st_mtime_ns, path.stat().st_size, path))
    room = (1 - _TRIM_SHARE) * _limit()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)
