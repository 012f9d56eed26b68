PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmarks

.venv/.product: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: .venv/.product
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: .venv/.product
	$(BIN)/streamdask run m68 --selection full --out demo

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile

benchmarks: .venv/.dev
	$(BIN)/pip install --quiet --editable '.[benchmarks]'
	for script in benchmarks/bench_*.py; do $(BIN)/python $$script || exit 1; done
