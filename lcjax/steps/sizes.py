"""The sizes that the steps work at. A dataset's size follows from how many values it has.

A program has the shapes of one size. Under tracing it may also get datasets of a smaller size,
since their values cannot be counted beforehand. Those use only the first of its blocks, knots and
so on, and get the fit that a program of their own size would give.
"""

from typing import Any, NamedTuple


class Size(NamedTuple):
    """Numbers; or for one dataset in a larger program, arrays."""

    blocks: Any  # in a summary
    pairs: Any  # that the pilot keeps split, at most
    intervals: Any  # of the shortest path
    knots: Any  # of a curve; enough to hold a path
    levels: Any  # of density that noise may have
    least_rounds: Any  # of finding the noise
    most_rounds: Any


# These knots give an error of 0.002, on smooth and on kinked shapes. The pilot needs these pairs
# from n = 30,000 on. With fewer intervals or levels, a long shelf of noise beside the body often
# passes for its tail.
LARGE = Size(blocks=128, pairs=8, intervals=24, knots=33, levels=16, least_rounds=2, most_rounds=4)
# A curve through few values is unsure, so its first two rounds may agree and both be wrong.
SMALL = Size(blocks=32, pairs=3, intervals=8, knots=9, levels=8, least_rounds=3, most_rounds=3)
# A *wide* summary serves any transform, or several modes. It spends about a hundred cuts on orders
# of magnitude.
LARGE_WIDE = LARGE._replace(blocks=256, pairs=16)
SMALL_WIDE = SMALL._replace(blocks=64, pairs=6, intervals=12, knots=17)
# For each size, the small one that it may hold.
SMALLER = {LARGE: SMALL, LARGE_WIDE: SMALL_WIDE}

# Up to this many values, the small size is as accurate, but for noise against a hard edge.
MOST_SMALL = 128
# Under the `transform` option it serves while each value can have a block.
MOST_SMALL_WIDE = SMALL_WIDE.blocks
# `fit_auto` keeps most shelves of noise in any case. Past this many values, 17 knots cost it
# accuracy.
MOST_SMALL_AUTO = 4096
# A mixture has this many components at most.
MAX_COMPONENTS = 4
# A mode holds at least this share of the data. A smaller cluster is junk.
MODE_SHARE = 0.06
# It also holds at least this many values.
MODE_COUNT = 8.0


def size_with(blocks: int) -> Size:
    """The least size that has room for so many blocks, or the largest."""
    return next((size for size in (SMALL, SMALL_WIDE, LARGE) if blocks <= size.blocks), LARGE_WIDE)
