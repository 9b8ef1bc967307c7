# Every target sets up .venv first: torch, the package with its kernels, and the test tools.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
SOURCES := $(shell find csrc build_support -type f -not -name '*.pyc') setup.py

.PHONY: install demo test lint clean

install: .venv/built

demo: install
	$(BIN)/inrgrad demo

# One thread in each of several processes is faster than several threads on small problems.
test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n logical --maxprocesses 4 --dist loadfile $(PYTEST_ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	find csrc -type f | xargs $(BIN)/clang-format --dry-run --Werror

clean:
	rm -rf .venv build dist *.egg-info inrgrad/*.so

.venv/tools:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile '$(TORCH)' 'setuptools>=77' wheel pybind11 ninja
	touch $@

# Without isolation the headers stay in one place, so a second build is incremental.
.venv/built: .venv/tools pyproject.toml $(SOURCES)
	$(BIN)/pip install --quiet --no-compile --no-build-isolation --editable '.[dev]'
	touch $@
