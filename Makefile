PYTHON ?= python3
BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# These two settings, where present, would hold OpenBLAS to an older processor's kernels.
TIMING := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(ONE_THREAD)
BENCH := $(TIMING) $(BIN)/python -m
PROGRAMS_VENV ?= .venv-programs
DOCS_VENV ?= .venv-docs
DERIVATIVES_VENV ?= .venv-derivatives
TORCH_VENV ?= .venv-torch
TORCH ?= torch==2.13.0

.PHONY: test test-oldest test-released test-torch lint docs demo bench bench-derivatives programs

test: .venv/installed
	$(ONE_THREAD) $(BIN)/pytest -q -n auto

test-oldest: .venv-oldest/installed
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/kernels $(ONE_THREAD) .venv-oldest/bin/pytest -q -n auto

test-released: .venv/installed
	$(ONE_THREAD) $(BIN)/python tests/released

test-torch: $(TORCH_VENV)/installed
	$(ONE_THREAD) $(TORCH_VENV)/bin/pytest -q tests/test_torch.py tests/test_docs.py -k "torch or batches"

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(DOCS_VENV)/installed
	NO_MKDOCS_2_WARNING=1 $(DOCS_VENV)/bin/mkdocs build

demo: .venv/installed
	$(BIN)/python examples/heating.py
	$(BIN)/python examples/drone.py

bench: .venv/installed
	$(BENCH) benchmarks
	$(BENCH) benchmarks.exact
	$(BENCH) benchmarks.unchanged_loop
	$(BENCH) benchmarks.large
	$(BENCH) benchmarks.large.growth
	$(BENCH) benchmarks.batch
	$(BENCH) benchmarks.tuning
	$(BENCH) benchmarks.running
	$(BENCH) benchmarks.size
	$(BENCH) benchmarks.network
	$(BENCH) benchmarks.custom
	$(BENCH) benchmarks.routines
	$(BENCH) benchmarks.gallery

bench-derivatives: $(DERIVATIVES_VENV)/installed
	$(TIMING) RAYON_NUM_THREADS=1 $(DERIVATIVES_VENV)/bin/python -m benchmarks.derivatives

programs: $(PROGRAMS_VENV)/installed
	sed -n '/^```python/,/^```/{/^```/!p;}' docs/libraries.md | $(PROGRAMS_VENV)/bin/python -
	$(TIMING) $(PROGRAMS_VENV)/bin/python -m benchmarks.programs

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# The reference is read from the source, so the site needs none of tvopt's dependencies.
$(DOCS_VENV)/installed: docs/site/requirements.txt
	$(PYTHON) -m venv $(DOCS_VENV)
	$(DOCS_VENV)/bin/pip install --quiet --requirement $<
	touch $@

$(DERIVATIVES_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(DERIVATIVES_VENV)
	$(DERIVATIVES_VENV)/bin/pip install --quiet --editable . diffcp==1.1.9 moreau==0.4.1
	touch $@

# PyTorch goes first and alone, so that TORCH can name a build for the CPU, and its index.
$(TORCH_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(TORCH_VENV)
	$(TORCH_VENV)/bin/pip install --quiet $(TORCH)
	$(TORCH_VENV)/bin/pip install --quiet --editable ".[torch]" hypothesis pytest
	touch $@

# skfolio asks for cvxpy-base, which would overwrite cvxpy's files.
$(PROGRAMS_VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(PROGRAMS_VENV)
	$(PROGRAMS_VENV)/bin/pip install --quiet --editable . cvxportfolio dccp plotly pyportfolioopt scikit-learn
	$(PROGRAMS_VENV)/bin/pip install --quiet --no-deps skfolio
	touch $@

# Each dependency at the very release that pyproject.toml names as its lower bound.
.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	sed -nE 's/.*"([a-z-]+)(\[[a-z]+\])?>=([0-9a-z.]+)".*/\1==\3/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/pins.txt --editable ".[dev]"
	touch $@
