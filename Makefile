# A target first makes the virtual environment, so only Python 3.14 and make are needed.
PYTHON ?= python$(shell cat .python-version)
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-windows test-windows-all check experiments bench

demo: $(VENV)/.installed
	$(BIN)/sweep run experiments/demo.toml --force

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

# These two make an environment of their own, and need Wine and micromamba.
test-windows:
	PYTHON=$(PYTHON) .ci/windows -m windows

test-windows-all:
	PYTHON=$(PYTHON) .ci/windows -n 2 --dist loadfile

check: $(VENV)/.installed-dev .stubs_cache
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

experiments: $(VENV)/.installed
	$(BIN)/sweep run $(sort $(wildcard experiments/*.toml)) --force

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks

# For mypy: see pyproject.toml.
.stubs_cache: | $(BIN)/pip
	$(BIN)/python -m pip install --no-deps --target $@ 'numpy==2.5.*'

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 14) or sys.exit("sweep needs Python 3.14. Try: make PYTHON=python3.14")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[$*]'
	@touch $@ $(VENV)/.installed
