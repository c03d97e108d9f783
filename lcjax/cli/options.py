"""The subcommands' options, and which of them go together.

Each subcommand is a dataclass: Typer reads its fields as the options, and its docstring as the
help. Options that several subcommands share are base classes. The help lists the last base first.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from lcjax.tables.options import ReadOptions


def _option(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, **settings)


def _switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def _require(holds: object, flag: str, complaint: str) -> None:
    if not holds:
        raise typer.BadParameter(complaint, param_hint=flag)


def _in_order(support: tuple[float, float] | None) -> tuple[float, float] | None:
    _require(not support or support[0] < support[1], "--support", "LO must be less than HI")
    return support


Text = str | None
Texts = list[str] | None
_FORMATS = "CSV, TSV (also compressed), Parquet, xlsx or .npy; - reads stdin."
_MARK = "COL[=VALUE]"


@dataclass(kw_only=True)
class _Saved:
    fits: Annotated[Path, typer.Argument(metavar="FITS", help="A file that --out wrote.")]


@dataclass(kw_only=True)
class _Reading:
    file: Annotated[str, typer.Argument(metavar="FILE", help=_FORMATS)]
    decimal: Annotated[Literal[".", ","] | None, _option(None, "The decimal mark.")] = None
    delimiter: Annotated[Text, _option("CHAR", "What parts cells: a character, tab or space.")] = (
        None
    )
    encoding: Annotated[Text, _option("NAME", "The text encoding, such as cp1251.")] = None
    header_row: Annotated[
        int | None, _option("N", "The row with the column names.", min=1, max=10**5)
    ] = None
    no_header: Annotated[bool, _switch("--no-header", "The first row is data.")] = False
    sheet: Annotated[Text, _option("NAME", "The sheet of a workbook.")] = None
    missing: Annotated[Texts, _option("TEXT", "A cell that means missing; may be repeated.")] = None

    def __post_init__(self) -> None:
        _require(
            not (self.no_header and self.header_row), "--no-header", "it contradicts --header-row"
        )

    def reading(self, *wanted: Text) -> ReadOptions:
        """How to read the file, in whose header the `wanted` names should be."""
        row, names = 0 if self.no_header else self.header_row, [*filter(None, wanted)]
        return ReadOptions(
            self.encoding, self.delimiter, self.decimal, row, self.sheet, self.missing or (), names
        )


@dataclass(kw_only=True)
class _Fitting:
    weight: Annotated[Text, _option("COL", "How many times each value counts.")] = None
    discrete: Annotated[bool, _switch("--discrete", "Fit on the integers.")] = False
    support: Annotated[
        tuple[float, float] | None,
        _option("LO HI", "Known bounds, such as 0 inf.", callback=_in_order),
    ] = None
    out: Annotated[Path | None, _option("FITS", "Save what was fitted, as .npz.")] = None
    plot: Annotated[Path | None, _option("IMAGE", "Save a plot: .png, .svg or .pdf.")] = None


@dataclass(kw_only=True)
class _Plotting:
    log: Annotated[bool, _switch("--log", "Plot on a log scale.")] = False
    panels: Annotated[
        int, _option("N", "Plot at most N groups, the worst fits first.", min=1, max=100)
    ] = 16


@dataclass(kw_only=True)
class ColumnFlags:
    """The columns that say where each row's value lies, and to which group it belongs."""

    value: Annotated[
        Texts, _option("COL", "A column of numbers, by name or position; may be repeated.")
    ] = None
    by: Annotated[Texts, _option("COL", "A column of group labels; may be repeated.")] = None
    low: Annotated[Text, _option("COL", "The low ends of intervals; empty is open.")] = None
    high: Annotated[Text, _option("COL", "Their high ends; empty is open.")] = None
    event: Annotated[
        Text, _option(_MARK, "1, true or VALUE where the event happened; the rest is censored.")
    ] = None
    censored: Annotated[
        Text, _option(_MARK, "1, true or VALUE where the value is only a lower limit.")
    ] = None
    below: Annotated[
        Text, _option(_MARK, "1, true or VALUE for a non-detect, whose value is its limit.")
    ] = None

    @property
    def marks(self) -> dict[str, str]:
        """Each COL or COL=CODE that was given, by its flag."""
        marks = {"--censored": self.censored, "--event": self.event, "--below": self.below}
        return {flag: mark for flag, mark in marks.items() if mark is not None}

    @property
    def censoring(self) -> list[str]:
        """The names of the columns that tell which values are not exact."""
        marked = (mark.partition("=")[0] for mark in self.marks.values())
        return [*filter(None, [self.low, self.high]), *marked]

    def _check_columns(self) -> None:
        if self.low is not None or self.high is not None:
            _require(
                None not in (self.low, self.high) and not (self.value or self.marks),
                "--low and --high",
                "they go together, in place of --value, --event, --censored and --below"
                + "; to fit counts up to each --high, pass --cumulative" * (self.low is None),
            )
        is_one = self.event is None or self.censored is None
        _require(is_one, "--event", "it is the opposite of --censored; pass one")


@dataclass(kw_only=True)
class Predictions:
    """The quantiles and the interval to print beside the usual columns."""

    quantile: Annotated[
        list[float] | None,
        _option("Q", "Also print this quantile, such as 0.975; may be repeated."),
    ] = None
    interval: Annotated[
        float | None,
        _option("LEVEL", "Also print where a fresh value falls with this chance, such as 0.95."),
    ] = None

    @property
    def levels(self) -> list[float]:
        return list(dict.fromkeys(self.quantile or ()))

    def _check_levels(self) -> None:
        are_levels = all(0 <= level <= 1 for level in self.levels)
        _require(are_levels, "--quantile", "it lies between 0 and 1, as 0.975 does")
        is_level = self.interval is None or 0 < self.interval < 1
        _require(is_level, "--interval", "it lies between 0 and 1, as 0.95 does")


@dataclass(kw_only=True)
class Fit(_Reading, _Plotting, Predictions, _Fitting, ColumnFlags):
    """Fit each group of a table, and print a row for each.

    The rows form a table on a terminal, and CSV when piped. --value may be left out when only one
    column is numeric. For data that is skewed, or has zeros or several modes, pass --auto. For
    many small groups of one kind, pass --pool. For covariates or several keys, see 'lcjax model'.
    """

    entry: Annotated[Text, _option("COL", "The value at which the row came under observation.")] = (
        None
    )
    cumulative: Annotated[
        bool, _switch("--cumulative", "--weight counts all up to --high, as Prometheus does.")
    ] = False
    method: Annotated[
        Literal["robust", "tv", "mle"],
        _option(None, "Set outliers aside; or least total variation; or maximum likelihood."),
    ] = "robust"
    components: Annotated[Text, _option("N|auto", "Fit a mixture of 1 to 4 components.")] = None
    auto: Annotated[
        bool, _switch("--auto", "Choose atoms, a transform and components for each group.")
    ] = False
    pool: Annotated[
        bool, _switch("--pool", "As --auto, but small groups borrow from the others.")
    ] = False
    transform: Annotated[Literal["log", "auto"] | None, _option(None, "Fit after a transform.")] = (
        None
    )
    test: Annotated[bool, _switch("--test", "Also print a p-value for log-concavity.")] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_levels()
        if self.cumulative:
            others = self.value or self.low or self.entry or self.marks
            complaint = "it needs --high and --weight, and takes no other column but --by"
            _require(self.high and self.weight and not others, "--cumulative", complaint)
        else:
            self._check_columns()
        if self.components is not None:
            is_known = self.components in ("auto", "1", "2", "3", "4")
            _require(is_known, "--components", "it takes 1, 2, 3, 4 or auto")
            is_plain = self.method == "robust" and not self.support
            _require(is_plain, "--components", "mixtures take no --method or --support")
        if self.auto or self.pool:
            _require(
                self.method == "robust" and not (self.components or self.transform),
                "--pool" if self.pool else "--auto",
                "it makes its own choices, and takes no --components, --transform or --method",
            )

    def estimator(self) -> dict[str, Any]:
        """The arguments for `fit_with`."""
        shared = {"discrete": self.discrete, "transform": self.transform}
        if self.auto or self.pool:
            return shared | {"pool" if self.pool else "auto": True, "support": self.support}
        if count := self.components:
            return shared | {"components": count if count == "auto" else int(count)}
        return shared | {"method": self.method, "support": self.support}


@dataclass(kw_only=True)
class Model(_Reading, _Fitting):
    """Learn a value's distribution for any row, from its labels and numbers.

    Prints how much each --by and --given column moves the level, in the value's units, and the
    spread, as a share. 'lcjax score' then predicts and scores rows with the model from --out.
    """

    value: Annotated[Text, _option("COL", "The column of numbers to predict.")] = None
    by: Annotated[Texts, _option("COL", "A column of labels; may be repeated.")] = None
    given: Annotated[
        Texts, _option("COL", "A column of numbers to predict from; may be repeated.")
    ] = None


@dataclass(kw_only=True)
class Score(_Reading, Predictions, ColumnFlags, _Saved):
    """Say how unusual each row of a table is, under saved fits or a saved model.

    Prints each row as CSV, with its log density, its two-sided tail probability, and the chance
    that it is an outlier. --value and --by default to the columns that were fitted. A row that
    is censored, or an interval, gets no scores. With --quantile or --interval, the table needs no
    value column.
    """

    exact: Annotated[
        bool, _switch("--exact", "No row is censored, even if some of those fitted were.")
    ] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_levels()
        self._check_columns()


@dataclass(kw_only=True)
class Sample(_Saved):
    """Draw new values from each group's fit, as CSV."""

    count: Annotated[int, _option("N", "Draws per group.", "-n", "--count", min=1)] = 10
    seed: Annotated[
        int, _option("S", "The same seed gives the same draws.", min=0, max=2**63 - 1)
    ] = 0


@dataclass(kw_only=True)
class Plot(_Plotting, _Saved):
    """Plot saved fits, each over an outline of its data; or a saved model."""

    out: Annotated[Path, _option("IMAGE", "Where to save the plot: .png, .svg or .pdf.")]
