PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-clusters lint lowest docs bench

demo: .venv/installed
	$(BIN)/ftr demo

# Many tests start processes, which bytecode speeds up.
PYTEST := $(BIN)/python -m compileall -q ftr_dask && OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

test: .venv/installed-dev
	$(PYTEST) -m 'not clusters and not slow'

test-slow: .venv/installed-dev
	$(PYTEST) -m 'slow and not clusters'

test-clusters: .venv/installed-dev
	$(PYTEST) -m clusters

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) scripts/lowest_versions.py > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install -q --no-compile -r .venv-lowest/pins.txt .
	scripts/smoke.sh .venv-lowest

docs: .venv/installed-dev
	$(BIN)/sphinx-build -q -W --keep-going docs docs/site

bench: .venv/installed-bench
	$(BIN)/python -m compileall -q ftr_dask
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
