"""The files and pickles of every release open, and answer as they did in that release."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lcjax
from tests.fixtures.write import answers
from tests.handmade import handmade, with_spike

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parent / "fixtures"
STORED = sorted([*FIXTURES.glob("*/*.npz"), *FIXTURES.glob("*/*.pickle")])


def assert_answers(thing, expected):
    found = answers(thing)
    for name, truth in expected.items():
        if np.asarray(truth).dtype.kind == "f":
            # Most were computed in float32, whose rounding differs between processors.
            np.testing.assert_allclose(found[name], truth, rtol=2e-4, atol=1e-6, err_msg=name)
        else:
            assert np.asarray(found[name]).tolist() == truth, name


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_what_a_release_stored_answers_as_it_did(path, tmp_path):
    expected = json.loads(path.with_name("answers.json").read_text())[path.stem]
    expected_labels = expected.pop("labels", None)
    if path.parent.name == "08effcf" and path.stem in ("log", "atoms"):
        # The next release bounded far tails on the log scale by a Cauchy law's, on purpose.
        del expected["tail_probability"]
    with jax.enable_x64(path.stem == "mixture"):
        if path.suffix == ".npz":
            labels, thing = lcjax.load(path, with_labels=True)
            assert repr(None if labels is None else labels.tolist()) == expected_labels
        else:
            thing = pickle.loads(path.read_bytes())
        assert_answers(thing, expected)

        # It is whole: it can be stored again, and a result can be summarised and joined.
        assert_answers(pickle.loads(pickle.dumps(thing)), expected)
        if expected_labels is not None:
            lcjax.save(tmp_path / "again", thing)
            assert_answers(lcjax.load(tmp_path / "again"), expected)
        if isinstance(thing, lcjax.FitResult):
            joined = lcjax.concatenate([thing, lcjax.load(path.with_suffix(".npz"))])
            assert joined.summary()["n"].tolist() == 2 * expected["n"]


def test_a_pickled_status_of_an_earlier_release_opens():
    assert pickle.loads(b"clcjax.status\nStatus\n(I1\ntR.") is lcjax.Status.NO_DATA


def test_results_of_an_earlier_release_join_with_new_ones(x32):
    old = pickle.loads((FIXTURES / "08effcf/plain.pickle").read_bytes())
    joined = lcjax.concatenate([old, with_spike(handmade([0, 1]), 0.5)])
    np.testing.assert_allclose(joined.tail_probability(9.0)[:3], old.tail_probability(9.0), 1e-5)


def test_a_pickle_of_the_first_release_opens_before_lcjax_is_imported():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    stored = (FIXTURES / "3c94455/plain.pickle").read_bytes()
    assert b"2 OK" in subprocess.check_output([sys.executable, "-c", program], input=stored)
