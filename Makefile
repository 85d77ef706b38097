# Every target installs what it needs into $(VENV). Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip --disable-pip-version-check install --quiet

.PHONY: help install demo test lint proto

help:
	@echo "make install  install the commands into $(BIN)"
	@echo "make demo     start a server, solve a generated treatment plan on it, and stop it"
	@echo "make test     run the tests"
	@echo "make lint     check style, types, dependencies, import direction and the stubs"
	@echo "make proto    regenerate the gRPC stubs"

install: $(VENV)/.installed

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -ra --durations 5

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/deptry solver proto server client
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/python proto/generate.py --check

proto: $(VENV)/.installed-dev
	$(BIN)/python proto/generate.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing supersplit. The first time takes a minute or two."
	$(PIP) --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing supersplit and its test tools. The first time takes a minute or two."
	$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/.installed
