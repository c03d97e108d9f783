"""The manual's examples, and whether they print what it shows."""

import contextlib
import io
import math
import re
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
FENCED = r"^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?"
NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"


class Example(NamedTuple):
    code: str
    shown: str | None  # the `text` block that follows it

    def check(self, printed):
        message = f"\n{self.code}\nprints\n{printed}\nand not\n{self.shown}"
        assert self.shown is None or agrees(printed, self.shown), message


def examples(page, language):
    found = re.finditer(FENCED, page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    return [Example(match[2], match[3]) for match in found if match[1] == language]


def run_python(snippets):
    names = {}
    for example in snippets:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example.code, names)
        example.check(printed.getvalue())


def agrees(printed, shown):
    """Spacing is free, and numbers are as close as another CPU's would be."""
    words = [["".join(part.split()) for part in re.split(NUMBER, x)] for x in (printed, shown)]
    numbers = [re.findall(NUMBER, text) for text in (printed, shown)]
    return words[0] == words[1] and all(map(is_close, *numbers))


def is_close(a, b):
    """Whole numbers are equal. Others are within 3%, their last digit or a millionth."""
    if not re.search("[.e]", a + b):
        return a == b
    last_digit = 10.0 ** min(-1, *(Decimal(x).as_tuple().exponent for x in (a, b)))
    return math.isclose(float(a), float(b), rel_tol=0.03, abs_tol=max(1.01 * last_digit, 1e-6))
