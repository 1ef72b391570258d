PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

# Tests and workers run side by side, and OpenMP threads would only stall each other.
export OMP_NUM_THREADS := 1

.PHONY: demo demo-compiled test lint notebooks packaging benchmarks

demo: $(VENV)/.package
	$(BIN)/python examples/eight_schools.py

demo-compiled: $(VENV)/.package
	$(BIN)/python examples/eight_schools.py --compile

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/execute.py

packaging: $(VENV)/.dev
	PYTHON=$(abspath $(BIN))/python TORCH='$(TORCH)' bash .ci/install-and-run

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks $(STUDIES)

$(VENV)/.package: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet '$(TORCH)' -e .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.package
	$(BIN)/python -m pip install --quiet '$(TORCH)' -e '.[$*]'
	touch $@
