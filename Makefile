PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# An editable install has no bytecode. Where Python may not write any, each process would compile anew.
COMPILE := $(BIN)/python -m compileall -q airbed airlink channel_server nodes orchestrator
# The tests spend a third of their time waiting, so there is one more worker than two cores.
PYTEST := $(BIN)/python -m pytest -q -n 3 --dist loadgroup

# The versions of Python that work, such as "3.11 3.12", from pyproject.toml.
VERSIONS := $(shell awk -F '[.,"]' '/^requires-python/ { for (n = $$3; n < $$5; n++) print "3." n }' pyproject.toml)
# An interpreter's version and the folder of its installation. Nothing, if it does not start.
describe = $(shell $(1) -c 'import os, sys; print("%d.%d " % sys.version_info[:2] + os.path.realpath(getattr(sys, "base_prefix", "")))' 2>/dev/null)
IN_VENV := $(call describe,$(BIN)/python)
CHOSEN := $(call describe,$(PYTHON))

# Why .venv has to be made, if it has to. The file .made marks one that make has made.
ifeq ($(filter $(VERSIONS),$(firstword $(IN_VENV))),)
UNFIT := its Python is gone, or is not one that Airbed works on
else ifeq ($(wildcard .venv/lib/python$(firstword $(IN_VENV))*),)
UNFIT := its Python has been replaced by another version
else ifeq ($(wildcard .venv/.made .venv/.run),.venv/.made)
UNFIT := its install did not finish
else ifneq ($(origin PYTHON),file)
ifneq ($(IN_VENV),$(CHOSEN))
UNFIT := it has another Python than $(PYTHON)
endif
endif
NEEDS := pyproject.toml constraints.txt $(if $(UNFIT),new-venv)
# After a failure: a .venv that make has made, and that has never worked, does not stay.
GIVE_UP := { if [ -e .venv/.made ] && [ ! -e .venv/.run ]; then rm -rf .venv; fi; exit 1; }

.PHONY: run test test-system lint soak bench new-venv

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

new-venv:
ifeq ($(filter $(VERSIONS),$(firstword $(CHOSEN))),)
	@echo "$(PYTHON) $(if $(CHOSEN),is Python $(firstword $(CHOSEN)),does not start), and Airbed with its pinned packages needs Python $(firstword $(VERSIONS)) to $(lastword $(VERSIONS))." \
		"Install one of those, and name it: make PYTHON=python$(lastword $(VERSIONS))" >&2; exit 2
endif
	@if [ -L .venv ] || { [ -e .venv ] && [ ! -e .venv/.made ] && [ ! -e .venv/pyvenv.cfg ] && ! rmdir .venv 2>/dev/null; }; then \
		echo "make cannot use .venv, and did not make it. Move it away, and run make again." >&2; exit 2; \
	elif [ -e .venv/.made ]; then \
		echo "Making .venv anew: $(UNFIT)."; rm -rf .venv; \
	elif [ -e .venv ]; then \
		old=$$(mktemp -d .venv-old-XXXX) && mv .venv $$old && echo "Making .venv anew: $(UNFIT). The old one is in $$old."; \
	fi
	@mkdir .venv && touch .venv/.made
	@$(PYTHON) -m venv .venv || $(GIVE_UP)

.venv/.run: $(NEEDS)
	@echo "Installing Airbed in .venv."
	@$(INSTALL) . || $(GIVE_UP)
	@$(COMPILE)
	@touch $@

.venv/.dev: $(NEEDS)
	@echo "Installing Airbed and its tools for development in .venv."
	@$(INSTALL) '.[dev]' || $(GIVE_UP)
	@$(COMPILE)
	@touch .venv/.run $@
