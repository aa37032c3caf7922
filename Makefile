PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-slow lint bench studies

demo: .venv/.demo
	$(BIN)/python notebooks/demo.py

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.dev
	for script in benchmarks/speed_*.py; do $(BIN)/python $$script || exit; done

studies: .venv/.dev
	$(BIN)/python benchmarks/model_choice.py
	$(BIN)/python benchmarks/float32_errors.py
	$(BIN)/python benchmarks/interval_coverage.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra, renewed when the dependencies change.
.venv/.demo .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
