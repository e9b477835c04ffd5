PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint docs recipes figures all-figures

run: .venv/.core
	$(BIN)/cpet run examples/plans.toml --hide-gamma --budget 40000 --trials 50 \
		--agent ab-naive --agent ab-itt --agent track-iv
	$(BIN)/cpet run CPETLB-JumpAround-v0 --agent track-iv --agent certified-iv --agent cpeg \
		--agent oracle --agent xy-static --agent uniform --agent action-elimination

# Many tests start an interpreter. Where Python keeps no bytecode, each would compile the source again.
test: .venv/.test
	$(BIN)/python -m compileall -q cpet_gym agents evaluation
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/python -m docs.tools.site
	@echo 'Open site/index.html'

# Only the tables whose agents or other marks have changed. If it is interrupted, it resumes.
figures: .venv/.test
	$(BIN)/python benchmarks/publish.py

# This takes hours, and the speeds need an idle machine.
all-figures: .venv/.test
	$(BIN)/pip install -q pyfixest
	$(BIN)/python benchmarks/publish.py --fresh

# Other RL libraries hold back some of our dependencies, so they get an environment of their own.
recipes: .venv-recipes/.installed
	.venv-recipes/bin/python -m docs.tools.recipes
	.venv-recipes/bin/python -m pytest -q tests/libraries

.venv-recipes/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-recipes
	.venv-recipes/bin/pip install -q -e ".[recipes]"
	touch $@

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("cpet-gym needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[docs]"
	touch $@ .venv/.core

.venv/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[test]"
	touch $@ .venv/.core .venv/.docs
