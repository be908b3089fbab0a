# Needs Python 3.11 or later. `make PYTHON=/path/to/python` chooses one, and ARGS="..." reaches the command.
NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
PYTHON ?= $(shell for name in python3 python3.13 python3.12 python3.11 python; do \
	$$name -c '$(NEW_ENOUGH)' 2>/dev/null && echo $$name && break; done)
BIN := .venv/bin
EXTRAS := gurobi,opendss,scip
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# A file's tests share their fixtures, so each file stays in one process. tests/conftest.py puts the longest first.
PARALLEL := --numprocesses auto --maxprocesses 6 --dist loadfile --no-loadscope-reorder
# A test that hangs fails, with each thread's stack, and the rest go on.
PARALLEL += -o faulthandler_timeout=300 -o faulthandler_exit_on_timeout=true
QUICK := tests/engine/test_validation.py tests/engine/test_power_flow.py tests/promises/test_interfaces.py \
	tests/service/test_store.py tests/service/test_sharing.py tests/service/test_upgrade.py

.PHONY: run test quick lint bench openapi pins lowest

run: .venv/installed
	$(BIN)/essop serve --demo $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest $(PARALLEL) $(if $(SLOW),,-m 'not slow') $(ARGS)

quick: .venv/installed-dev
	$(BIN)/pytest $(QUICK) -k 'not (postgresql or race or client)' $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

openapi: .venv/installed
	$(BIN)/python -m app.http.api > .venv/openapi.json
	mv .venv/openapi.json docs/openapi.json

# Pin the newest versions that pyproject.toml allows. Run it on Python 3.11, whose choices also suit later ones.
pins:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet --no-compile --editable '.[$(EXTRAS),dev]'
	build/pins/bin/python -m pip freeze --exclude-editable > constraints.txt

# The tests, with each dependency at the lowest version that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear build/lowest
	grep -oE '"[][a-z0-9-]+>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > build/lowest/constraints.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/constraints.txt --editable '.[$(EXTRAS),dev]'
	build/lowest/bin/pytest $(PARALLEL) -m 'not slow' $(ARGS)

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "essop needs Python 3.11 or later, and none is on the PATH." >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing essop into .venv. The first time takes a minute or so."
	$(INSTALL) --editable '.[$(EXTRAS)]'
	@touch $@

# Little of the tools is ever imported, so compiling it on first use is quicker.
unexport PYTHONDONTWRITEBYTECODE
.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing essop and the development tools into .venv."
	$(INSTALL) --no-compile --editable '.[$(EXTRAS),dev]'
	@touch .venv/installed $@
