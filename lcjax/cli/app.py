"""The command's arguments and help. The work is in `commands`, which is slow to import."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer

from lcjax import __version__
from lcjax.cli.options import Censoring, Extras, ReadOptions

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


_PANELS = 16


class Method(enum.StrEnum):
    robust = "robust"
    tv = "tv"
    mle = "mle"


class TransformName(enum.StrEnum):
    log = "log"
    auto = "auto"


def _option(metavar: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, **settings)


File = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="CSV, TSV (also compressed), Parquet, xlsx or .npy; - reads stdin."
    ),
]
Fits = Annotated[Path, typer.Argument(metavar="FITS", help="A file that --out wrote.")]
Value = Annotated[
    list[str] | None, _option("COL", "A column of numbers, by name or position; may be repeated.")
]
By = Annotated[list[str] | None, _option("COL", "A column of group labels; may be repeated.")]
Low = Annotated[str | None, _option("COL", "The low ends of intervals; empty is open.")]
High = Annotated[str | None, _option("COL", "Their high ends; empty is open.")]
_MARK = "COL[=VALUE]"
Event = Annotated[
    str | None, _option(_MARK, "1, true or VALUE where the event happened; the rest is censored.")
]
Censored = Annotated[
    str | None, _option(_MARK, "1, true or VALUE where the value is only a lower limit.")
]
Below = Annotated[
    str | None, _option(_MARK, "1, true or VALUE for a non-detect, whose value is its limit.")
]
Weight = Annotated[str | None, _option("COL", "How many times each value counts.")]
Discrete = Annotated[bool, typer.Option("--discrete", help="Fit on the integers.")]
Support = Annotated[tuple[float, float] | None, _option("LO HI", "Known bounds, such as 0 inf.")]
Quantile = Annotated[
    list[float] | None, _option("Q", "Also print this quantile, such as 0.975; may be repeated.")
]
Interval = Annotated[
    float | None,
    _option("LEVEL", "Also print where a fresh value falls with this chance, such as 0.95."),
]
Plot = Annotated[Path | None, _option("IMAGE", "Save a plot: .png, .svg or .pdf.")]
Log = Annotated[bool, typer.Option("--log", help="Plot on a log scale.")]
Panels = Annotated[
    int, _option("N", "Plot at most N groups, the worst fits first.", min=1, max=100)
]

Decimal = Annotated[str | None, _option("MARK", "The decimal mark, '.' or ','.")]
Delimiter = Annotated[str | None, _option("CHAR", "What parts cells: a character, tab or space.")]
Encoding = Annotated[str | None, _option("NAME", "The text encoding, such as cp1251.")]
HeaderRow = Annotated[int | None, _option("N", "The row with the column names.", min=1, max=10**5)]
NoHeader = Annotated[bool, typer.Option("--no-header", help="The first row is data.")]
Sheet = Annotated[str | None, _option("NAME", "The sheet of a workbook.")]
Missing = Annotated[
    list[str] | None, _option("TEXT", "A cell that means missing; may be repeated.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lcjax {__version__}")
        raise typer.Exit


@app.callback()
def lcjax(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version)
    ] = False,
) -> None:
    """Fit a log-concave distribution to each group of a table, unswayed by outliers."""


@app.command()
def fit(
    file: File,
    value: Value = None,
    by: By = None,
    weight: Weight = None,
    low: Low = None,
    high: High = None,
    cumulative: Annotated[
        bool,
        typer.Option("--cumulative", help="--weight counts all up to --high, as Prometheus does."),
    ] = False,
    event: Event = None,
    censored: Censored = None,
    below: Below = None,
    entry: Annotated[
        str | None, _option("COL", "The value at which the row came under observation.")
    ] = None,
    discrete: Discrete = False,
    method: Annotated[Method, typer.Option(help="How to fit.")] = Method.robust,
    support: Support = None,
    components: Annotated[
        str | None, _option("N|auto", "Fit a mixture of 1 to 4 components.")
    ] = None,
    auto: Annotated[
        bool,
        typer.Option("--auto", help="Choose atoms, a transform and components for each group."),
    ] = False,
    pool: Annotated[
        bool, typer.Option("--pool", help="As --auto, but small groups borrow from the others.")
    ] = False,
    transform: Annotated[TransformName | None, typer.Option(help="Fit after a transform.")] = None,
    quantile: Quantile = None,
    interval: Interval = None,
    test: Annotated[
        bool, typer.Option("--test", help="Also print a p-value for log-concavity.")
    ] = False,
    out: Annotated[Path | None, _option("FITS", "Save the fits, as .npz.")] = None,
    plot: Plot = None,
    log: Log = False,
    panels: Panels = _PANELS,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    header_row: HeaderRow = None,
    no_header: NoHeader = False,
    sheet: Sheet = None,
    missing: Missing = None,
) -> None:
    """Fit each group of a table, and print a row for each.

    The rows form a table on a terminal, and CSV when piped. --value may be left out when only one
    column is numeric. For data that is skewed, or has zeros or several modes, pass --auto. For
    many small groups of one kind, pass --pool. For covariates or several keys, see 'lcjax model'.
    """
    if components not in (None, "auto", "1", "2", "3", "4"):
        raise typer.BadParameter("it takes 1, 2, 3, 4 or auto", param_hint="--components")
    if components and (support or method != Method.robust):
        raise typer.BadParameter(
            "mixtures take no --method or --support", param_hint="--components"
        )
    _check_support(support)
    if (auto or pool) and (components or transform or method != Method.robust):
        raise typer.BadParameter(
            "it makes its own choices, and takes no --components, --transform or --method",
            param_hint="--pool" if pool else "--auto",
        )
    _check_levels(quantile, interval)
    censoring = Censoring(high, censored, event, below, entry, cumulative)
    if cumulative and (None in (high, weight) or value or low or entry or censoring.marks):
        raise typer.BadParameter(
            "it needs --high and --weight, and takes no other column but --by",
            param_hint="--cumulative",
        )
    value = [] if cumulative else _value_columns(value, low, censoring)
    model: dict[str, Any] = {"discrete": discrete, "transform": transform and transform.value}
    if auto or pool:
        model |= {"pool" if pool else "auto": True, "support": support}
    elif components:
        model["components"] = components if components == "auto" else int(components)
    else:
        model |= {"method": method.value, "support": support}
    reading = _reading(decimal, delimiter, encoding, header_row, no_header, sheet, missing)
    from lcjax.cli import commands

    picture = None if plot is None else commands.Picture(plot, log, panels)
    extras = Extras(quantile or (), test, interval)
    commands.fit(file, value, by or [], weight, censoring, reading, model, extras, out, picture)


@app.command()
def model(
    file: File,
    value: Annotated[str | None, _option("COL", "The column of numbers to predict.")] = None,
    by: Annotated[list[str] | None, _option("COL", "A column of labels; may be repeated.")] = None,
    given: Annotated[
        list[str] | None, _option("COL", "A column of numbers to predict from; may be repeated.")
    ] = None,
    weight: Weight = None,
    discrete: Discrete = False,
    support: Support = None,
    out: Annotated[Path | None, _option("MODEL", "Save the model, as .npz.")] = None,
    plot: Plot = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    header_row: HeaderRow = None,
    no_header: NoHeader = False,
    sheet: Sheet = None,
    missing: Missing = None,
) -> None:
    """Learn a value's distribution for any row, from its labels and numbers.

    Prints how much each --by and --given column moves the level, in the value's units, and the
    spread, as a share. 'lcjax score' then predicts and scores rows with the model from --out.
    """
    _check_support(support)
    reading = _reading(decimal, delimiter, encoding, header_row, no_header, sheet, missing)
    from lcjax.cli import commands

    picture = None if plot is None else commands.Picture(plot, False, _PANELS)
    options = {"discrete": discrete, "support": support}
    commands.model(file, value, by or [], given or [], weight, reading, options, out, picture)


@app.command()
def score(
    fits: Fits,
    file: File,
    value: Value = None,
    by: By = None,
    low: Low = None,
    high: High = None,
    event: Event = None,
    censored: Censored = None,
    below: Below = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Do not look for the fit's columns that censor a value.")
    ] = False,
    quantile: Quantile = None,
    interval: Interval = None,
    decimal: Decimal = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    header_row: HeaderRow = None,
    no_header: NoHeader = False,
    sheet: Sheet = None,
    missing: Missing = None,
) -> None:
    """Say how unusual each row of a table is, under saved fits or a saved model.

    Prints each row as CSV, with its log density, its two-sided tail probability, and the chance
    that it is an outlier. --value and --by default to the columns that were fitted. A row that
    is censored, or an interval, gets no scores. With --quantile or --interval, the table needs no
    value column.
    """
    _check_levels(quantile, interval)
    censoring = Censoring(high, censored, event, below, exact=exact)
    value = _value_columns(value, low, censoring)
    reading = _reading(decimal, delimiter, encoding, header_row, no_header, sheet, missing)
    from lcjax.cli import commands

    extras = Extras(quantile or (), interval=interval)
    commands.score(fits, file, value, by, censoring, reading, extras)


@app.command()
def sample(
    fits: Fits,
    count: Annotated[int, _option("N", "Draws per group.", "-n", "--count", min=1)] = 10,
    seed: Annotated[
        int, _option("S", "The same seed gives the same draws.", min=0, max=2**63 - 1)
    ] = 0,
) -> None:
    """Draw new values from each group's fit, as CSV."""
    from lcjax.cli import commands

    commands.sample(fits, count, seed)


@app.command()
def plot(
    fits: Fits,
    out: Annotated[Path, _option("IMAGE", "Where to save the plot: .png, .svg or .pdf.")],
    log: Log = False,
    panels: Panels = _PANELS,
) -> None:
    """Plot saved fits, each over an outline of its data; or a saved model."""
    from lcjax.cli import commands

    commands.plot(fits, commands.Picture(out, log, panels))


def _check_support(support: tuple[float, float] | None) -> None:
    if support and not support[0] < support[1]:
        raise typer.BadParameter("LO must be less than HI", param_hint="--support")


def _check_levels(quantile: list[float] | None, interval: float | None) -> None:
    if not all(0 <= level <= 1 for level in quantile or ()):
        raise typer.BadParameter("it lies between 0 and 1, as 0.975 does", param_hint="--quantile")
    if interval is not None and not 0 < interval < 1:
        raise typer.BadParameter("it lies between 0 and 1, as 0.95 does", param_hint="--interval")


def _value_columns(value: list[str] | None, low: str | None, censoring: Censoring) -> list[str]:
    """The columns of the values or of their low ends, if the flags about them agree."""
    if (low is None) != (censoring.high is None) or (
        low is not None and (value or censoring.marks)
    ):
        raise typer.BadParameter(
            "they go together, in place of --value, --event, --censored and --below"
            + "; to fit counts up to each --high, pass --cumulative" * (low is None),
            param_hint="--low and --high",
        )
    if censoring.event is not None and censoring.censored is not None:
        raise typer.BadParameter("it is the opposite of --censored; pass one", param_hint="--event")
    return (value or []) if low is None else [low]


def _reading(
    decimal: str | None,
    delimiter: str | None,
    encoding: str | None,
    header_row: int | None,
    no_header: bool,
    sheet: str | None,
    missing: list[str] | None,
) -> ReadOptions:
    if decimal not in (None, ".", ","):
        raise typer.BadParameter("it takes '.' or ','", param_hint="--decimal")
    if no_header and header_row:
        raise typer.BadParameter("it contradicts --header-row", param_hint="--no-header")
    header_row = 0 if no_header else header_row
    return ReadOptions(encoding, delimiter, decimal, header_row, sheet, missing or ())
