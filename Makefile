PYTHON ?= python3
BIN := .venv/bin
# Pinned for this environment only; the package admits a range.
INSTALL := $(BIN)/python -m pip install --quiet torch==2.13.0

.PHONY: demo test lint docs wheel benchmark study accuracy

demo: .venv/.package
	$(BIN)/python examples/tutorial.py

test: .venv/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/python -m sphinx -q -W --keep-going -E docs build/docs

wheel: .venv/.dev
	$(BIN)/python .ci/check_wheel.py

benchmark: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

study accuracy: .venv/.dev
	$(BIN)/python -m benchmarks.$@ $(ARGS)

.venv/.package: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.dev: .venv/.package
	$(INSTALL) --editable ".[dev]"
	touch $@
