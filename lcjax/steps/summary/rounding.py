"""Detect that values were rounded to a grid, whatever its step and origin."""

from lcjax.steps.summary.rows import Table, namespace

# A grid converted between units and rounded again (knots as mph) is this far from regular.
STEP_TOLERANCE = 0.06
# The share of the central data that must agree with a grid; the rest may be junk.
AGREEMENT = 0.85
# With this share of repeats, a finer grid is only junk that fell half-way by chance.
OVERRULING = 0.93
# The grid is judged within this many shortest halves of the centre.
NEAR_HALVES = 3
# Gaps this many rounding errors wide are ties: 0.1 + 0.2 is 0.3.
TIE_ULPS = 16


def detect_grid(
    quantiles: Table, repeated: Table, centre: Table, half: Table
) -> tuple[Table, Table]:
    """Return the step of each row's grid, 0 if it has none, and a central point of that grid.

    `quantiles` are equally spaced in mass, and `repeated` marks those whose value occurs twice.
    `centre` and `half` are the middle and the length of the shortest half.
    """
    xp = namespace(quantiles)
    tie = TIE_ULPS * xp.finfo(quantiles.dtype).eps * xp.maximum(xp.abs(centre), half)
    distance = xp.abs(quantiles - centre)

    def regular_step(values: Table) -> Table:
        gaps = xp.diff(values, axis=1)
        gaps = xp.where(gaps > tie, gaps, xp.inf)
        single = gaps < 1.5 * gaps.min(axis=1, keepdims=True)
        step = _share(xp.where(single, gaps, 0), single)  # more exact than the least gap alone
        regular = xp.abs(gaps / step - xp.round(gaps / step)) < STEP_TOLERANCE
        # Far sentinels say nothing about the grid, unless one value holds half the data: then any
        # other value would seem to be one step from it.
        near = (xp.abs(values - centre) <= NEAR_HALVES * (half + step)) | (half <= tie)
        telling = xp.isfinite(gaps) & near[:, 1:] & near[:, :-1]
        return xp.where(_share(regular, telling) >= AGREEMENT, step, 0)

    step = regular_step(quantiles)
    # Junk between the grid points hides the step, but junk does not repeat.
    repeat_step = regular_step(xp.sort(xp.where(repeated, quantiles, xp.inf), axis=1))
    repeats = _share(repeated, distance <= xp.maximum(half, 1.5 * repeat_step))
    by_repeats = (repeat_step > 0) & (repeats >= xp.where(step > 0, OVERRULING, AGREEMENT))
    step = xp.where(by_repeats, repeat_step, step)

    candidates = xp.where(repeated | ~by_repeats, distance, xp.inf)
    # Two values often lie equally near the centre; rounding error must not choose between them.
    nearest = candidates <= candidates.min(axis=1, keepdims=True) + 1e-3 * (half + step)
    return step, xp.where(nearest, quantiles, xp.inf).min(axis=1, keepdims=True)


def _share(values: Table, among: Table) -> Table:
    return (values * among).sum(axis=1, keepdims=True) / among.sum(axis=1, keepdims=True)
