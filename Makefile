PYTHON ?= python3
BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# These two settings, where present, would hold OpenBLAS to an older processor's kernels.
BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(ONE_THREAD) $(BIN)/python -m

.PHONY: test lint demo bench

test: .venv/installed
	$(ONE_THREAD) $(BIN)/pytest -q -n auto

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

demo: .venv/installed
	$(BIN)/python examples/heating.py
	$(BIN)/python examples/drone.py

bench: .venv/installed
	$(BENCH) benchmarks
	$(BENCH) benchmarks.exact
	$(BENCH) benchmarks.size
	$(BENCH) benchmarks.network

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
