# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
CORE := pyproject.toml setup.py $(wildcard index/*.pyx index/*/*)

# Modules are compiled when first used, and once: the tests start hundreds of interpreters.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench torture sanitize macos arm64 clang wheel

demo: $(VENV)/installed
	$(BIN)/lshdb demo

# Ray's processes do not mix with the tests that fork, so the shards get a run of their own.
test: $(VENV)/installed-dev lint
	$(BIN)/pytest -q -n auto --maxprocesses 8 --ignore tests/distributed
	$(BIN)/pytest -q tests/distributed

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# make bench FILE=sets.jsonl.gz
bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.compare $(FILE)

torture: $(VENV)/installed-dev
	$(BIN)/pytest -q -s --long --ignore tests/distributed

sanitize: $(VENV)/installed-dev
	PYTHON=$(BIN)/python tools/sanitize.sh

# Other systems, as far as Linux can stand in for them. Each script says what it needs.
macos arm64 clang wheel: $(VENV)/installed-dev
	PYTHON=$(BIN)/python tools/systems/$@.sh

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(CORE) | $(BIN)/python
	$(PIP) --editable .
	touch $@

$(VENV)/installed-%: $(CORE) | $(BIN)/python
	LSHDB_REQUIRE_CORE=1 $(PIP) --editable '.[$*]'
	touch $@ $(VENV)/installed
