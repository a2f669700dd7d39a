# Each target installs what it needs into .venv. To choose the interpreter: make PYTHON=/path/to/python3.12 ...
PYTHON ?= $(shell for name in python3 python3.11 python3.12 python3.13 python3.14 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: help install demo test lint bench wheel

help:
	@echo "make demo     fly a simulated flight through the daemon, and write its report to out/demo"
	@echo "make install  install the command as $(BIN)/companion"
	@echo "make test     run the tests"
	@echo "make lint     check style, types and the direction of imports"
	@echo "make bench    run the benchmarks"
	@echo "make wheel    build a wheel in dist"

install: .venv/installed

demo: .venv/installed
	$(BIN)/companion demo --out out/demo

test: .venv/installed-dev
	$(BIN)/python -m pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m tools.bench

wheel: | $(BIN)/pip
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .

# pip, not python: a venv whose creation failed half way has the one and not the other.
$(BIN)/pip:
	$(if $(PYTHON),,$(error Python 3.11 or newer is needed. Install it, or name it with PYTHON=/path/to/python))
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv"
	$(INSTALL) '.[logs]'
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv, with the development tools"
	$(INSTALL) '.[dev]'
	@touch $@ .venv/installed
