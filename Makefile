PYTHON ?= python3
BIN := .venv/bin
# Pinned for this environment only; the package admits a range.
INSTALL := $(BIN)/python -m pip install --quiet torch==2.13.0
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-quick test-twin test-device test-pairs fuzz sanitise lint docs figures wheel installs lowest benchmark study accuracy

demo: .venv/.package
	$(BIN)/python examples/tutorial.py

test: .venv/.dev
	$(BIN)/python $(PYTEST)

test-quick: .venv/.dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-twin: .venv/.dev
	$(BIN)/python $(PYTEST) $(ARGS) --twin tests/linalg tests/solvers tests/operators \
		tests/models/test_noise.py tests/models/test_prediction.py

test-device: .venv/.dev
	$(BIN)/python -m pytest -q --standin -m standin tests/test_devices.py

test-pairs: .venv/.dev
	$(BIN)/python $(PYTEST) --all-pairs tests/pairs

fuzz: .venv/.dev
	$(BIN)/python $(PYTEST) --hypothesis-profile fuzz tests/test_decks.py -k test_any

# Builds a copy of the package, so that the usual back end stays in place. Needs GCC.
sanitise: .venv/.dev
	rm -rf build/sanitised && mkdir -p build/sanitised
	cp -r gpytorch_sparsegrid tests pyproject.toml build/sanitised
	cd build/sanitised && g++ -shared -fPIC -std=c++17 -O1 -g -fopenmp -fsanitize=address,undefined \
		-fno-sanitize-recover=all -I"$$(../../$(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		gpytorch_sparsegrid/linalg/csrc/module.cpp -o gpytorch_sparsegrid/linalg/_compiled.abi3.so
	cd build/sanitised && ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		../../$(BIN)/python -m pytest -q -s tests/linalg tests/solvers tests/surrogate/test_freeze.py -k "not export"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/python -m sphinx -q -W --keep-going -E docs build/docs

figures: .venv/.dev
	$(BIN)/python docs/draw.py

wheel: .venv/.dev
	$(BIN)/python .ci/check_install.py

installs: wheel
	$(BIN)/python .ci/check_install.py --no-compiler
	$(BIN)/python .ci/check_install.py --git
	$(BIN)/python .ci/check_install.py --git --no-compiler

lowest:
	$(PYTHON) -m venv build/lowest
	$(PYTHON) .ci/lowest.py > build/lowest/constraints.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/constraints.txt --editable ".[dev]"
	build/lowest/bin/python $(PYTEST)

benchmark: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

study accuracy: .venv/.dev
	$(BIN)/python -m benchmarks.$@ $(ARGS)

.venv/.package: setup.cfg setup.py pyproject.toml $(wildcard gpytorch_sparsegrid/linalg/csrc/*)
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/.dev: .venv/.package
	$(INSTALL) --editable ".[dev]"
	touch $@
