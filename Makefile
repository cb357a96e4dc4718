PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
DOCS_INSTALLED := .venv/docs-installed

.PHONY: demo test lint format benchmarks docs notebooks

demo: $(INSTALLED)
	$(BIN)/jaxrom run benchmarks/models/brusselator.py --out results/demo \
		--rank 16 --scheme rk4 --dt 0.05 --hyper gappy --tune per-mode

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2

benchmarks: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint requirements.txt --editable ".[benchmarks]"
	$(BIN)/python -m benchmarks

docs: $(DOCS_INSTALLED)
	$(BIN)/mkdocs build --strict --quiet

# NOTEBOOK_FLAGS= runs them and leaves their saved outputs alone.
NOTEBOOK_FLAGS ?= --inplace
notebooks: $(DOCS_INSTALLED)
	ls notebooks/*.ipynb | xargs -n 1 -P 2 $(BIN)/jupyter-execute $(NOTEBOOK_FLAGS)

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
