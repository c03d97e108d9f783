"""The Typer application.

Each subcommand is a dataclass of its options. Typer builds one from the arguments, and passes it to
`_run`, which does the work.
"""

from typing import Annotated, Any

import typer

from lcjax import __version__
from lcjax.cli.options import Fit, Model, Plot, Sample, Score


def _run(flags: Any, **_: Any) -> None:
    # These are slow to import, and help and wrong arguments do not need them.
    import jax

    from lcjax.cli.commands import fit, model, plot, sample
    from lcjax.cli.scoring import score

    work = {Fit: fit, Model: model, Score: score, Sample: sample, Plot: plot}[type(flags)]
    with jax.enable_x64(True):  # so that large offsets, such as Unix times, stay exact
        work(flags)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lcjax {__version__}")
        raise typer.Exit


app = typer.Typer(
    result_callback=_run,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for subcommand in Fit, Model, Score, Sample, Plot:
    app.command()(subcommand)


@app.callback()
def lcjax(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version)
    ] = False,
) -> None:
    """Fit a log-concave distribution to each group of a table, unswayed by outliers."""
