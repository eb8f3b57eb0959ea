# The newest Python found gets the newest, fastest JAX. Set PYTHON to choose another.
PYTHON ?= $(shell for python in python3.13 python3.12 python3; do $$python -c '' 2>/dev/null && echo $$python && break; done)
BIN = .venv/bin

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/jaxsddp train brazil --stages 120 --openings 50

test: .venv/installed
	$(BIN)/pytest --numprocesses auto --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
