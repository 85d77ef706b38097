# Every target installs what it needs into $(VENV). Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip --disable-pip-version-check install --quiet
PYTEST = -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -ra --durations 5
PROTOC_VERSION = 1.68.1
PROTOC = $(VENV)/grpcio-tools-$(PROTOC_VERSION)
FLOORS ?= $(VENV)/floors
SITE ?= build/manual

.PHONY: help install demo test floors lint docs proto

help:
	@echo "make install  install the commands into $(BIN)"
	@echo "make demo     start a server, solve a generated treatment plan on it, and stop it"
	@echo "make test     run the tests"
	@echo "make floors   run the tests with the oldest allowed version of each dependency"
	@echo "make lint     check style, types, dependencies, import direction and the stubs"
	@echo "make docs     build the manual as a site, in $(SITE)"
	@echo "make proto    regenerate the gRPC stubs"

install: $(VENV)/.installed

demo: $(VENV)/.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/.installed-dev
	$(BIN)/python $(PYTEST) $(TESTS)

floors: $(FLOORS)/.installed
	$(FLOORS)/bin/python $(PYTEST) $(TESTS)

lint: $(VENV)/.installed-dev | $(PROTOC)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/deptry solver proto server client
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/python proto/generate.py --check $(PROTOC)

# A dead link is a warning, and any warning fails the build.
docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs . $(SITE)
	@echo "Open $(SITE)/docs/index.html"

proto: $(VENV)/.installed-dev | $(PROTOC)
	$(BIN)/python proto/generate.py $(PROTOC)

# Apart, and without its dependencies, or it would hold the tests to an old protobuf.
$(PROTOC): | $(BIN)/pip
	$(PIP) --no-deps --target $@ grpcio-tools==$(PROTOC_VERSION)

# The oldest versions have wheels for the oldest Python, so name that one in PYTHON.
$(FLOORS)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(PYTHON) -c 'import tomllib; project = tomllib.load(open("$<", "rb"))["project"]; \
		wanted = project["dependencies"] + project["optional-dependencies"]["jobqueue"]; \
		print("\n".join(wanted).replace(">=", "=="))' > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip --disable-pip-version-check install \
		--constraint $(FLOORS)/floors.txt --editable '.[test]'
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing supersplit. The first time takes a minute or two."
	$(PIP) --editable .
	@touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	@echo "Installing supersplit and the tools for its manual. The first time takes a minute or two."
	$(PIP) --editable '.[docs]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing supersplit and its test tools. The first time takes a minute or two."
	$(PIP) --editable '.[dev]'
	@touch $@ $(VENV)/.installed $(VENV)/.installed-docs
