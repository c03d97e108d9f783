"""Imports point down the layers only, and no module is part of a circle."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__main__", "cli", "plotting", "numpyro", "sklearn", "training"},
    {"files.saved_entries", "files.saved_fits", "files.saved_labels", "files.saved_models"},
    {"regression"},
    {"estimators"},
    {"runtime"},
    {"tables"},
    {"steps"},
    {"results"},
    {"distributions"},
    {"compiling"},
    {"files", "_old_paths"},
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "lcjax").rglob("*.py")
}
del MODULES["lcjax"]  # it loads the public names on first use


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


GRAPH = {module: set(imports(module)) & set(MODULES) for module in MODULES}


def depth(module):
    names = {module.split(".")[1], module.removeprefix("lcjax.")}
    return min(i for i, layer in enumerate(LAYERS) if names & layer)


def test_imports_point_down():
    assert not [(a, b) for a, used in GRAPH.items() for b in used if depth(b) < depth(a)]


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_the_command_starts_without_the_solvers_of_the_regression():
    program = "import sys, lcjax.cli.commands; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "lcjax.regression.ridge" in loaded
    assert not {"scipy.special", "scipy.sparse.linalg"} & set(loaded)


def test_data_frames_are_read_without_the_libraries_of_the_command():
    program = "import sys, lcjax; lcjax.fit_table, lcjax.fit_groups; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"polars", "openpyxl", "typer"} & set(loaded)


def test_each_constant_has_its_own_line():
    paths = [*MODULES.values(), *(ROOT / "benchmarks").glob("*.py")]
    shared = [
        f"{path.name}:{node.lineno}"
        for path in paths
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    ]
    assert shared == []
