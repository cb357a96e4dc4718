PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
DOCS_INSTALLED := .venv/docs-installed

.PHONY: demo test test-manual test-newest test-oldest lint format benchmarks docs notebooks pictures

demo: $(INSTALLED)
	PYTHONPATH=. $(BIN)/jaxrom run benchmarks/models/flame.py --tol 1e-2 --budget 120 \
		--scheme rk4 --out results/demo

# The tests mostly wait for small programs to compile, which these flags shorten. The tests of
# the compiler itself run with no flag.
QUICK_COMPILER := --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false
COMPILER_TESTS := tests/runtime/test_kernel.py tests/runtime/test_stored.py
PAGE_TESTS := tests/test_docs.py::test_samples_run
# Many tests start a new Python, which is slow with no bytecode. Idle threads of BLAS would spin on
# the other worker's core.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
test: $(INSTALLED)
	$(PYTEST) $(COMPILER_TESTS)
	XLA_FLAGS="$(QUICK_COMPILER)" $(PYTEST) $(addprefix --deselect ,$(COMPILER_TESTS) $(PAGE_TESTS))

test-manual: $(INSTALLED)
	$(PYTEST) $(PAGE_TESTS)

# The newest JAX needs Python 3.12 or later. Name one, or let micromamba fetch one.
NEWER_PYTHON ?= .venv-python/bin/python
# The tests of compiling and of the time loop. TESTS=tests runs them all.
TESTS ?= $(addprefix tests/,runtime integrate projection)

test-newest: $(NEWER_PYTHON)
	$(NEWER_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --no-compile --upgrade jax jaxlib hypothesis pytest pytest-xdist \
		--editable .
	.venv-newest/bin/pytest -q -n 2 $(TESTS)

.venv-python/bin/python:
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv-python --channel conda-forge python=3.13

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --constraint requirements-oldest.txt --editable ".[dev]"
	.venv-oldest/bin/pytest -q -n 2

OUTSIDE_NOTEBOOK := notebooks/7-outside-simulator.ipynb
benchmarks: $(DOCS_INSTALLED)
	$(BIN)/pip install --quiet --constraint requirements.txt --editable ".[benchmarks]"
	$(BIN)/python -m benchmarks
	$(BIN)/jupyter-execute --inplace $(OUTSIDE_NOTEBOOK)

# With --quiet, --strict would pass over broken links.
docs: $(DOCS_INSTALLED)
	$(BIN)/mkdocs build --strict

# NOTEBOOK_FLAGS= runs them and leaves their saved outputs alone.
NOTEBOOK_FLAGS ?= --inplace
notebooks: $(DOCS_INSTALLED)
	echo $(filter-out $(OUTSIDE_NOTEBOOK),$(wildcard notebooks/*.ipynb)) \
		| xargs -n 1 -P 2 $(BIN)/jupyter-execute $(NOTEBOOK_FLAGS)

pictures: $(DOCS_INSTALLED)
	$(BIN)/python docs/tools/pictures.py

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(INSTALLED)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

$(INSTALLED): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --requirement requirements.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

$(DOCS_INSTALLED): $(INSTALLED) requirements-docs.txt
	$(BIN)/pip install --quiet --no-compile -r requirements.txt -r requirements-docs.txt
	touch $@
