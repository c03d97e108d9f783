import doctest
import importlib
import re

import pytest

import lcjax
from tests.pages import README, ROOT, TUTORIAL, agrees, examples, run_python

PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
# The other two also use the command, so they run with its tests.
WITH_PYTHON = [p for p in PAGES if examples(p, "python") and p not in (README, TUTORIAL)]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_PYTHON, ids=name_of)
def test_snippets_run_and_print_what_is_shown(page, tmp_path, monkeypatch, lenient):
    monkeypatch.chdir(tmp_path)
    run_python(examples(page, "python"))


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("COOL 17 [286.30 0.01]", True),
        ("COOL  17  [290.1  0.  ]", True),
        ("COOL 18 [286.30 0.01]", False),
        ("COOL 17 [300.00 0.01]", False),
        ("COOL 17 [-286.30 0.01]", False),
        ("COOL 17 [286.30 0.03]", False),
        ("COOL 17 [286.30 nan]", False),
        ("COOL 17 [286.30]", False),
        ("GALT 17 [286.30 0.01]", False),
    ],
)
def test_an_output_may_differ_only_a_little(printed, expected):
    assert agrees(printed, "COOL 17 [286.30 0.01]") == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("error::lcjax.FitWarning")
@pytest.mark.parametrize(
    "module",
    [
        "estimators.auto",
        "estimators.fit",
        "estimators.groups",
        "estimators.intervals",
        "estimators.log_concavity",
        "estimators.lookup",
        "estimators.mixture",
        "estimators.pooled",
        "estimators.standard_errors",
        "regression.fit",
        "steps.projection.nearest",
    ],
)
def test_docstring_examples_run(module):
    outcome = doctest.testmod(importlib.import_module(f"lcjax.{module}"))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_guide_lists_every_status():
    guide = (ROOT / "docs/guides/fitting.md").read_text()
    for code in lcjax.Status:
        assert f"| `{code.name}` | {code.value} |" in guide, code.name


def test_the_site_renders_every_public_docstring():
    lines = {line for page in ROOT.glob("docs/api/*.md") for line in page.read_text().splitlines()}
    names = list(lcjax.__all__)
    for module in "training", "numpyro", "sklearn":
        names += [f"{module}.{name}" for name in getattr(lcjax, module).__all__]
    assert not [name for name in names if f"::: lcjax.{name}" not in lines]
