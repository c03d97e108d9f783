"""The two sizes that the steps work at. A summary's number of blocks says which it is."""

from typing import Any, NamedTuple


class Size(NamedTuple):
    blocks: int  # in a summary
    wide_blocks: int  # in one that serves any transform, or several modes
    pairs: int  # that the pilot keeps split, at most
    wide_pairs: int
    intervals: int  # of the shortest path
    knots: int  # of a curve; enough to hold a path
    levels: int  # of density that noise may have
    rounds_at_once: int  # of finding the noise
    most_rounds: int  # a multiple of that


# These knots give an error of 0.002, on smooth and on kinked shapes. The pilot needs these pairs
# from n = 30,000 on. A wide summary spends about a hundred cuts on orders of magnitude. With fewer
# intervals or levels, a long shelf of noise beside the body often passes for its tail.
LARGE = Size(
    blocks=128,
    wide_blocks=256,
    pairs=8,
    wide_pairs=16,
    intervals=24,
    knots=33,
    levels=16,
    rounds_at_once=2,
    most_rounds=4,
)
SMALL = Size(
    blocks=32,
    wide_blocks=64,
    pairs=3,
    wide_pairs=6,
    intervals=12,
    knots=17,
    levels=8,
    rounds_at_once=3,
    most_rounds=3,
)
# Up to this many values, the small size is as accurate, but for noise against a hard edge.
MOST_SMALL = 128
# Under the `transform` option it serves while each value can have a block.
MOST_SMALL_WIDE = SMALL.wide_blocks
# `fit_auto` keeps most shelves of noise in any case. Past this many values, 17 knots cost it
# accuracy.
MOST_SMALL_AUTO = 4096
# A mixture has this many components at most.
MAX_COMPONENTS = 4
# A mode holds at least this share of the data. A smaller cluster is junk.
MODE_SHARE = 0.06
# It also holds at least this many values.
MODE_COUNT = 8.0


def size_of(counts: Any) -> Size:
    """The size for a dataset whose blocks have these counts, along a last axis."""
    return SMALL if counts.shape[-1] <= SMALL.wide_blocks else LARGE
