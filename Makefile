PYTHON ?= python3
BIN := .venv/bin

.PHONY: install run test test-slow test-all lint benchmark accuracy

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[dev]"
	touch $@

run: install
	$(BIN)/python scripts/train_backward.py ladder_1d

test: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow and not benchmark"

test-slow: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

test-all: test test-slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m benchmark
	$(BIN)/python scripts/studies/grid_benchmark.py
	$(BIN)/python scripts/studies/smile_benchmark.py
	$(BIN)/python scripts/studies/benchmark.py

accuracy: install
	rm -f lightning_logs/accuracy.jsonl
	$(BIN)/python scripts/studies/accuracy.py --jobs 2 $(if $(MARKET),--market $(MARKET))
