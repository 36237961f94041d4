# Every target makes its own virtual environment. PYTHON picks the interpreter (3.11 or newer).
PYTHON ?= $(shell for p in python3 python3.11 python3.12 python3.13 python3.14 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-lowest lint site paper notebooks benchmarks

demo: $(VENV)/.core
	mkdir -p out
	$(BIN)/bayes-orthant demo --report out/water-pumps.html

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

# The quick tests, with each dependency at its declared lower bound.
test-lowest: .venv-lowest/.bounds
	.venv-lowest/bin/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

site: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going -c docs . out/site

paper: $(VENV)/.core
	$(BIN)/python -m paper_repro

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/execute.py $(NOTEBOOK_FLAGS)

benchmarks: $(VENV)/.benchmarks
	for name in accuracy features real_columns real_tables tails incomplete censoring tables matrices prediction \
		calibration coverage posterior regression speed traced study queries \
		default_speed report memory scale; do \
		$(BIN)/python benchmarks/$$name.py || exit 1; done

$(VENV)/.core: pyproject.toml
	@test -n "$(PYTHON)" || { echo "Python 3.11 or newer is needed: make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@

.venv-lowest/.bounds: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install --quiet --disable-pip-version-check -e ".[test]" -c .venv-lowest/bounds.txt
	touch $@
