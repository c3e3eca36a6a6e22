PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick lint bench

demo: .venv/installed
	$(BIN)/cohabit demo

test: .venv/installed-dev
	$(BIN)/pytest -n auto -q

quick: .venv/installed-dev
	$(BIN)/pytest -n auto -q -m 'not slow'

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python -m bench $(SUITES)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
