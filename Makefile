PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all lint docs outputs bench calibrate

demo: $(VENV)/.installed
	$(BIN)/lowrank-lyap demo

# The tests run side by side, so each gets one BLAS thread.
test: $(VENV)/.with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not slow" $(ARGS)

# MPI ranks wait for each other at every inner product, and crawl beside other tests.
test-all: $(VENV)/.with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not mpi" $(ARGS)
	$(BIN)/pytest -q -m mpi $(ARGS)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

outputs: $(VENV)/.with-test
	$(BIN)/python -m docs.outputs $(ARGS)

bench: $(VENV)/.with-test
	mkdir -p benchmarks/results
	$(BIN)/pytest benchmarks -rs --benchmark-json benchmarks/results/latest.json $(ARGS)

calibrate: $(VENV)/.with-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m calibration $(ARGS)

# scikit-sparse is compiled against SuiteSparse: 0.5 needs its version 7.4, and 0.4 serves the older ones.
$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	@$(BIN)/pip install --quiet "scikit-sparse>=0.4.16,<0.5" > $(VENV)/cholmod.log 2>&1 \
		|| $(BIN)/pip install --quiet "scikit-sparse>=0.5" >> $(VENV)/cholmod.log 2>&1 \
		|| echo "No CHOLMOD (see $(VENV)/cholmod.log), so SuperLU will run. docs/installation.md tells how to get it."
	@touch $@

.PRECIOUS: $(VENV)/.with-%
$(VENV)/.with-%: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
