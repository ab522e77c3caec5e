PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint pytest

install: .venv/installed

# pip byte-compiles what it copies, which leaves out an editable package.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m compileall -q src
	touch $@

# mypy uses one core, so the tests run beside it.
test: install
	$(MAKE) --no-print-directory --jobs 2 lint pytest

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

pytest:
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadfile

demo: install
	mkdir -p demo
	$(BIN)/python examples/co2.py > demo/co2.csv
	$(BIN)/afa train demo/co2.csv --horizon 52 --config configs/train/quick.yaml --output demo/model --overwrite
	$(BIN)/afa forecast demo/co2.csv --model demo/model --output demo/forecast.csv --plot demo/forecast.png
	@head -n 6 demo/forecast.csv
	$(BIN)/afa evaluate demo/co2.csv --model demo/model
	@echo "The forecast is in demo/forecast.csv and its plot in demo/forecast.png."
