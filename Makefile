PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
KERNEL := $(shell find chanlab/estimators/kernel/c -name '*.[ch]')
BENCHMARKS ?= kernel serving capture generation platform_cost bandwidth block_scaling

.PHONY: install demo check test-quick test test-numerical test-platform lint bench

install: $(INSTALLED)

$(INSTALLED): pyproject.toml setup.py constraints.txt $(KERNEL)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/chanlab demo

# The linters beside the tests that train no network and start no server.
QUICK := tests/test_project.py tests/radio tests/promises/test_moved.py

check: install
	OMP_NUM_THREADS=1 $(MAKE) --jobs=2 --keep-going --output-sync lint test-quick

test-quick: install
	$(BIN)/pytest --quiet $(QUICK)

# Two halves side by side, each on one thread: the numerical code, and all that starts servers.
NUMERICAL := tests/estimators tests/radio tests/simulators tests/pipelines/export tests/pipelines/reproduce

test: install
	OMP_NUM_THREADS=1 $(MAKE) --jobs=2 --keep-going --output-sync test-numerical test-platform

test-numerical: install
	$(BIN)/pytest $(NUMERICAL)

test-platform: install
	$(BIN)/pytest $(addprefix --ignore=,$(NUMERICAL))

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: export CHANLAB_HOME ?= build/bench
bench: install
	set -e; for name in $(BENCHMARKS); do echo "== $$name"; $(BIN)/python benchmarks/$$name.py; done
