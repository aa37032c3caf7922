PYTHON ?= python3
VENV ?= .venv
WORKERS ?= auto
NOTEBOOKS ?= $(wildcard notebooks/*.ipynb)
BIN := $(VENV)/bin
GPU = $(shell nvidia-smi --list-gpus 2>/dev/null | grep ^GPU)
PYTEST := $(BIN)/python -m pytest --numprocesses $(WORKERS) --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-slow test-contract lint notebooks docs images bench studies

demo: $(VENV)/.demo
	$(BIN)/python notebooks/demo.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

test-contract: $(VENV)/.dev
	$(PYTEST) tests/copulas/test_contract.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.notebooks
	$(BIN)/python -m nbconvert --execute --inplace --ExecutePreprocessor.record_timing=False \
		$(NOTEBOOKS)

# Material's notice is about MkDocs 2, which pyproject.toml rules out.
docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

images: $(VENV)/.demo
	$(BIN)/python docs/images/draw.py

bench: $(VENV)/.bench $(VENV)/.$(if $(GPU),cuda,compiler)
	for script in benchmarks/speed_*.py; do $(BIN)/python $$script || exit; done
	$(if $(GPU),,JAX_PLATFORMS=cpu) PYTHONPATH=tests/support:$(VENV)/compiler \
		$(BIN)/python benchmarks/gpu_programs.py

studies: $(VENV)/.dev
	$(BIN)/python benchmarks/model_choice.py
	$(BIN)/python benchmarks/short_records.py
	$(BIN)/python benchmarks/derived_digits.py
	$(BIN)/python benchmarks/float32_errors.py
	$(BIN)/python benchmarks/interval_coverage.py
	$(BIN)/python benchmarks/ties_and_tests.py
	$(BIN)/python benchmarks/rows_in_time.py
	$(BIN)/python benchmarks/posteriors.py
	$(BIN)/python benchmarks/vine_fits.py
	$(BIN)/python benchmarks/vine_coverage.py
	$(BIN)/python benchmarks/quantile_forecasts.py
	$(BIN)/python benchmarks/kernel_fits.py
	PYTHONPATH=tests/support $(BIN)/python benchmarks/elliptical_tails.py
	PYTHONPATH=tests/support $(BIN)/python benchmarks/vine_tails.py
	PYTHONPATH=tests/support $(BIN)/python benchmarks/scenario_errors.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# XLA's compiler for CUDA needs Linux but no GPU. It is kept apart, or JAX would look for one.
$(VENV)/.compiler: $(VENV)/.bench
	[ "$$(uname)" != Linux ] || { version=$$($(BIN)/python -c "import jax; print(jax.__version__)"); \
		$(BIN)/python -m pip install --quiet --upgrade --target $(VENV)/compiler \
		jax-cuda13-plugin==$$version nvidia-cuda-nvcc; }
	touch $@

# One stamp for each extra, renewed when the dependencies change.
$(addprefix $(VENV)/.,demo dev notebooks docs bench cuda): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
