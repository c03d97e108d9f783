"""`make test-gpu`: every estimator, compiled for an H100, and run if there is a GPU."""

import re

import jax
import pytest

from benchmarks import h100
from benchmarks.cases import CASES, EPS, agree, figures
from benchmarks.launches import count
from lcjax.steps.projection.lattice import Lattice

pytestmark = pytest.mark.usefixtures("x32")

MOST_LAUNCHES = 20_000


@pytest.mark.parametrize("name", CASES)
def test_it_compiles_with_no_callback_no_float64_and_no_short_product(name):
    lowered = h100.lower(CASES[name])
    products = re.findall(r"= stablehlo\.(?:dot|convolution).*", lowered.as_text())
    assert products or name != "fit"  # some have none, but the pattern must find any
    assert [line for line in products if "HIGHEST" not in line] == []

    program = lowered.compile().as_text()
    called = set(re.findall(r'custom_call_target="([^"]*)"', program))
    assert [target for target in called if "callback" in target] == []
    assert not re.search(r"\b(f64|c128|bf16|f16)\[| (send|recv|infeed|outfeed)\(", program)
    if name.startswith("fit_auto"):
        assert count(program, turns=2).launches < MOST_LAUNCHES
    if name.startswith(("project", "fit, method='tv'")):
        assert f'"known_trip_count":{{"n":"{Lattice(EPS).intervals}"}}' in program


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="there is no GPU")
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_a_gpu_agrees_with_the_cpu(name, traced):
    function, samples = CASES[name].function, CASES[name].samples(64)
    with jax.default_device(jax.devices("cpu")[0]):
        expected = figures(function(jax.device_put(samples)))
    found = (jax.jit(function) if traced else function)(jax.device_put(samples))
    assert all(leaf.devices() == {jax.devices()[0]} for leaf in jax.tree.leaves(found))
    assert agree(figures(found), expected)
