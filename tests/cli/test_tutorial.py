"""The tutorial and the README print what they show. The command runs in this process."""

import shlex
import subprocess
from pathlib import Path

import polars as pl
import pytest

from tests.pages import README, TUTORIAL, examples, run_python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("lenient", "x32")]
ONE_GROUP_HAS_A_TYPO = "over 5% of 1 group was set aside"


def run_shell(example, run):
    """Returns what the command said on standard error."""
    printed = said = ""
    for line in example.code.replace("\\\n", "").splitlines():
        if not line.startswith("lcjax "):
            printed += subprocess.check_output(line, shell=True, text=True)
            continue
        _, *arguments, redirect, target = shlex.split(line, comments=True)
        done = run(*arguments)
        assert (done.code, redirect) == (0, ">")
        said += done.err
        Path(target).write_text(done.out, encoding="utf-8")
    example.check(printed)
    return said


def test_the_tutorial(run):
    run_python(examples(TUTORIAL, "python"))
    for made in "homes.png", "homes.npz":  # the command must make its own
        Path(made).unlink()
    fit, score, model = examples(TUTORIAL, "sh")
    assert ONE_GROUP_HAS_A_TYPO in run_shell(fit, run)
    assert not run_shell(score, run)
    typo, new_city = run_shell(model, run).splitlines()
    assert "left out 1 of 932 rows" in typo and "DAVIS" in new_city
    assert fit.shown and score.shown and model.shown and Path("homes.png").exists()


def test_the_readme(run):
    batch, homes = examples(README, "python")
    assert batch.shown and homes.shown
    run_python([batch, homes, examples(TUTORIAL, "python")[0]])  # the last writes the table
    _install, command = examples(README, "sh")
    (note,) = run_shell(command, run).splitlines()
    assert ONE_GROUP_HAS_A_TYPO in note
    assert pl.read_csv("scored.csv").filter(pl.col("outlier_probability") > 0.5).height == 1
