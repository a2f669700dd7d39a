# Each target installs what it needs into .venv. To choose the interpreter: make PYTHON=/path/to/python3.12 ...
PYTHON ?= $(shell for name in python3 python3.11 python3.12 python3.13 python3.14 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: help install kernels demo test lint bench-quick bench wheel tx2-wheels

help:
	@echo "make demo     fly a simulated flight through the daemon, and write its report to out/demo"
	@echo "make install  install the command as $(BIN)/companion"
	@echo "make test     run the tests, on all cores"
	@echo "make lint     check style, types and the direction of imports"
	@echo "make bench-quick  check for regressions, in at most 15 minutes"
	@echo "make bench    run all the benchmarks; ARGS=--record keeps the results"
	@echo "make wheel    build a wheel in dist"
	@echo "make tx2-wheels  check that all that flies has wheels for a Jetson TX2"

install: kernels

# It returns at once unless their source has changed.
kernels: .venv/installed
	$(BIN)/python -m companion.vision.compiled

demo: kernels
	$(BIN)/companion demo --out out/demo

# Many tests start the command, which must not compile its source anew each time.
test: .venv/installed-dev .venv/depthai-3
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses auto --dist loadgroup --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench-quick: .venv/installed
	$(BIN)/python -m tools.bench --quick $(ARGS)

bench: .venv/installed
	$(BIN)/python -m tools.bench $(ARGS)

wheel: | $(BIN)/pip
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .

# pip takes each tag as it stands, so all that glibc 2.27 can run are named.
TX2_PLATFORMS := manylinux2014 $(addprefix manylinux_2_,17 18 19 20 21 22 23 24 25 26 27)
tx2-wheels: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --dry-run --ignore-installed --target .venv/tx2 \
		--only-binary :all: --python-version 3.11 $(TX2_PLATFORMS:%=--platform %_aarch64) --constraint constraints.txt '.[all]'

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

# The OAK-D is tested with both of the library's interfaces.
.venv/depthai-3: | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --target $@ depthai==3.12.0 \
		|| echo "No depthai 3 for this machine: its tests will be skipped"
