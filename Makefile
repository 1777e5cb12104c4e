# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo quick test lint docs benchmarks

demo: .venv/core
	$(BIN)/mpecdemand demo

# One thread for each test process, since there is a process for each core.
PYTEST = OMP_NUM_THREADS=1 $(BIN)/pytest -q -rfEs -n auto --dist worksteal

# Every estimator's recorded answer, and some fast tests of each package.
QUICK = tests/recorded tests/test_package.py tests/algebra tests/inference \
	tests/cli/test_cli.py::test_flags_give_the_librarys_answer \
	tests/counterfactuals/test_mean_elasticity.py \
	tests/data/test_data.py \
	tests/demand/test_atoms.py \
	tests/instruments/test_instruments.py \
	tests/model/test_model.py \
	tests/reporting/test_comparison.py \
	tests/results/test_saved_files.py \
	tests/runtime/test_tall.py \
	tests/simulation/test_checkpoints.py \
	tests/solvers/test_solvers.py

quick: .venv/dev
	$(PYTEST) $(QUICK)

test: .venv/dev
	$(PYTEST)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/dev
	$(BIN)/mkdocs build --strict

benchmarks: .venv/dev
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/core
