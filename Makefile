PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint benchmark gpu-kit

run: $(VENV)/.cases
	$(BIN)/sable solve case1354pegase --samples 1024

# The two workers would otherwise each start a BLAS and an OpenMP thread on every core, and
# without bytecode each Python that a test starts would compile all that it imports.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
		$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet lightsim2grid==1.3.2 power-grid-model
	$(BIN)/python -m benchmarks.speed $(ARGS)

gpu-kit: $(VENV)/.cases
	$(BIN)/python -m benchmarks.gpu_kit

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.cases: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[cases]'
	touch $@

# One release of torch, so that a new one cannot break the tests. .ci/oldest tries the oldest.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet torch==2.13.0 --editable '.[dev]'
	touch $@
