PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
BENCHMARKS ?= serving generation platform_cost bandwidth block_scaling

.PHONY: install demo test lint bench

install: $(INSTALLED)

# pip compiles on one core, so compileall does it on all. Like pip, it passes over the few files in
# the dependencies that do not compile.
$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -W ignore -m compileall -qq -j0 .venv/lib || true
	touch $@

demo: install
	$(BIN)/chanlab demo

test: install
	$(BIN)/pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: export CHANLAB_HOME ?= build/bench
bench: install
	set -e; for name in $(BENCHMARKS); do echo "== $$name"; $(BIN)/python benchmarks/$$name.py; done
