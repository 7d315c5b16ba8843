PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraints constraints.txt --editable

.PHONY: demo test setup lint kernels bench wheels

demo: .venv/.base
	$(BIN)/tickvol demo

# Three test processes keep two cores busy while some wait on servers.
test: .venv/.full
	@$(MAKE) --no-print-directory -j 2 lint kernels
	$(BIN)/pytest -q -n 3 --dist loadfile

setup: .venv/.full

bench: .venv/.full
	$(BIN)/python -m benchmarks.filter_speed
	$(BIN)/python -m benchmarks.service

lint: .venv/.full
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Compiled once here, and not by every test process at the same time.
kernels: .venv/.full
	$(BIN)/python -c 'from tickvol.engine import warm_up; warm_up()'

# Checks that `make demo` needs no compiler anywhere. Intel Macs have no numba for Python 3.14 and later.
wheels: | $(BIN)/uv
	@for platform in x86_64-manylinux_2_28 aarch64-manylinux_2_28 aarch64-apple-darwin x86_64-apple-darwin; do \
	  for python in 3.11 3.12 3.13 3.14 3.15; do \
	    case $$platform/$$python in x86_64-apple-darwin/3.1[45]) continue;; esac; \
	    echo $$platform $$python; \
	    $(BIN)/uv pip compile --quiet pyproject.toml --constraints constraints.txt --only-binary :all: \
	      --python-platform $$platform --python-version $$python > /dev/null || exit 1; \
	  done; \
	done

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tickvol needs Python 3.11 or newer: try make PYTHON=python3.12")'
	@$(PYTHON) -c 'import platform, sys; sys.exit(sys.version_info >= (3, 14) and (sys.platform, platform.machine()) == ("darwin", "x86_64") and "on an Intel Mac, numba needs Python 3.11 to 3.13: try make PYTHON=python3.13")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt uv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) .
	@touch $@

.venv/.full: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) '.[research,calendars,ccxt,dev]'
	@touch $@ .venv/.base
