"""One process may use float32 and float64 by turns.

JAX remembers how it converted a 64-bit NumPy array, by the array's identity and whatever the
precision. So an array that outlives a trace comes back in the wrong type.
"""

import importlib
import pkgutil
import subprocess
import sys

import numpy as np
import pytest

import lcjax

BY_TURNS = """if True:
    import re, sys
    import jax
    import lcjax

    def every_estimator(x):
        fits = [lcjax.fit(x, method=method) for method in ("robust", "mle", "tv")]
        fits += [lcjax.fit(x, transform="auto"), lcjax.fit_mixture(x, components=2)]
        fits += [lcjax.fit_pooled(x), lcjax.fit_intervals(x, x + 1), lcjax.fit_auto(x)]
        others = lcjax.fit_piecewise_linear(x), lcjax.log_concavity_test(jax.random.key(0), x)
        return fits, others, fits[-1].dist.entropy()

    alive = []
    for dtype in sys.argv[1:]:
        with jax.enable_x64(dtype == "float64"):
            alive.append(jax.jit(every_estimator).trace(jax.ShapeDtypeStruct((8, 20), dtype)))
            lowered = alive[-1].lower()
            products = re.findall("= stablehlo.dot.*", lowered.as_text())
            assert products and all("HIGHEST" in line for line in products)
            outputs = jax.tree.leaves(lowered.out_info)
            print(*{x.dtype for x in outputs if x.dtype.kind == "f"})
"""


def test_no_module_holds_a_64_bit_array():
    names = [found.name for found in pkgutil.walk_packages(lcjax.__path__, "lcjax.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    arrays = {
        f"{module.__name__}.{name}": value
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, np.ndarray)
    }
    assert arrays and not [name for name, array in arrays.items() if array.itemsize > 4]


@pytest.mark.slow
@pytest.mark.optimised  # it compiles nothing, and that process has time to spare
@pytest.mark.parametrize("order", [["float32", "float64"], ["float64", "float32"]])
def test_every_estimator_lowers_in_either_order(order):
    done = subprocess.run([sys.executable, "-c", BY_TURNS, *order], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == order
