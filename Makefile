# The newest Python gets the newest, fastest JAX. Set PYTHON to choose another.
PYTHON ?= $(shell .ci/pythons | tail -n 1)
EXTRAS ?= dev
BIN = .venv/bin
PYTEST = $(BIN)/pytest --numprocesses auto --dist worksteal

.PHONY: install demo test test-slow test-all test-oldest lint docs

demo: install
	$(BIN)/jaxsddp train brazil --stages 120 --openings 20 --time-limit 90 --out demo --force
	$(BIN)/jaxsddp report demo --scenarios 500 --force

test: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow

test-all: install
	$(PYTEST)

test-oldest: install
	.ci/oldest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/pip install --quiet --editable '.[docs]'
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m zensical build --strict --clean

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || "$(or $(PYTHON),python3)" -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$(EXTRAS)]'
	touch $@
