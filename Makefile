PYTHON ?= python3

# An environment is a folder, a file of versions and a list of extras. Targets that need another one set these three.
VENV := .venv
CONSTRAINTS := constraints.txt
EXTRAS := dev
BIN := $(VENV)/bin
# Where the other environments go.
ENVS ?= .venvs
# For example TESTS=tests/data, to run only those.
TESTS :=

.PHONY: install demo test lint pip-check pytest test-oldest test-adapters test-browser docs pictures

install: $(VENV)/installed

# pip byte-compiles what it copies, which leaves out an editable package.
$(VENV)/installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python scripts/install_torch.py $(CONSTRAINTS)
	$(BIN)/pip install --quiet --prefer-binary --constraint $(CONSTRAINTS) --editable ".[$(EXTRAS)]"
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

pip-check: install
	$(BIN)/pip check

pytest:
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadfile $(TESTS)

test-oldest:
	$(MAKE) pip-check pytest VENV=$(ENVS)/oldest CONSTRAINTS=constraints-oldest.txt

test-adapters:
	$(MAKE) pip-check pytest VENV=$(ENVS)/adapters CONSTRAINTS=constraints-adapters.txt EXTRAS=adapter-tests \
		TESTS="tests/integrations/libraries tests/integrations/test_sktime.py"

# The app in a real browser: the one that CHROMIUM names, or one on PATH, or else Debian's, which root may install.
test-browser: install
	command -v "$${CHROMIUM:-chromium}" || command -v chromium-browser || command -v google-chrome || \
		{ apt-get update && apt-get install --yes chromium; }
	AFA_BROWSER_TESTS=1 $(BIN)/pytest --quiet tests/browser

# The manual as a site, in site/. Any warning fails the build.
docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Runs the README and the tutorials, and keeps the pictures and the output that they show.
pictures: install
	$(BIN)/python tests/manual/refresh.py
	$(BIN)/python -m benchmarks.filtering.figures

demo: install
	mkdir -p demo
	$(BIN)/python examples/co2.py > demo/co2.csv
	$(BIN)/afa train demo/co2.csv --horizon 52 --config configs/train/quick.yaml --output demo/model --overwrite
	$(BIN)/afa forecast demo/co2.csv --model demo/model --output demo/forecast.csv --plot demo/forecast.png
	@head -n 6 demo/forecast.csv
	$(BIN)/afa evaluate demo/co2.csv --model demo/model
	@echo "The forecast is in demo/forecast.csv and its plot in demo/forecast.png."
