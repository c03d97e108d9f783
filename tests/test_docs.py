import doctest
import importlib
import re
from pathlib import Path

import pytest

import lcjax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch, lenient):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {})


@pytest.mark.filterwarnings("error::lcjax.FitWarning")
@pytest.mark.parametrize(
    "module",
    [
        "estimators.auto",
        "estimators.fit",
        "estimators.groups",
        "estimators.intervals",
        "estimators.log_concavity",
        "estimators.mixture",
        "estimators.pooled",
        "estimators.standard_errors",
        "steps.projection.nearest",
    ],
)
def test_docstring_examples_run(module):
    outcome = doctest.testmod(importlib.import_module(f"lcjax.{module}"))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in [*lcjax.__all__, *lcjax.training.__all__, *(code.name for code in lcjax.Status)]:
        assert f"`{name}" in reference, name
