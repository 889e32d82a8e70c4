# Each target first makes a virtual environment in $(VENV) and installs this folder into it.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
IN_PARALLEL = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

.PHONY: run test-env test verify lint bench

run: $(VENV)/has-viz
	$(BIN)/python -m metapop scenarios/drift_mutation.toml

test-env: $(VENV)/has-viz,maps,cluster,test

test: test-env
	$(IN_PARALLEL) -m "not long"

# The page's tests run alone, since a browser and a server already fill two cores.
verify: test-env
	$(IN_PARALLEL) -m long --ignore tests/app/test_page.py
	$(BIN)/python -m pytest tests/app/test_page.py

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-viz,test,bench
	for name in speed small stages accuracy sampling first_call growth rules variables interaction finite networks fit fit_coverage size command page; do $(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
