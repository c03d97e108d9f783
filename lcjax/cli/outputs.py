"""The files that the command writes: plots, and a check of their names before the work starts."""

import os
import warnings
from pathlib import Path
from typing import Any

import lcjax
from lcjax.files.safe_write import write_atomically
from lcjax.tables.messages import InputError, quoted, say

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "webp")
# Sharp on a screen, and small enough to send.
_DOTS_PER_INCH = 120


def check_outputs(source: str | Path, saved: Path | None, image: Path | None) -> None:
    """Refuse before the work, not after it, and never write over the input."""
    if image is not None and _format(image) not in _FORMATS:
        raise InputError(f"{image}: a plot's name must end in .{', .'.join(_FORMATS)}")
    taken = [] if source == "-" else [Path(source).resolve()]
    for path in filter(None, [saved, image]):
        target = path.resolve()
        if any(target == other or _same_file(target, other) for other in taken):
            raise InputError(f"{path} is already in use by this command; choose another name")
        if target.is_dir():
            raise InputError(f"{path} is a folder; name a file in it")
        if not target.parent.is_dir():
            raise InputError(f"there is no folder {quoted(str(path.parent))} to write {path.name}")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise InputError(f"{path}: no permission to write there")
        taken.append(target)


def _same_file(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


def _format(image: Path) -> str:
    return image.suffix.lower()[1:] or "png"


def save_plot(path: Path, fitted: Any, **options: Any) -> None:
    """Draw fits or a model without pyplot, which would look for a display."""
    from matplotlib.figure import Figure

    figure = lcjax.plot(fitted, **options, figure=Figure())
    with warnings.catch_warnings(record=True) as caught, write_atomically(path) as file:
        figure.savefig(file, format=_format(path), dpi=_DOTS_PER_INCH)
    # Matplotlib warns once for each character.
    boxes = "the plot's font lacks some characters of the labels, which show as boxes"
    messages = (str(warning.message) for warning in caught)
    for message in dict.fromkeys(boxes if "Glyph" in m else m for m in messages):
        say("warning", message)
