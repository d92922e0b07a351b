PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
KERNEL := $(shell find chanlab/estimators/kernel/c -name '*.[ch]')
BENCHMARKS ?= kernel serving capture generation platform_cost bandwidth block_scaling

.PHONY: install demo check test-quick test test-parts test-system lint bench

install: $(INSTALLED)

$(INSTALLED): pyproject.toml setup.py constraints.txt $(KERNEL)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/chanlab demo

# The linters beside the quick tests: the project's rules, the radio code and the linear families.
QUICK := tests/test_project.py tests/radio tests/promises/test_moved.py tests/estimators/stages
QUICK += $(foreach family,bayes fir lmmse practical,tests/estimators/test_$(family).py)

check: install
	OMP_NUM_THREADS=1 $(MAKE) --jobs=2 --keep-going --output-sync lint test-quick

test-quick: install
	$(BIN)/pytest --quiet $(QUICK)

# Two halves of about equal length side by side, each on one thread.
SYSTEM := tests/system tests/promises

test: install
	OMP_NUM_THREADS=1 $(MAKE) --jobs=2 --keep-going --output-sync test-parts test-system

test-parts: install
	$(BIN)/pytest $(addprefix --ignore=,$(SYSTEM))

test-system: install
	$(BIN)/pytest $(SYSTEM)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: export CHANLAB_HOME ?= build/bench
bench: install
	set -e; for name in $(BENCHMARKS); do echo "== $$name"; $(BIN)/python benchmarks/$$name.py; done
