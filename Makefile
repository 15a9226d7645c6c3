# Each target installs what it needs into .venv. `make PYTHON=python3.13 demo` picks the interpreter.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint kernels install docs bench leaderboard check-install

demo: .venv/base
	$(BIN)/qahc benchmark QAHC-Net1-v0 --policies rules,constant,miqcqp,coupled-energy,ppo --episodes 10

test: .venv/all
	$(MAKE) --no-print-directory -j 2 lint kernels
	$(BIN)/pytest -n 2 --dist loadfile

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Compiled once, for all the test workers.
kernels:
	$(BIN)/qahc run QAHC-ThreeNode-v0 --hours 1 > /dev/null

install: .venv/all

docs: .venv/all
	$(BIN)/python scripts/studies/reference.py
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site

bench: .venv/base
	$(BIN)/python scripts/studies/bench/main.py

leaderboard: .venv/all
	$(BIN)/python scripts/studies/leaderboard.py

check-install: .venv/base
	PYTHON=$(BIN)/python .ci/check-install

.venv/base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qahc needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv
	$(INSTALL) -e .
	@touch $@

.venv/all: .venv/base
	$(INSTALL) torch==2.13.0 -e '.[agents,cluster,offline,docs,dev]'
	@touch $@
