PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
WHICH ?= not slow
WORKERS ?= 0
PYTEST = $(BIN)/python -m pytest --quiet $(ARGS)

.PHONY: demo test test-slow test-optimised test-quick test-gpu test-lowest lint docs bench

demo: $(VENV)/has-demo
	$(BIN)/python examples/flights.py out
	$(BIN)/lcjax fit out/flights.csv --value air_time --by origin --by dest --by month \
		--pool --interval 0.95 --out out/flights.npz > out/fits.csv
	head -n 4 out/fits.csv

test: $(VENV)/has-test
	$(MAKE) --jobs 2 test-optimised test-quick

# Those that need large programs which the others do not.
test-slow:
	$(MAKE) test WHICH=slow WORKERS=2

# Compiling takes most of the time, so only the tests of the fits' numbers get XLA's optimiser.
test-optimised:
	$(PYTEST) -m "($(WHICH)) and optimised and not unoptimised"

test-quick:
	$(PYTEST) -m "($(WHICH)) and (unoptimised or not optimised)" --quick-compile -n $(WORKERS) --dist loadfile $(QUICK_ARGS)

# In an environment of its own, of 4 GB. With no card, JAX must be told not to look for one.
test-gpu:
	$(MAKE) .venv-gpu/has-cuda VENV=.venv-gpu PINS=pytest
	JAX_PLATFORMS=$$(nvidia-smi > /dev/null 2>&1 || echo cpu) \
		.venv-gpu/bin/python -m pytest --quiet $(ARGS) tests/gpu

# All the tests again, in an environment of their own, with every lower bound of pyproject.toml.
test-lowest:
	$(MAKE) test test-slow VENV=.venv-lowest PINS="--constraint .venv-lowest/lowest.txt"

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

# The benchmarks also need R with its logcondens and logconPH packages, and time logconcens if it
# is there.
bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.real
	$(BIN)/python -m benchmarks.groups
	$(BIN)/python -m benchmarks.rows
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.intervals
	$(BIN)/python -m benchmarks.lifetimes
	$(BIN)/python -m benchmarks.transformer
	$(BIN)/python -m benchmarks.gradients
	$(BIN)/python -m benchmarks.speed

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)/lowest.txt
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
