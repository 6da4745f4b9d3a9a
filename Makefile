BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-slow lint docs notebooks replications calibration benchmarks

demo: .venv/installed
	$(BIN)/nonignorable fit nonignorable/data/tables/ncs.csv --model shift --seed 1
	mkdir -p out
	$(BIN)/nonignorable report nonignorable/data/tables/ncs.csv --seed 1 -o out/report.html

test: .venv/installed
	$(PYTEST) -m "not slow"

test-slow: .venv/installed
	$(PYTEST) -m slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

notebooks: .venv/installed
	$(BIN)/python notebooks/run.py

replications: .venv/installed
	$(BIN)/python replications/run_all.py

calibration: .venv/installed
	$(BIN)/python benchmarks/calibration.py

benchmarks: .venv/installed
	$(BIN)/python benchmarks/speed/run.py

.venv/installed: pyproject.toml constraints.txt
	bash scripts/setup.sh
