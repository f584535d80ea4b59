PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# An editable install has no bytecode. Where Python may not write any, each process would compile anew.
COMPILE := $(BIN)/python -m compileall -q airbed airlink channel_server nodes orchestrator
# The tests spend a third of their time waiting, so there is one more worker than two cores.
PYTEST := $(BIN)/python -m pytest -q -n 3 --dist loadgroup

.PHONY: run test test-system lint soak bench

run: .venv/.run
	$(BIN)/airbed run $(ARGS)

test: .venv/.dev
	@$(COMPILE)
	$(PYTEST) -m "not system" $(ARGS)

# The slow tests: containers, network namespaces, a browser, and fresh installs with the pinned and the
# lowest versions. See .ci/run for what they need.
test-system: .venv/.dev
	@$(COMPILE)
	$(PYTEST) -m system $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: .venv/.dev
	$(BIN)/python -m tests.soak $(ARGS)

bench: .venv/.run
	$(BIN)/airbed bench $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Airbed needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	@$(COMPILE)
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[dev]'
	@$(COMPILE)
	@touch .venv/.run $@
