PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install -q

.PHONY: demo lint test docs wheel bench

demo: $(VENV)/.installed
	$(BIN)/torchbow demo

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal --ignore tests/live
	$(BIN)/pytest -q -rs tests/live

docs: $(VENV)/.installed-docs
	$(BIN)/python docs/site/build.py

wheel:
	bash .ci/check-wheel $(PYTHON)

# The peers that go in without their dependencies would otherwise pin old versions of ours.
bench: $(VENV)/.installed-bench
	$(BIN)/pip install -q --no-deps basic-pitch synctoolbox libfmp ddtw swift-f0 sot-loss cels-audio philtorch torchlpc transkun
	$(BIN)/python benchmarks/everything.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchbow needs Python 3.11 or newer: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) -e '.[$*]'
	touch $@
