PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-quick test-lowest kernels lint bench load

# Flags for `isocal serve` go in ARGS: make run ARGS="--port 9000"
run: $(VENV)/.has-all
	@exec $(BIN)/isocal serve $(ARGS)

# Flags for pytest go in ARGS. JOBS=0 runs the tests in one process, as a debugger needs.
JOBS ?= logical
PYTEST = $(BIN)/pytest --numprocesses $(JOBS)
QUICK := -m 'not slow' tests/solvers tests/calibration tests/formats tests/api

test: kernels
	$(PYTEST) $(ARGS)

test-quick: kernels
	$(PYTEST) $(QUICK) $(ARGS)

# The quick tests and those of the other layers, with each dependency at its lowest version.
test-lowest:
	PYTHON=$(PYTHON) .ci/lowest --numprocesses $(JOBS) $(QUICK) \
		tests/store tests/client tests/cli $(ARGS)

# Once, beforehand: otherwise every test process and service would compile the same kernels.
kernels: $(VENV)/.has-test
	$(BIN)/python -m isocal.engine.serving.warm

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make bench NAME=solvers runs benchmarks/solvers
NAME ?= solvers
bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.$(NAME) $(ARGS)

load: $(VENV)/.has-test
	$(BIN)/python -m loadtests $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "isocal needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# One marker for each extra of pyproject.toml.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
