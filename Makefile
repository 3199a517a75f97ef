PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: example test test-all lint docs benchmarks paper

example: $(VENV)/.has-plain
	$(BIN)/jax-dbn solve examples/falkner_skan.toml --plot boundary_layer.png

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.has-test
	$(PYTEST)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-dev
	$(BIN)/python .ci/run_docs.py

benchmarks: $(VENV)/.has-benchmarks
	$(BIN)/python benchmarks/run.py

paper: $(VENV)/.has-plain
	$(BIN)/python benchmarks/paper.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The package, with the extra that the target's name ends in.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter plain,$*),,[$*])"
	touch $@
