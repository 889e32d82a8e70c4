# Each target first makes a virtual environment in $(VENV) and installs this folder into it.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test lint bench

run: $(VENV)/has-viz
	$(BIN)/python -m metapop scenarios/drift_mutation.toml

test: $(VENV)/has-viz $(VENV)/has-maps $(VENV)/has-cluster $(VENV)/has-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --ignore tests/app/test_page.py
	$(BIN)/python -m pytest tests/app/test_page.py

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/has-viz $(VENV)/has-test $(VENV)/has-bench
	for name in speed stages accuracy growth size command page; do $(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
